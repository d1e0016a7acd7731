// The kernels of newton.py, for SIZE coefficients. A thread takes one gene, and neighbouring threads read neighbouring
// counts. design (samples, SIZE) has its `levels` indicators first; all other arrays have the genes last.
#define EACH(i) UNROLLED(i, SIZE)
#define UP_TO(j, i) UNROLLED(j, SIZE) if (j <= i)
typedef real Vector[SIZE];

// X'WX, of which only the lower triangle is kept.
struct Information {
    Vector cells[SIZE] = {}, reciprocals;

    __device__ void add(const real* row, real weight) { EACH(i) UP_TO(j, i) cells[i][j] += weight * row[i] * row[j]; }

    // Makes it L D L', skipping the pivots that absorbed.py skips. Returns the log of the determinant of the others.
    __device__ real factorise(int levels, bool has_levels, real least_total, real lost_pivot)
    {
        real log_determinant = 0;
        EACH(i) {
            const real scale = cells[i][i];
            EACH(j) if (j < i) {
                EACH(k) if (k < j) cells[i][j] -= cells[i][k] * cells[j][k] * reciprocals[k];
                cells[i][i] -= cells[i][j] * cells[i][j] * reciprocals[j];
            }
            const real pivot = i < levels ? scale + least_total : cells[i][i];
            const bool is_kept = i < levels ? has_levels : pivot > lost_pivot * scale + least_total;
            reciprocals[i] = is_kept ? 1 / pivot : real(0);
            if (is_kept) log_determinant += log(pivot);
        }
        return log_determinant;
    }

    __device__ void solve(Vector& right) const
    {
        EACH(i) {
            EACH(j) if (j < i) right[i] -= cells[i][j] * right[j];
            right[i] *= reciprocals[i];
        }
        EACH(back) EACH(j) {
            const int i = SIZE - 1 - back;
            if (j > i) right[i] -= cells[j][i] * reciprocals[i] * right[j];
        }
    }
};

__device__ inline real dot(const real* row, const Vector& vector)
{
    real total = 0;
    EACH(i) total += row[i] * vector[i];
    return total;
}

// The cells are as in scores.cu. held (SIZE) may be null.
KERNEL(64) newton_step(
    const real* design, int levels, bool has_levels, real least_total, real lost_pivot,
    const real* counts, const real* exposures, const real* sizes, bool per_cell, real size, real floor,
    const real* coefficients, const real* held, real* steps, real* left, int samples, long long genes, bool is_late)
{
    const long long gene = thread_number();
    if (gene >= genes) return;
    if (sizes) size = sizes[gene];
    Vector start, gradient = {}, step;
    EACH(i) start[i] = coefficients[i * genes + gene];
    auto mean_of = [&](int at) { return exp(dot(design + at * SIZE, start)) * exposures[per_cell ? at * genes + gene : at]; };
    Information information;
    _Pragma("unroll 1") for (int at = 0; at < samples; ++at) {
        real slope, curvature;
        score_count(counts[at * genes + gene], mean_of(at), size, floor, slope, curvature);
        EACH(i) gradient[i] += design[at * SIZE + i] * slope;
        information.add(design + at * SIZE, curvature);
    }
    information.factorise(levels, has_levels, least_total, lost_pivot);
    EACH(i) step[i] = gradient[i];
    information.solve(step);
    if (held) {
        Vector along;
        EACH(i) along[i] = held[i];
        information.solve(along);
        const real share = dot(held, step) / dot(held, along);
        EACH(i) step[i] -= along[i] * share;
    }
    real largest = 0, reach = 1;
    _Pragma("unroll 1") for (int at = 0; at < samples; ++at) {
        const real move = dot(design + at * SIZE, step);
        largest = at_least(fabs(move), largest);
        reach = at_least(is_late && !(mean_of(at) > size) ? move : fabs(move), reach);
    }
    if (largest > 1) largest = 1;
    left[gene] = fabs(dot(gradient, step)) * largest * largest;
    EACH(i) steps[i * genes + gene] = step[i] * ((1 + log(reach)) / reach);
}

// `lifts` and `one_term` choose the form of Stirling's series, as in log_gamma_sums.
KERNEL(64) likelihood_sums(
    const real* design, int levels, bool has_levels, real least_total, real lost_pivot,
    const real* means, const real* counts, real size, real least_weight, bool lifts, bool one_term,
    real* sums, real* log_determinants, int samples, long long genes)
{
    const long long gene = thread_number();
    if (gene >= genes) return;
    Information information;
    real sum = 0;
    _Pragma("unroll 1") for (int at = 0; at < samples; ++at) {
        const real mean = means[at * genes + gene], shifted = counts[at * genes + gene] + size;
        information.add(design + at * SIZE, mean / (mean + size) + least_weight);
        const real z = lifts ? shifted + 2 : shifted, remainder = one_term ? 1 / z : z / (z * z + real(1) / 30);
        sum += log(z) * (z - real(0.5)) - log(mean + size) * shifted + remainder / 12;
        if (lifts) sum -= log((shifted + 1) * shifted);
    }
    sums[gene] = sum;
    log_determinants[gene] = information.factorise(levels, has_levels, least_total, lost_pivot);
}
