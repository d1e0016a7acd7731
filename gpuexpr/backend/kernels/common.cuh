// What stands before every file of kernels. `real` is the data's float type.
//
// Grids and blocks have one dimension. Every sum belongs to one thread and is taken in a fixed order, so that an answer
// never depends on how the card schedules them.
#define KERNEL(threads) extern "C" __global__ void __launch_bounds__(threads)
#define UNROLLED(i, count) _Pragma("unroll") for (int i = 0; i < (count); ++i)
// A thread holds CELLS x CELLS cells of a tile, which makes two operations of each load.
#define CELLS 4
#define DEPTH 16

__device__ inline long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// Unlike fmax, it keeps a NaN.
__device__ inline real at_least(real value, real lowest) { return value < lowest ? lowest : value; }

struct Product {
    __device__ real operator()(real left, real right) const { return left * right; }
};

// totals[i][j] += the sum over `at` of term(left(y + i SIDE, at), right(x + j SIDE, at)), in a block of SIDE x SIDE
// threads, x being the faster. ALONG says whether memory runs along `at`.
template <int SIDE, bool ALONG, class Left, class Right, class Term>
__device__ void add_tile(real (&totals)[CELLS][CELLS], long long depth, Left left, Right right, Term term)
{
    constexpr int SQUARE = SIDE * CELLS;
    // The odd pitch keeps threads off each other's memory banks.
    __shared__ real lefts[DEPTH][SQUARE + 1], rights[DEPTH][SQUARE + 1];
    const int x = threadIdx.x % SIDE, y = threadIdx.x / SIDE;
    for (long long first = 0; first < depth; first += DEPTH) {
        const int filled = depth - first < DEPTH ? int(depth - first) : DEPTH;
        _Pragma("unroll 2") for (int cell = threadIdx.x; cell < SQUARE * DEPTH; cell += SIDE * SIDE) {
            const int at = ALONG ? cell % DEPTH : cell / SQUARE, place = ALONG ? cell / DEPTH : cell % SQUARE;
            if (at < filled) lefts[at][place] = left(place, first + at), rights[at][place] = right(place, first + at);
        }
        __syncthreads();
        // Adding up a slice by itself keeps float32 accurate over a long depth.
        real slice[CELLS][CELLS] = {};
        real (&sums)[CELLS][CELLS] = sizeof(real) == 4 ? slice : totals;
        _Pragma("unroll 2") for (int at = 0; at < filled; ++at)
            UNROLLED(i, CELLS) UNROLLED(j, CELLS) sums[i][j] += term(lefts[at][y + i * SIDE], rights[at][x + j * SIDE]);
        if (sizeof(real) == 4) UNROLLED(i, CELLS) UNROLLED(j, CELLS) totals[i][j] += slice[i][j];
        __syncthreads();
    }
}

// For a block of 64 threads: lists the rows below `length`, at most 4096, that are wanted. Returns their number.
template <class Wanted> __device__ int list_rows(unsigned short* list, int length, Wanted wanted)
{
    __shared__ int counts[64];
    unsigned long long own = 0;
    for (int row = threadIdx.x; row < length; row += 64)
        if (wanted(row)) own |= 1ull << (row / 64);
    counts[threadIdx.x] = __popcll(own);
    __syncthreads();
    int place = 0, total = 0;
    _Pragma("unroll 4") for (int thread = 0; thread < 64; ++thread) {
        if (thread == threadIdx.x) place = total;
        total += counts[thread];
    }
    for (int row = threadIdx.x; own; own >>= 1, row += 64)
        if (own & 1) list[place++] = row;
    __syncthreads();
    return total;
}

// One cell of `count_scores` in scores.py.
__device__ inline void score_count(real count, real mean, real size, real floor, real& slope, real& curvature)
{
    const real raised = at_least(mean, floor), total = raised + size, expected = raised / total * (count + size);
    curvature = mean < floor ? floor / (1 + floor / size) : expected / total * size;
    slope = count - expected + (mean < floor ? curvature * log(floor / mean) : real(0));
}

