// Runs a grid on one CPU thread. Blocks run in turn. Within a block that has barriers, each CUDA thread is a fibre
// with a stack of its own, which runs until it must wait.
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "threads.h"

namespace emulator {
constexpr int kMostThreads = 1024, kWarp = 32, kMostShared = 164 * 1024, kGuard = 1024;
// Not a power of two, or the tops of all stacks would compete for one cache set.
constexpr size_t kStack = 256 * 1024 + 320;

dim3 threadIdx, blockIdx, blockDim, gridDim;
alignas(64) unsigned char dynamic_shared[kMostShared + kGuard];

enum State { kReady, kAtWarpBarrier, kAtBlockBarrier, kDone };
struct Fibre {
  void* resume[5];
  dim3 index;
  State state;
  bool started;
};

static Fibre fibres[kMostThreads], *current;
static void* scheduler[5];
static unsigned long long offers[kMostThreads];
static void (*kernel)(void**);
static void** arguments;

// swapcontext makes a system call each time, so it only starts a fibre. These builtins do the switching.
[[gnu::noinline]] static void jump(void** to) { __builtin_longjmp(to, 1); }

[[gnu::noinline]] static void pause(State state) {
  current->state = state;
  if (!__builtin_setjmp(current->resume)) jump(scheduler);
}

static void serve() {
  for (;;) {
    kernel(arguments);
    pause(kDone);
  }
}

[[gnu::noinline]] static void start() {
  static ucontext_t context;
  current->started = true;
  getcontext(&context);
  context.uc_stack = {malloc(kStack), 0, kStack};
  makecontext(&context, serve, 0);
  setcontext(&context);
}

[[gnu::noinline]] static void resume(Fibre* fibre) {
  current = fibre;
  threadIdx = fibre->index;
  if (!__builtin_setjmp(scheduler)) current->started ? jump(current->resume) : start();
}

void wait_for_block() { pause(kAtBlockBarrier); }
void wait_for_warp() { pause(kAtWarpBarrier); }

unsigned long long exchange(unsigned long long value, int lane) {
  const int thread = current - fibres;
  offers[thread] = value;
  wait_for_warp();
  value = offers[thread - thread % kWarp + lane];
  wait_for_warp();
  return value;
}

// Runs a warp up to the block's next barrier. Returns whether any of its threads waits there.
static bool advance(Fibre* first, Fibre* last) {
  bool waiting = false;
  for (State runnable = kReady, next; runnable != kDone; runnable = next) {
    next = kDone;
    for (Fibre* fibre = first; fibre < last; ++fibre) {
      if (fibre->state != runnable) continue;
      resume(fibre);
      if (fibre->state == kAtWarpBarrier) next = kAtWarpBarrier;
      if (fibre->state == kAtBlockBarrier) fibre->state = kReady, waiting = true;
    }
  }
  return waiting;
}

static void run_with_barriers(int threads) {
  for (int i = 0; i < threads; ++i) fibres[i].state = kReady;
  for (bool waiting = true; waiting;) {
    waiting = false;
    for (int i = 0; i < threads; i += kWarp)
      waiting |= advance(fibres + i, fibres + (i + kWarp < threads ? i + kWarp : threads));
  }
}

static void run_straight(int threads) {
  for (int i = threads - 1; i >= 0; --i) threadIdx = fibres[i].index, kernel(arguments);
}

// Returns whether the kernel kept within its dynamic shared memory, which each block finds full of NaN.
extern "C" EXPORT bool run_grid(void (*entry)(void**), void** given, bool barriers, unsigned shared, unsigned grid_x,
                         unsigned grid_y, unsigned grid_z, unsigned block_x, unsigned block_y, unsigned block_z) {
  kernel = entry, arguments = given;
  gridDim = {grid_x, grid_y, grid_z}, blockDim = {block_x, block_y, block_z};
  int threads = 0;
  for (unsigned z = 0; z < block_z; ++z)
    for (unsigned y = 0; y < block_y; ++y)
      for (unsigned x = 0; x < block_x; ++x) fibres[threads++].index = {x, y, z};
  unsigned char* guard = dynamic_shared + shared;
  memset(guard, 0xff, kGuard);
  for (blockIdx.z = 0; blockIdx.z < grid_z; ++blockIdx.z)
    for (blockIdx.y = 0; blockIdx.y < grid_y; ++blockIdx.y)
      for (blockIdx.x = 0; blockIdx.x < grid_x; ++blockIdx.x) {
        memset(dynamic_shared, 0xff, shared);
        barriers ? run_with_barriers(threads) : run_straight(threads);
      }
  return guard[0] == 0xff && !memcmp(guard, guard + 1, kGuard - 1);
}
}  // namespace emulator
