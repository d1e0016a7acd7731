// The kernels of softmax.py.
#define TILE 128
// The odd pitch keeps threads that read different variables off each other's memory banks.
#define PITCH (TILE + 1)
// Polynomials that share each feature while it is in a register.
#define GROUP 4

// A block takes one start, and every `parts`-th tile of rows. First each thread turns a row into shares; then each adds
// up one feature under a group of them, over a slice of the tile. A feature is a product of two of (1, x).
//
// columns (d, n), weights (n) every weight_pitch per start, or null, coefficients (starts, count, width);
// partials (parts, slices, starts, count x width + 1) of zeros, whose last entry gets the logs of the totals.
KERNEL(128) softmax_sums(
    const real* columns, const real* weights, const real* coefficients, double* partials,
    long long n, long long weight_pitch, int d, int width, int starts, int count, int slices, real lowest)
{
    extern __shared__ double workspace[];
    const int own = threadIdx.x, start = blockIdx.x % starts, part = blockIdx.x / starts, parts = gridDim.x / starts;
    const int jobs = (count + GROUP - 1) / GROUP * width + 1;
    const bool squares_only = width == 2 * d + 1;
    const real* polynomials = coefficients + (long long)start * count * width;
    real* variables = reinterpret_cast<real*>(workspace);
    real* shares = variables + (d + 1) * PITCH;

    for (long long row = (long long)part * TILE + own; row - own < n; row += (long long)parts * TILE) {
        const real weight = row >= n ? real(0) : weights ? weights[start * weight_pitch + row] : real(1);
        variables[own] = 1;
        for (int i = 0; i < d; ++i) variables[(i + 1) * PITCH + own] = row < n ? columns[i * n + row] : real(0);

        real largest = 0, total = 0;
        for (int k = 0; k < count; k += GROUP) {
            real terms[GROUP] = {};
            for (int i = 0, place = 0; place < width; ++i) {
                const real left = variables[i * PITCH + own];
                _Pragma("unroll 1") for (int j = i; j <= (i && squares_only ? i : d); ++j, ++place) {
                    const real feature = left * variables[j * PITCH + own];
                    UNROLLED(c, GROUP) terms[c] += polynomials[min(k + c, count - 1) * width + place] * feature;
                }
            }
            UNROLLED(c, GROUP) if (k + c < count) {
                shares[(k + c) * PITCH + own] = terms[c];
                if (k + c == 0 || terms[c] > largest) largest = terms[c];
            }
        }
        _Pragma("unroll 1") for (int k = 0; k < count; ++k)
            total += shares[k * PITCH + own] = exp(at_least(shares[k * PITCH + own] - largest, lowest));
        const real factor = weight / total;
        for (int k = 0; k < count; ++k) shares[k * PITCH + own] *= factor;
        shares[count * PITCH + own] = weight * (log(total) + largest);
        __syncthreads();

        for (int job = own; job < slices * jobs; job += TILE) {
            // The last job of a slice adds up the logs, which stand after the shares.
            const bool logs = job % jobs == jobs - 1;
            const int slice = job / jobs, place = job % jobs % width, k = logs ? count : job % jobs / width * GROUP;
            int i = 0, j = place;
            if (squares_only && j > d) i = j = j - d;
            while (j > d) j -= d - i, ++i;
            real sums[GROUP] = {};
            _Pragma("unroll 2") for (int at = slice; at < TILE; at += slices) {
                const real feature = variables[i * PITCH + at] * variables[j * PITCH + at];
                UNROLLED(c, GROUP) sums[c] += shares[min(k + c, count) * PITCH + at] * feature;
            }
            double* output = partials + (((long long)part * slices + slice) * starts + start) * (count * width + 1);
            UNROLLED(c, GROUP) if (logs ? c == 0 : k + c < count) output[(k + c) * width + place] += sums[c];
        }
        __syncthreads();
    }
}

// A thread takes one row of one start. terms (starts, count, n) become shares; logs is (starts, n).
KERNEL(256) normalise(real* terms, real* logs, long long n, long long starts, int count, real lowest, real negligible)
{
    const long long own = thread_number();
    if (own >= starts * n) return;
    terms += own / n * count * n + own % n;
    real largest = terms[0], total = 0;
    for (int k = 1; k < count; ++k) largest = at_least(largest, terms[k * n]);
    for (int k = 0; k < count; ++k) total += terms[k * n] = exp(at_least(terms[k * n] - largest, lowest));
    const real factor = 1 / total;
    for (int k = 0; k < count; ++k) {
        const real share = terms[k * n] * factor;
        terms[k * n] = share < negligible ? real(0) : share;
    }
    logs[own] = log(total) + largest;
}
