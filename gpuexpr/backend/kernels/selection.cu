// The kernel of selection.py. A block takes one row of the tile, and reads it once.
#define MOST_KEPT 256
#define PIECE 1024

// Cells below the highest score kept are put after those kept, and each then counts the others that come before it.
// That count, unlike the place that a cell was put in, does not depend on the threads' order.
// tile (height, width), whose columns start at `first`; scores and columns (height, count), lowest first.
KERNEL(128) keep_lowest(const real* tile, real* scores, long long* columns, long long width, long long first, int count)
{
    __shared__ real held[MOST_KEPT + PIECE];
    __shared__ int origins[MOST_KEPT + PIECE];
    __shared__ int filled;
    const long long row = blockIdx.x;
    tile += row * width, scores += row * count, columns += row * count;

    for (long long done = 0, length; done < width; done += length) {
        // A piece no longer than all before it holds about `count` cells to keep, if the columns are in random order.
        length = min(width - done, max(128ll, min((long long)PIECE, first + done)));
        if (threadIdx.x == 0 && (!done || filled > count)) filled = count;
        __syncthreads();
        const real bound = scores[count - 1];
        _Pragma("unroll 4") for (int at = threadIdx.x; at < length; at += 128) {
            const real score = tile[done + at];
            if (score < bound) {
                const int place = atomicAdd(&filled, 1);
                held[place] = score, origins[place] = int(first + done + at);
            }
        }
        __syncthreads();
        const int total = filled;
        if (total > count) {
            for (int at = threadIdx.x; at < count; at += 128) held[at] = scores[at], origins[at] = int(columns[at]);
            __syncthreads();
            for (int at = threadIdx.x; at < total; at += 128) {
                int rank = at < count ? at : 0;
                for (int other = at < count ? count : 0; other < total; ++other)
                    rank += held[other] < held[at] || (held[other] == held[at] && origins[other] < origins[at]);
                if (rank < count) scores[rank] = held[at], columns[rank] = origins[at];
            }
        }
    }
}
