// The kernels of segments.py. A warp takes one row, so that its threads read neighbouring entries.

KERNEL(128) number_entries(const long long* offsets, int* rows, long long height)
{
    const long long row = thread_number() / 32;
    if (row >= height) return;
    for (long long at = offsets[row] + threadIdx.x % 32; at < offsets[row + 1]; at += 32) rows[at] = int(row);
}

KERNEL(128) add_rows(const real* values, const long long* offsets, real* totals, long long height)
{
    __shared__ double sums[128];
    const long long row = thread_number() / 32;
    double sum = 0;
    if (row < height)
        for (long long at = offsets[row] + threadIdx.x % 32; at < offsets[row + 1]; at += 32) sum += values[at];
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (row >= height || threadIdx.x % 32) return;
    _Pragma("unroll 4") for (int lane = 1; lane < 32; ++lane) sum += sums[threadIdx.x + lane];
    totals[row] = real(sum);
}
