// The part of CUDA C++ that CuPy's kernels and ours use, for a host compiler.
// Like NVRTC, it offers no standard library. Threads take turns, so atomics are plain arithmetic.
#include <stddef.h>
#include "threads.h"

#define __CUDA_ARCH__ 800
#define __CUDACC_VER_MAJOR__ 13
#define __host__
#define __device__
#define __global__
#define __constant__
#define __shared__ static __attribute__((aligned(16)))
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
#define assert(condition) ((condition) ? (void)0 : __builtin_trap())
#define memset __builtin_memset
#define memcpy __builtin_memcpy

using emulator::blockDim, emulator::blockIdx, emulator::gridDim, emulator::threadIdx;
constexpr int warpSize = 32;

#define EMULATED_UNARY(name) \
  inline float name##f(float x) { return __builtin_##name##f(x); } \
  inline float name(float x) { return __builtin_##name##f(x); } \
  inline double name(double x) { return __builtin_##name(x); } \
  template <class T, class = decltype(T() % 1)> double name(T x) { return __builtin_##name(x); }
#define EMULATED_BINARY(name) \
  inline float name##f(float x, float y) { return __builtin_##name##f(x, y); } \
  inline float name(float x, float y) { return __builtin_##name##f(x, y); } \
  template <class T, class U, class = decltype(double(T()) + double(U()))> \
  double name(T x, U y) { return __builtin_##name(x, y); }
#define EMULATED_TEST(name) \
  inline bool name(float x) { return __builtin_##name(x); } \
  inline bool name(double x) { return __builtin_##name(x); } \
  template <class T, class = decltype(T() % 1)> bool name(T x) { return __builtin_##name(double(x)); }
EMULATED_UNARY(acos) EMULATED_UNARY(acosh) EMULATED_UNARY(asin) EMULATED_UNARY(asinh) EMULATED_UNARY(atan)
EMULATED_UNARY(atanh) EMULATED_UNARY(cbrt) EMULATED_UNARY(ceil) EMULATED_UNARY(cos) EMULATED_UNARY(cosh)
EMULATED_UNARY(erf) EMULATED_UNARY(erfc) EMULATED_UNARY(exp) EMULATED_UNARY(exp10) EMULATED_UNARY(exp2)
EMULATED_UNARY(expm1) EMULATED_UNARY(fabs) EMULATED_UNARY(floor) EMULATED_UNARY(lgamma) EMULATED_UNARY(log)
EMULATED_UNARY(log10) EMULATED_UNARY(log1p) EMULATED_UNARY(log2) EMULATED_UNARY(rint) EMULATED_UNARY(round)
EMULATED_UNARY(sin) EMULATED_UNARY(sinh) EMULATED_UNARY(sqrt) EMULATED_UNARY(tan) EMULATED_UNARY(tanh)
EMULATED_UNARY(tgamma) EMULATED_UNARY(trunc)
EMULATED_BINARY(atan2) EMULATED_BINARY(copysign) EMULATED_BINARY(fmax) EMULATED_BINARY(fmin)
EMULATED_BINARY(fmod) EMULATED_BINARY(hypot) EMULATED_BINARY(nextafter) EMULATED_BINARY(pow)
EMULATED_TEST(isfinite) EMULATED_TEST(isinf) EMULATED_TEST(isnan) EMULATED_TEST(signbit)

inline float fmaf(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
inline float fma(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
inline double fma(double x, double y, double z) { return __builtin_fma(x, y, z); }
inline float rsqrtf(float x) { return 1 / sqrt(x); }
inline float rsqrt(float x) { return 1 / sqrt(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }
inline float abs(float x) { return fabs(x); }
inline double abs(double x) { return fabs(x); }
template <class T, class = decltype(T() % 1)> T abs(T x) { return x < 0 ? -x : x; }

// CUDA's min and max of floats are fmin and fmax: they pass over a NaN.
template <class T, class U, class R = decltype(T() + U()), class = decltype(double(R()))>
R min(T x, U y) { return R(y) < R(x) || x != x ? y : x; }
template <class T, class U, class R = decltype(T() + U()), class = decltype(double(R()))>
R max(T x, U y) { return R(y) > R(x) || x != x ? y : x; }

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __hiloint2double(int high, int low) { return __longlong_as_double((long long)high << 32 | (unsigned)low); }
template <class T> T __ldg(const T* address) { return *address; }

template <class T, class U> T atomicAdd(T* address, U value) { T old = *address; *address += value; return old; }
template <class T, class U, class V> T atomicCAS(T* address, U expected, V value) {
  T old = *address;
  if (old == T(expected)) *address = value;
  return old;
}

inline void __syncthreads() { emulator::wait_for_block(); }
inline void __syncwarp(unsigned = ~0u) { emulator::wait_for_warp(); }
template <class T> T __shfl_sync(unsigned, T value, int lane, int = warpSize) {
  unsigned long long word = 0;
  memcpy(&word, &value, sizeof(T));
  word = emulator::exchange(word, lane);
  memcpy(&value, &word, sizeof(T));
  return value;
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits, int = warpSize) {
  return __shfl_sync(mask, value, (threadIdx.x % warpSize) ^ bits);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, unsigned distance, int = warpSize) {
  const unsigned lane = threadIdx.x % warpSize;
  return __shfl_sync(mask, value, lane < distance ? lane : lane - distance);
}

namespace emulator {
template <class T> constexpr bool is_pointer = false;
template <class T> constexpr bool is_pointer<T*> = true;
template <int... places> struct Places {};

template <class... Parameters, int... places>
void call(void (*kernel)(Parameters...), void** arguments, Places<places...>) {
  kernel(*static_cast<Parameters*>(arguments[places])...);
}

// A launch passes the address of each argument, and only the kernel's type says what lies there.
template <class... Parameters> void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, Places<__integer_pack(int(sizeof...(Parameters)))...>());
}

// A letter for each parameter: p for a pointer, v for a value.
template <class... Parameters> const char* describe(void (*)(Parameters...)) {
  static constexpr char letters[] = {(is_pointer<Parameters> ? 'p' : 'v')..., 0};
  return letters;
}
}  // namespace emulator
