// The kernels of recursions.py, for SIZE states. A thread takes one chunk and keeps its matrix in registers. Chunks lie
// along the last axis of every array, so that neighbouring threads read neighbouring values.
#define STATES(i) UNROLLED(i, SIZE)
typedef real Vector[SIZE];

__device__ inline real fold(real left, real right, bool best) { return best ? at_least(left, right) : left + right; }

__device__ inline real folded(const Vector& state, bool best)
{
    real total = 0;
    STATES(i) total = fold(total, state[i], best);
    return total;
}

// state = matrix state, for a matrix whose cell (i, j) is at i down + j across.
__device__ inline void apply(const real* matrix, long long down, long long across, Vector& state, bool best)
{
    Vector moved = {};
    STATES(i) STATES(j) moved[i] = fold(moved[i], matrix[i * down + j * across] * state[j], best);
    STATES(i) state[i] = moved[i];
}

// One transition. Where a chain starts, the past only keeps its total.
__device__ inline void predict(const real* initial, const real* transitions, bool continues, Vector& state, bool best)
{
    if (continues) return apply(transitions, 1, SIZE, state, best);
    const real total = folded(state, best);
    STATES(i) state[i] = initial[i] * total;
}

__device__ inline void rescale(Vector (&columns)[SIZE])
{
    real largest = 0;
    STATES(j) largest = at_least(largest, folded(columns[j], true));
    const real factor = 1 / largest;
    STATES(j) STATES(i) columns[j][i] *= factor;
}

__device__ inline void normalise(Vector& state, bool best)
{
    const real factor = 1 / folded(state, best);
    STATES(i) state[i] *= factor;
}

// The logs of the emissions are peaks + factor terms. terms and emissions (SIZE, steps, chunks), peaks (SIZE) or null,
// observed and continues (steps, chunks); transfer (SIZE to, SIZE from, chunks), log_scales (chunks).
KERNEL(64) transfers(
    const real* terms, const real* peaks, const real* observed, const real* continues, const real* initial,
    const real* transitions, real* emissions, real* transfer, double* log_scales,
    long long steps, long long chunks, real factor, real lowest, bool best)
{
    const long long chunk = thread_number(), pitch = steps * chunks;
    if (chunk >= chunks) return;
    Vector columns[SIZE];
    STATES(j) STATES(i) columns[j][i] = i == j;
    double log_scale = 0;
    _Pragma("unroll 1") for (long long cell = chunk; cell < pitch; cell += chunks) {
        Vector emitted;
        STATES(i) emitted[i] = ((peaks ? peaks[i] : real(0)) + factor * terms[i * pitch + cell]) * observed[cell];
        real largest = emitted[0];
        STATES(i) largest = at_least(largest, emitted[i]);
        log_scale += largest;
        STATES(i) emissions[i * pitch + cell] = emitted[i] = exp(at_least(emitted[i] - largest, lowest));
        STATES(j) {
            predict(initial, transitions, continues[cell] > 0, columns[j], best);
            STATES(i) columns[j][i] *= emitted[i];
        }
        rescale(columns);
    }
    STATES(j) STATES(i) transfer[(i * SIZE + j) * chunks + chunk] = columns[j][i];
    log_scales[chunk] = log_scale;
}

