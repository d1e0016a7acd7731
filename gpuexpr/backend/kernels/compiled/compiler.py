"""Compiling kernels to files of machine code."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from gpuexpr.backend.kernels import machine
from gpuexpr.backend.kernels.cache import Build, write_code
from gpuexpr.backend.kernels.catalogue import CPU_KERNELS
from gpuexpr.backend.kernels.compiled.entry import unpacker
from gpuexpr.backend.kernels.compiled.target import BITS, STANDALONE
from gpuexpr.backend.kernels.cpu import CpuKernel


def compile_kernel(name: str, arguments: str) -> bytes:
    """An object file whose entry takes one table of integers, as `cpu.Loaded` fills it."""
    module_name, function_name = name.split(".")
    kernel, unpack = getattr(import_module(f"{__package__}.{module_name}"), function_name), unpacker(arguments)

    def entry(table: Any) -> None:
        kernel(*unpack(table))

    signature = (numba.types.CPointer(numba.int64),)
    built = numba.njit(signature, **STANDALONE)(entry)
    module = binding.parse_assembly(built.inspect_llvm(signature))
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == built.overloads[signature].fndesc.mangled_name:
            symbol.name = machine.ENTRY
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    target = machine.target()
    passes = binding.create_pass_builder(target, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    if needed := [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]:
        raise RuntimeError(f"{name} needs {', '.join(needed)}, which only a process with Numba has")
    code = bytes(target.emit_object(module))
    # Should loading the code be fatal, it is so here and not in the user's process.
    machine.link(code)
    return code


def _is_wanted(kernel: CpuKernel) -> bool:
    return BITS // 8 in kernel.itemsizes and Build(kernel.name, kernel.arguments, BITS).stored() is None


def _compile_into(folder: Path, kernel: CpuKernel) -> None:
    code = compile_kernel(kernel.name, kernel.arguments)
    write_code(folder / Build(kernel.name, kernel.arguments, BITS).file, code)


def compile_missing(folder: Path, first: str, others: bool) -> None:
    """Compile the kernel `first`, and then, if asked, all the others."""
    for kernel in sorted(CPU_KERNELS, key=lambda kernel: kernel.name != first):
        if (kernel.name == first or others) and _is_wanted(kernel):
            _compile_into(folder, kernel)
