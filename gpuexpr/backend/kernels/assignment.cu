// The kernels of assignment.py. The scores themselves are a matrix product, which cuBLAS does better.
#define SPAN 4096

// A thread takes one row of one start. scores (starts, k, n); labels (starts, n).
KERNEL(256) lowest_scores(const real* scores, int* labels, long long n, long long starts, int k)
{
    const long long own = thread_number();
    if (own >= starts * n) return;
    scores += own / n * k * n + own % n;
    real lowest = scores[0];
    int label = 0;
    for (int other = 1; other < k; ++other) {
        const real score = scores[other * n];
        if (score < lowest) lowest = score, label = other;
    }
    labels[own] = label;
}

// A block takes one class of one start, and every `parts`-th span of rows; a thread takes a variable.
// rows (n, p), weights (n) every weight_pitch per start, or null; partials (parts, starts, k, p).
KERNEL(64) sum_by_label(
    const real* rows, const real* weights, const int* labels, double* partials,
    long long n, long long weight_pitch, int starts, int k, int p, int parts)
{
    __shared__ unsigned short list[SPAN];
    const int label = blockIdx.x % k, start = blockIdx.x / k % starts;
    const long long part = blockIdx.x / k / starts;
    labels += start * n, partials += (long long)blockIdx.x * p;

    for (long long first = part * SPAN; first < n; first += (long long)parts * SPAN) {
        const int length = n - first < SPAN ? int(n - first) : SPAN;
        const int count = list_rows(list, length, [&](int row) { return labels[first + row] == label; });
        for (int i = threadIdx.x; i < p; i += 64) {
            real sum = 0;
            _Pragma("unroll 4") for (int at = 0; at < count; ++at) {
                const long long row = first + list[at];
                sum += rows[row * p + i] * (weights ? weights[start * weight_pitch + row] : real(1));
            }
            partials[i] = sum + (first == part * SPAN ? 0.0 : partials[i]);
        }
    }
}

// A block takes one start. Each thread adds up a run of the rows, and then finds the row of one uniform number.
// masses (starts, n), weights as above, uniforms and drawn (starts, trials).
KERNEL(128) draw_rows(
    const real* masses, const real* weights, const real* uniforms, long long* drawn,
    long long n, long long weight_pitch, int trials)
{
    __shared__ real runs[128];
    const long long start = blockIdx.x, length = (n + 127) / 128;
    auto mass = [&](long long row) { return masses[start * n + row] * weights[start * weight_pitch + row]; };
    real own = 0;
    for (long long row = threadIdx.x * length; row < min(n, (threadIdx.x + 1) * length); ++row) own += mass(row);
    runs[threadIdx.x] = own;
    __syncthreads();

    for (int trial = threadIdx.x; trial < trials; trial += 128) {
        real total = 0, before = 0, within = 0;
        _Pragma("unroll 4") for (int run = 0; run < 128; ++run) total += runs[run];
        const real target = uniforms[start * trials + trial] * total;
        int run = 0;
        while (run < 128 && before + runs[run] <= target) before += runs[run++];
        long long row = run * length;
        while (row < n - 1 && before + (within += mass(row)) <= target) ++row;
        drawn[start * trials + trial] = min(row, n - 1);
    }
}
