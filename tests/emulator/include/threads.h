// What a kernel and the scheduler in threads.cpp share.
#pragma once

struct dim3 { unsigned x, y, z; };

namespace emulator {
extern EXPORT dim3 threadIdx, blockIdx, blockDim, gridDim;
extern EXPORT unsigned char dynamic_shared[];
EXPORT void wait_for_block();
// Returns the value offered by `lane`, once the whole warp has offered one.
EXPORT unsigned long long exchange(unsigned long long value, int lane);
EXPORT void wait_for_warp();
}  // namespace emulator