// One block. Each thread multiplies up a run of chunks; two threads pass the messages over those products, one each
// way; then each thread passes them along its run. products (256, SIZE, SIZE) and ends (2, 256, SIZE) are buffers.
KERNEL(256) messages(
    const real* transfer, real* products, real* ends, real* incoming, real* outgoing, long long chunks, bool best)
{
    const long long length = (chunks + 255) / 256, runs = (chunks + length - 1) / length;
    const long long first = threadIdx.x * length, last = min(first + length, chunks) - 1;
    Vector columns[SIZE], state;
    STATES(j) STATES(i) columns[j][i] = i == j;
    _Pragma("unroll 1") for (long long chunk = first; chunk <= last; ++chunk) {
        STATES(j) apply(transfer + chunk, SIZE * chunks, chunks, columns[j], best);
        rescale(columns);
    }
    STATES(j) STATES(i) products[(threadIdx.x * SIZE + i) * SIZE + j] = columns[j][i];
    __syncthreads();

    if (threadIdx.x % 128 == 0) {
        const int backwards = threadIdx.x / 128;
        STATES(i) state[i] = 1;
        _Pragma("unroll 1") for (int step = 0; step < runs; ++step) {
            const int run = backwards ? runs - 1 - step : step;
            normalise(state, best);
            STATES(i) ends[(backwards * 256 + run) * SIZE + i] = state[i];
            apply(products + run * SIZE * SIZE, backwards ? 1 : SIZE, backwards ? SIZE : 1, state, best);
        }
    }
    __syncthreads();

    _Pragma("unroll 1") for (int backwards = 0; backwards < 2 && first <= last; ++backwards) {
        STATES(i) state[i] = ends[(backwards * 256 + threadIdx.x) * SIZE + i];
        _Pragma("unroll 1") for (long long step = 0; step <= last - first; ++step) {
            const long long chunk = backwards ? last - step : first + step;
            STATES(i) (backwards ? outgoing : incoming)[i * chunks + chunk] = state[i];
            apply(transfer + chunk, (backwards ? 1 : SIZE) * chunks, (backwards ? SIZE : 1) * chunks, state, best);
            normalise(state, best);
        }
    }
}

// The emissions become posteriors, which are 0 for an unobserved row unless they are to be kept. forward is a buffer of
// their shape, and scales one of (steps, chunks). tallies (SIZE x SIZE + 1, chunks): the moves, then the likelihood.
KERNEL(64) smooth(
    const real* incoming, const real* outgoing, const real* observed, const real* continues, const real* initial,
    const real* transitions, const double* log_scales, real* emissions, real* forward, real* scales, double* tallies,
    long long steps, long long chunks, bool best, bool keep)
{
    const long long chunk = thread_number(), pitch = steps * chunks;
    if (chunk >= chunks) return;
    Vector state, backward, moves[SIZE] = {};
    double log_likelihood = log_scales[chunk];
    STATES(i) state[i] = incoming[i * chunks + chunk];
    _Pragma("unroll 1") for (long long cell = chunk; cell < pitch; cell += chunks) {
        STATES(i) forward[i * pitch + cell] = state[i];
        predict(initial, transitions, continues[cell] > 0, state, best);
        STATES(i) state[i] *= emissions[i * pitch + cell];
        log_likelihood += log(scales[cell] = folded(state, best));
        normalise(state, best);
    }
    real total = 0;
    STATES(i) total = fold(total, state[i] * outgoing[i * chunks + chunk], best);
    STATES(i) backward[i] = outgoing[i * chunks + chunk] / total;
    _Pragma("unroll 1") for (long long cell = pitch - chunks + chunk; cell >= 0; cell -= chunks) {
        const real weight = keep ? real(1) : observed[cell], factor = 1 / scales[cell];
        STATES(i) {
            const real posterior = state[i] * backward[i];
            backward[i] *= emissions[i * pitch + cell] * factor;
            emissions[i * pitch + cell] = weight * posterior;
            state[i] = forward[i * pitch + cell];
        }
        if (continues[cell] > 0) {
            STATES(i) STATES(j) moves[i][j] += state[i] * backward[j];
            apply(transitions, SIZE, 1, backward, best);
        } else {
            real restart = 0;
            STATES(i) restart = fold(restart, initial[i] * backward[i], best);
            STATES(i) backward[i] = restart;
        }
    }
    STATES(i) STATES(j) tallies[(i * SIZE + j) * chunks + chunk] = moves[i][j] * transitions[i * SIZE + j];
    tallies[SIZE * SIZE * chunks + chunk] = log_likelihood;
}
