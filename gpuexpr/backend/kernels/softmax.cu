// The kernel of softmax.py. `real` is the data's float type.
//
// A block takes one start, and every gridDim.x-th tile of blockDim.x rows. First each thread turns a row into
// features and shares; then each adds up one product of those over a slice of the tile. Every partial sum belongs
// to one thread, so there are no atomics and the answer never varies.
//
// columns (d, n), weights (n) every weight_pitch per start, or null, coefficients (starts, count, width);
// partials (gridDim.x, slices, starts, count x width + 1) of zeros, whose last entry gets the logs of the totals.
extern "C" __global__ void softmax_sums(
    const real* columns, const real* weights, const real* coefficients, double* partials,
    long long n, long long weight_pitch, int d, int width, int starts, int count, int slices, real lowest)
{
    extern __shared__ double workspace[];
    const int outputs = count * width + 1;
    const int tile = blockDim.x, own = threadIdx.x;
    // The odd pitch keeps threads that read different features off each other's memory banks.
    const int pitch = tile + 1;
    real* features = reinterpret_cast<real*>(workspace);
    real* shares = features + width * pitch;

    for (int start = blockIdx.y; start < starts; start += gridDim.y) {
        const real* polynomials = coefficients + (long long)start * count * width;
        for (long long first = (long long)blockIdx.x * tile; first < n; first += (long long)gridDim.x * tile) {
            const long long row = first + own;
            const real weight = row >= n ? real(0) : weights ? weights[start * weight_pitch + row] : real(1);
            features[own] = 1;
            for (int i = 0; i < d; ++i) features[(i + 1) * pitch + own] = row < n ? columns[i * n + row] : real(0);
            for (int i = 1, place = d + 1; place < width; ++i)
                for (int j = i; j <= (width == 2 * d + 1 ? i : d); ++j, ++place)
                    features[place * pitch + own] = features[i * pitch + own] * features[j * pitch + own];

            real largest = 0, total = 0;
            for (int k = 0; k < count; ++k) {
                real term = 0;
                for (int f = 0; f < width; ++f) term += polynomials[k * width + f] * features[f * pitch + own];
                shares[k * pitch + own] = term;
                if (k == 0 || term > largest) largest = term;
            }
            for (int k = 0; k < count; ++k) {
                // Written so that a NaN stays one.
                const real exponent = shares[k * pitch + own] - largest;
                const real scaled = exp(exponent < lowest ? lowest : exponent);
                shares[k * pitch + own] = scaled;
                total += scaled;
            }
            const real factor = weight / total;
            for (int k = 0; k < count; ++k) shares[k * pitch + own] *= factor;
            shares[count * pitch + own] = weight * (log(total) + largest);
            __syncthreads();

            for (int job = own; job < slices * outputs; job += tile) {
                const int slice = job / outputs, output = job % outputs;
                const real* left = shares + output / width * pitch;
                const real* right = features + output % width * pitch;
                real sum = 0;
                for (int at = slice; at < tile; at += slices) sum += left[at] * right[at];
                partials[(((long long)blockIdx.x * slices + slice) * starts + start) * outputs + output] += sum;
            }
            __syncthreads();
        }
    }
}
