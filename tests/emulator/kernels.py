"""From CUDA source to a function that the CPU can run over a grid."""

import ctypes
import re
from functools import cache

from tests.emulator import toolchain

_DEVICE = '#include "device.h"\n'
#: CuPy starts each of its own kernels with some of these.
_CUPY = _DEVICE + "".join(f"#include <cupy/{name}>\n" for name in ("complex.cuh", "carray.cuh", "atomics.cuh"))
_CUPY_INCLUDE = re.compile(r'#include [<"]cupy/(complex|carray|atomics)\.cuh[>"]')
_DYNAMIC_SHARED = re.compile(r"extern\s+__shared__\s+(?:__align__\(.*?\)\s+)?([\w\s:<>]+?)\s+(\w+)\s*\[\s*\]\s*;")
_BARRIER = re.compile(r"__sync|__shfl")
FORWARDS, BACKWARDS = 0, 1
_ENTRY = """
extern "C" EXPORT void emulated_entry(void** arguments) {{ emulator::call(&{name}, arguments); }}
extern "C" EXPORT const char* emulated_parameters() {{ return emulator::describe(&{name}); }}
"""


@cache
def _run_grid():
    """It keeps the GIL, because the indices and shared memory are global."""
    path = toolchain.build_library((toolchain.HERE / "threads.cpp").read_text())
    run = ctypes.PyDLL(path, mode=ctypes.RTLD_GLOBAL).run_grid
    run.argtypes, run.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_bool, *[ctypes.c_uint] * 8], ctypes.c_bool
    return run


class Program:
    """A module's source, fit for g++."""

    def __init__(self, source, options):
        source, included = _CUPY_INCLUDE.subn("", source)
        self.from_cupy = included > 0
        self.header = _CUPY if self.from_cupy else _DEVICE
        self.source = _DYNAMIC_SHARED.sub(r"\1* const \2 = (\1*)emulator::dynamic_shared;", source)
        self.options = () if self.from_cupy else tuple(option for option in options if option.startswith("-D"))

    def check(self):
        toolchain.check_syntax(self.header + "#line 1\n" + self.source, self.options)


class Kernel:
    #: In which the blocks run, and the threads of each: FORWARDS, BACKWARDS, or any larger number as a seed.
    order = FORWARDS

    def __init__(self, program, name):
        self.program, self.name = program, name
        self.is_reduction = program.from_cupy and "_block_stride)" in program.source
        # In CuPy's reduction a thread reads only the final value of later threads. Run from last to first, it gives
        # the same bits without barriers, and several times sooner.
        self.has_barriers = bool(_BARRIER.search(program.source)) and not self.is_reduction
        self._run_grid = _run_grid()
        source = "#define __syncthreads()\n" * self.is_reduction + program.source + _ENTRY.format(name=name)
        library = ctypes.PyDLL(toolchain.build_library(source, program.header, program.options))
        library.emulated_parameters.restype = ctypes.c_char_p
        self.parameters = library.emulated_parameters().decode()
        self._entry = ctypes.cast(library.emulated_entry, ctypes.c_void_p)

    def run(self, arguments, shared, grid, block):
        """Returns whether the kernel kept within its dynamic shared memory."""
        order = BACKWARDS if self.is_reduction else self.order
        return self._run_grid(self._entry, arguments, self.has_barriers, order, shared, *grid, *block)
