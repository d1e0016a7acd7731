"""NVIDIA's own compiler, which needs no card. `python -m tests.emulator.nvrtc` prints what it makes of our kernels."""

import ctypes
import re
from functools import cache
from typing import NamedTuple

from gpuexpr.backend.kernels import softmax
from gpuexpr.backend.kernels.catalogue import CUDA_KERNELS
from gpuexpr.backend.kernels.cuda import functions_of
from tests.emulator import cupy_folder

#: A processor's shared memory, from the CUDA programming guide. The limits in `occupancy` are those of both.
SHARED_BYTES = {80: 164 * 1024, 90: 228 * 1024}
_USAGE = re.compile(r"entry function '(\w+)'.*?(\d+) bytes stack frame.*?Used (\d+) registers([^\n]*)", re.DOTALL)


@cache
def library():
    """None if it is not installed."""
    paths = sorted(cupy_folder().glob("nvidia/**/libnvrtc*.so.1*"), key=lambda path: "builtins" not in path.name)
    loaded = [ctypes.CDLL(str(path)) for path in paths if ".alt." not in path.name]
    return loaded[-1] if loaded else None


def compile_for(source, architecture, *options):
    """The size of the machine code, and the compiler's remarks."""
    nvrtc, program, size = library(), ctypes.c_void_p(), ctypes.c_size_t()
    options = [option.encode() for option in (f"--gpu-architecture=sm_{architecture}", *options)]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, remarks := ctypes.create_string_buffer(size.value))
    size.value = 0
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return size.value, remarks.value.decode()


class Usage(NamedTuple):
    threads: int
    registers: int
    shared: int
    #: Bytes of a thread's own that are not in registers.
    stack: int

    def occupancy(self, architecture):
        """The share of a processor's 64 warps that can be resident."""
        warps = self.threads // 32
        by_registers = 4 * (16384 // (-(-self.registers // 8) * 256)) // warps
        return min(by_registers, SHARED_BYTES[architecture] // (self.shared + 1024), 32, 64 // warps) * warps / 64


def usage(source, architecture):
    """For each function."""
    found, functions = {}, functions_of(source)
    for name, stack, registers, rest in _USAGE.findall(
        compile_for(source, architecture, "-Xptxas=-v", "--no-cache")[1]
    ):
        shared = re.search(r"(\d+) bytes smem", rest)
        found[name] = Usage(functions[name].threads, int(registers), int(shared[1]) if shared else 0, int(stack))
    return {name: found[name] for name in functions}


if __name__ == "__main__":
    print("| Kernel | Threads | Registers | Shared KB | Occupancy % |\n|---|---|---|---|---|")
    for kernel in CUDA_KERNELS:
        for size in (4, 8) if any(kernel.sizes) else (0,):
            found = {architecture: usage(kernel.source(8, size), architecture) for architecture in SHARED_BYTES}
            for name in found[80]:
                for d, k in ((2, 4), (12, 9)) if name == "softmax_sums" else ((0, 0),):
                    dynamic = softmax.shared_bytes(8, d, k) if d else 0
                    own = {on: of[name]._replace(shared=of[name].shared + dynamic) for on, of in found.items()}
                    case = f", size {size}" if size else f", d = {d}, K = {k}" if d else ""
                    registers = ", ".join(str(one.registers) for one in own.values())
                    resident = ", ".join(f"{100 * one.occupancy(on):.0f}" for on, one in own.items())
                    shared = f"{own[80].shared / 1024:.0f}"
                    print(f"| `{name}`{case} | {own[80].threads} | {registers} | {shared} | {resident} |")
