"""The CUDA driver and NVRTC: modules, functions and launches, with a real card's limits."""

import ctypes
from dataclasses import dataclass
from math import prod

from tests.emulator import activity
from tests.emulator.cards import DeviceFault, current, require_local
from tests.emulator.kernels import Kernel, Program
from tests.emulator.toolchain import CompilerError

_MOST_THREADS, _MOST_BLOCKS, _DEFAULT_SHARED, _MOST_SHARED = 1024, 65535, 48 * 1024, 163 * 1024
#: Values of CUfunction_attribute.
_MAX_THREADS_PER_BLOCK, _MAX_DYNAMIC_SHARED = 0, 8


@dataclass
class _Function:
    kernel: Kernel
    card: int
    most_shared: int = _DEFAULT_SHARED


#: A handle is a place in one of these lists. Zero would mean none.
_modules, _functions = [None], [None]


def compile_module(source, options=(), *, name_expressions=None, **_):
    """In the place of CuPy's call of NVRTC. A kernel is compiled once it is asked for by name."""
    from cupy.cuda import compiler, function

    program = Program(source, options)
    if not program.from_cupy:
        try:
            program.check()
        except CompilerError as error:
            raise compiler.CompileException(str(error), source, "kernel.cu", options) from None
    _modules.append((program, current.number))
    module = function.Module()
    module.load(str(len(_modules) - 1).encode())
    module._set_mapping({name: name for name in name_expressions or ()})
    return module


def get_function(module, name):
    program, card = _modules[module]
    _functions.append(_Function(Kernel(program, name), card))
    return len(_functions) - 1


def get_attribute(code, handle):
    return {_MAX_THREADS_PER_BLOCK: _MOST_THREADS, _MAX_DYNAMIC_SHARED: _functions[handle].most_shared}.get(code, 0)


def set_attribute(handle, code, value):
    if code == _MAX_DYNAMIC_SHARED:
        if value > _MOST_SHARED:
            raise DeviceFault(f"a block cannot have {value} bytes of shared memory")
        _functions[handle].most_shared = value


def _word(arguments, place):
    """The first eight bytes of an argument."""
    return ctypes.c_size_t.from_address(ctypes.c_size_t.from_address(arguments + 8 * place).value).value


def _check(function, grid, block, shared, arguments):
    kernel = function.kernel
    if function.card != current.number:
        raise DeviceFault(f"{kernel.name} was loaded on card {function.card} and launched on card {current.number}")
    if grid[0] >= 2**31 or max(grid[1:]) > _MOST_BLOCKS or not 0 < prod(block) <= _MOST_THREADS:
        raise DeviceFault(f"{kernel.name} cannot be launched on a grid of {grid} with blocks of {block}")
    if shared > function.most_shared:
        raise DeviceFault(
            f"{kernel.name} asks for {shared} bytes of shared memory, and may have {function.most_shared}"
        )
    # CuPy checks the arrays of its own kernels, and not those of a RawKernel.
    if "p" in kernel.parameters:
        for place, kind in enumerate(kernel.parameters):
            if kind == "p" and (address := _word(arguments, place)):
                require_local(address, kernel.name)


def launch(handle, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared, _stream, arguments, _extra):
    function, grid, block = _functions[handle], (grid_x, grid_y, grid_z), (block_x, block_y, block_z)
    kernel, count = function.kernel, len(function.kernel.parameters)
    _check(function, grid, block, shared, arguments)
    # A reduction ends with an indexer of its input, one of its output, and a stride. An indexer starts with its size.
    reduces = (_word(arguments, count - 3), _word(arguments, count - 2)) if kernel.is_reduction else None
    activity.note_launch(activity.Launch(kernel.name, function.card, grid, block, reduces))
    if not kernel.run(arguments, shared, grid, block):
        raise DeviceFault(f"{kernel.name} wrote beyond its {shared} bytes of dynamic shared memory")


ENTRY_POINTS = {
    "ctxGetCurrent": lambda: current.number + 1,
    "ctxGetDevice": lambda: current.number,
    "moduleLoadData": int,
    "moduleUnload": lambda _: None,
    "moduleGetFunction": get_function,
    "funcGetAttribute": get_attribute,
    "funcSetAttribute": set_attribute,
    "launchKernel": launch,
}
