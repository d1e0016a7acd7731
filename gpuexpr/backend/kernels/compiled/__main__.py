"""Compile one kernel to a file of machine code: ``python -m`` this with NAME ARGUMENTS PATH [CLAIM]."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any


def compile_kernel(name: str, arguments: str) -> bytes:
    """An object file whose entry takes one table of integers, as `cpu.Loaded` fills it."""
    import numba
    from llvmlite import binding

    from gpuexpr.backend.kernels import machine
    from gpuexpr.backend.kernels.compiled.entry import unpacker
    from gpuexpr.backend.kernels.compiled.target import STANDALONE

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


def main(name: str, arguments: str, path: str, claim: str = "") -> None:
    try:
        if claim and hasattr(os, "nice"):
            os.nice(10)
        from gpuexpr.backend.kernels.cache import write_code

        write_code(Path(path), compile_kernel(name, arguments))
    finally:
        if claim:
            Path(claim).unlink(missing_ok=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
