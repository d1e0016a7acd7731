// The kernel of cityblock.py. A block fills a square of 64 x 64. a is (n, p), b is (m, p) and output is (n, m).
KERNEL(256) cityblock(const real* a, const real* b, real* output, long long n, long long m, long long p, bool incomplete)
{
    const long long across = (m + 63) / 64;
    const long long top = blockIdx.x / across * 64, edge = blockIdx.x % across * 64;
    real totals[CELLS][CELLS] = {};
    add_tile<16, true>(
        totals, p,
        [&](int row, long long at) { return top + row < n ? a[(top + row) * p + at] : real(0); },
        [&](int row, long long at) { return edge + row < m ? b[(edge + row) * p + at] : real(0); },
        [&](real left, real right) {
            const real gap = fabs(left - right);
            return incomplete && gap != gap ? real(0) : gap;
        });
    UNROLLED(i, CELLS) UNROLLED(j, CELLS) {
        const long long row = top + threadIdx.x / 16 + 16 * i, column = edge + threadIdx.x % 16 + 16 * j;
        if (row < n && column < m) output[row * m + column] = totals[i][j];
    }
}
