// Runs a grid on one CPU thread. Blocks run in turn. Within a block that has barriers, each CUDA thread is a fibre
// with a stack of its own, which runs until it must wait. `order` says whose turn comes first.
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

// 0 for first to last, 1 for last to first, and otherwise the state of a generator that shuffles at every barrier.
static unsigned long long order;

static unsigned long long draw() { return (order = (order * 6364136223846793005 + 1442695040888963407) | 2) >> 33; }

// Visits each number below `count` once.
template <class Visit> static void in_order(unsigned long long count, Visit visit) {
  if (order < 2) {
    for (unsigned long long i = 0; i < count; ++i) visit(order ? count - 1 - i : i);
    return;
  }
  unsigned long long* numbers = (unsigned long long*)malloc(count * sizeof count);
  for (unsigned long long i = 0; i < count; ++i) {
    const unsigned long long other = draw() % (i + 1);
    numbers[i] = numbers[other], numbers[other] = i;
  }
  for (unsigned long long i = 0; i < count; ++i) visit(numbers[i]);
  free(numbers);
}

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
    in_order(last - first, [&](int lane) {
      Fibre* fibre = first + lane;
      if (fibre->state != runnable) return;
      resume(fibre);
      if (fibre->state == kAtWarpBarrier) next = kAtWarpBarrier;
      if (fibre->state == kAtBlockBarrier) fibre->state = kReady, waiting = true;
    });
  }
  return waiting;
}

static void run_with_barriers(int threads) {
  for (int i = 0; i < threads; ++i) fibres[i].state = kReady;
  for (bool waiting = true; waiting;) {
    waiting = false;
    in_order((threads + kWarp - 1) / kWarp, [&](int warp) {
      const int first = warp * kWarp;
      waiting |= advance(fibres + first, fibres + (first + kWarp < threads ? first + kWarp : threads));
    });
  }
}

static void run_straight(int threads) {
  in_order(threads, [](int i) { threadIdx = fibres[i].index, kernel(arguments); });
}

// Returns whether the kernel kept within its dynamic shared memory, which each block finds full of NaN.
extern "C" EXPORT bool run_grid(void (*entry)(void**), void** given, bool barriers, unsigned turns, unsigned shared,
                         unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x, unsigned block_y, unsigned block_z) {
  kernel = entry, arguments = given, order = turns;
  gridDim = {grid_x, grid_y, grid_z}, blockDim = {block_x, block_y, block_z};
  int threads = 0;
  for (unsigned z = 0; z < block_z; ++z)
    for (unsigned y = 0; y < block_y; ++y)
      for (unsigned x = 0; x < block_x; ++x) fibres[threads++].index = {x, y, z};
  unsigned char* guard = dynamic_shared + shared;
  memset(guard, 0xff, kGuard);
  in_order((unsigned long long)grid_x * grid_y * grid_z, [&](unsigned long long block) {
    blockIdx = {unsigned(block % grid_x), unsigned(block / grid_x % grid_y), unsigned(block / grid_x / grid_y)};
    memset(dynamic_shared, 0xff, shared);
    barriers ? run_with_barriers(threads) : run_straight(threads);
  });
  return guard[0] == 0xff && !memcmp(guard, guard + 1, kGuard - 1);
}
}  // namespace emulator
