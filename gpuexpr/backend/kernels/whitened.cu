// The kernels of whitened.py. A block takes one form and a span of rows, and lists those that concern it, so that the
// others cost next to nothing and the host never has to count them. Neighbouring blocks read the same rows.
#define SPAN 2048

// rows (n, d), means (forms, d), whitening (forms, d, d) lower triangles, is_near (forms, n) or null; squares (forms, n).
KERNEL(64) squared_lengths(
    const real* rows, const real* means, const real* whitening, const bool* is_near, real* squares,
    long long n, int forms, int d, int span, real skipped)
{
    __shared__ unsigned short list[SPAN];
    __shared__ real pieces[32][9];
    const long long form = blockIdx.x % forms, first = (long long)(blockIdx.x / forms) * span;
    int count = n - first < span ? int(n - first) : span;
    rows += first * d, means += form * d, whitening += form * d * d, squares += form * n + first;
    if (is_near)
        count = list_rows(list, count, [&](int row) {
            squares[row] = skipped;
            return is_near[form * n + first + row];
        });

    for (int top = 0; top < count; top += 32) {
        auto row_at = [&](int place) { return is_near ? int(list[top + place]) : top + place; };
        real lengths[CELLS] = {};
        for (int edge = 0; edge < d; edge += 32) {
            real white[CELLS][CELLS] = {};
            add_tile<8, true>(
                white, min(edge + 32, d),
                [&](int place, int at) { return top + place < count ? rows[row_at(place) * d + at] - means[at] : real(0); },
                [&](int axis, int at) { return edge + axis < d ? whitening[(edge + axis) * d + at] : real(0); },
                Product());
            UNROLLED(i, CELLS) UNROLLED(j, CELLS) lengths[i] += white[i][j] * white[i][j];
        }
        UNROLLED(i, CELLS) pieces[threadIdx.x / 8 + 8 * i][threadIdx.x % 8] = lengths[i];
        __syncthreads();
        if (threadIdx.x < 32 && top + threadIdx.x < count) {
            real total = 0;
            UNROLLED(piece, 8) total += pieces[threadIdx.x][piece];
            squares[row_at(threadIdx.x)] = total;
        }
    }
}

// A thread takes one row under one form. columns (sets, d, n), each set for per_set forms; scales (forms, d) or null.
KERNEL(256) scaled_lengths(
    const real* columns, const real* means, const real* scales, const bool* is_near, real* squares,
    long long n, int forms, int per_set, int d, real skipped)
{
    const long long form = blockIdx.x % forms, row = (long long)(blockIdx.x / forms) * 256 + threadIdx.x;
    if (row >= n) return;
    columns += form / per_set * d * n + row;
    const bool is_wanted = !is_near || is_near[form * n + row];
    real total = 0;
    for (int i = 0; is_wanted && i < d; ++i) {
        const real gap = (columns[i * n] - means[form * d + i]) * (scales ? scales[form * d + i] : real(1));
        total += gap * gap;
    }
    squares[form * n + row] = is_wanted ? total : skipped;
}

// The weighted products of (gaps, 1). A block also takes one 32 x 32 tile of their lower triangle, and every
// `parts`-th span. weights (forms, n); partials (parts, forms, d + 1, d + 1).
KERNEL(64) weighted_products(
    const real* rows, const real* means, const real* weights, double* partials,
    long long n, int forms, int d, int span, int parts)
{
    __shared__ unsigned short list[SPAN];
    const long long form = blockIdx.x % forms, part = blockIdx.x / forms % parts;
    int top = 0, edge = blockIdx.x / forms / parts * 32;
    while (edge > top) top += 32, edge -= top;
    means += form * d, weights += form * n, partials += (part * forms + form) * (d + 1) * (d + 1);

    for (long long first = part * span; first < n; first += (long long)parts * span) {
        const int length = n - first < span ? int(n - first) : span;
        const int count = list_rows(list, length, [&](int row) { return weights[first + row] != 0; });
        auto gap = [&](int i, int at) { return i < d ? rows[(first + list[at]) * d + i] - means[i] : real(i == d); };
        real sums[CELLS][CELLS] = {};
        add_tile<8, false>(
            sums, count,
            [&](int i, int at) { return gap(top + i, at) * weights[first + list[at]]; },
            [&](int j, int at) { return gap(edge + j, at); },
            Product());
        UNROLLED(i, CELLS) UNROLLED(j, CELLS) {
            const int row = top + threadIdx.x / 8 + 8 * i, column = edge + threadIdx.x % 8 + 8 * j;
            if (row > d || column > row) continue;
            const double total = sums[i][j] + (first == part * span ? 0.0 : partials[row * (d + 1) + column]);
            partials[row * (d + 1) + column] = partials[column * (d + 1) + row] = total;
        }
    }
}

// The same for diagonals, with a thread for each variable. partials (parts, forms, 2, d + 1): squares, then gaps.
KERNEL(64) weighted_squares(
    const real* rows, const real* means, const real* weights, double* partials,
    long long n, int forms, int d, int span, int parts)
{
    __shared__ unsigned short list[SPAN];
    const long long form = blockIdx.x % forms, part = blockIdx.x / forms;
    means += form * d, weights += form * n, partials += (part * forms + form) * 2 * (d + 1);

    for (long long first = part * span; first < n; first += (long long)parts * span) {
        const int length = n - first < span ? int(n - first) : span;
        const int count = list_rows(list, length, [&](int row) { return weights[first + row] != 0; });
        for (int i = threadIdx.x; i <= d; i += 64) {
            real squares = 0, gaps = 0;
            for (int at = 0; at < count; ++at) {
                const long long row = first + list[at];
                const real gap = i < d ? rows[row * d + i] - means[i] : real(1);
                gaps += weights[row] * gap, squares += weights[row] * gap * gap;
            }
            partials[i] = squares + (first == part * span ? 0.0 : partials[i]);
            partials[d + 1 + i] = gaps + (first == part * span ? 0.0 : partials[d + 1 + i]);
        }
    }
}
