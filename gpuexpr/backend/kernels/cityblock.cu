// The kernel of cityblock.py. `real` is the data's float type.
//
// A block of SIDE x SIDE threads fills a square of the output, each thread CELLS x CELLS cells of it, from
// slices of SIDE variables that are held in shared memory. a is (n, p), b is (m, p) and output is (n, m).
#define SIDE 16
#define CELLS 4
#define SQUARE (SIDE * CELLS)

extern "C" __global__ void cityblock(
    const real* a, const real* b, real* output, long long n, long long m, long long p, int incomplete)
{
    __shared__ real left[SQUARE][SIDE + 1];
    __shared__ real right[SQUARE][SIDE + 1];
    const int x = threadIdx.x, y = threadIdx.y;
    const long long across = (m + SQUARE - 1) / SQUARE;
    const long long top = blockIdx.x / across * SQUARE, edge = blockIdx.x % across * SQUARE;
    real totals[CELLS][CELLS] = {};

    for (long long first = 0; first < p; first += SIDE) {
        const long long variable = first + x;
        for (int row = y; row < SQUARE; row += SIDE) {
            left[row][x] = variable < p && top + row < n ? a[(top + row) * p + variable] : real(0);
            right[row][x] = variable < p && edge + row < m ? b[(edge + row) * p + variable] : real(0);
        }
        __syncthreads();
        // Adding up a slice by itself keeps float32 accurate over many variables.
        real sums[CELLS][CELLS] = {};
        for (int v = 0; v < SIDE; ++v)
            for (int i = 0; i < CELLS; ++i)
                for (int j = 0; j < CELLS; ++j) {
                    const real gap = fabs(left[y + i * SIDE][v] - right[x + j * SIDE][v]);
                    sums[i][j] += incomplete && gap != gap ? real(0) : gap;
                }
        for (int i = 0; i < CELLS; ++i)
            for (int j = 0; j < CELLS; ++j) totals[i][j] += sums[i][j];
        __syncthreads();
    }
    for (int i = 0; i < CELLS; ++i)
        for (int j = 0; j < CELLS; ++j) {
            const long long row = top + y + i * SIDE, column = edge + x + j * SIDE;
            if (row < n && column < m) output[row * m + column] = totals[i][j];
        }
}
