"""Compiling kernels to files of machine code."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import numba
from llvmlite import binding
from numba.core.errors import NumbaError

from gpuexpr.backend.kernels import machine
from gpuexpr.backend.kernels.cache import processor, write_code
from gpuexpr.backend.kernels.catalogue import cpu_kernels
from gpuexpr.backend.kernels.compiled.aliases import Integers
from gpuexpr.backend.kernels.compiled.entry import unpacker
from gpuexpr.backend.kernels.compiled.target import BITS, STANDALONE
from gpuexpr.backend.kernels.cpu import CpuKernel


def _described(parameter: inspect.Parameter) -> tuple[str, str, int]:
    """Its name, the type of its elements and its number of axes."""
    if parameter.annotation in (float, int):
        return parameter.name, f"{parameter.annotation.__name__}64", 0
    match getattr(parameter.annotation, "__metadata__", ()):
        case (str(element), int(ndim)):
            return parameter.name, f"float{BITS}" if element == "data" else element, ndim
    raise RuntimeError(f"{parameter.name} must be annotated as float, int or like Annotated[Floats, 2]")


def _gist(error: Exception) -> str:
    """The cause and its place in one line, since only the last line of this process reaches the caller."""
    lines = [line.strip() for line in str(error).splitlines()]
    causes = [line for line in lines if line and not line.startswith("Failed in")]
    places = [line.rstrip(":") for line in lines if line.startswith("File ")]
    return " ".join([*causes[:2], *places[:1]])


def compile_kernel(kernel: CpuKernel) -> bytes:
    """A line that lists its parameters, and an object file whose entry takes the table that `cpu.Loaded` fills."""
    module_name, function_name = kernel.name.split(".")
    function = getattr(import_module(f"{__package__}.{module_name}"), function_name)
    parameters = [_described(parameter) for parameter in inspect.signature(function.py_func).parameters.values()]
    unpack = unpacker(parameters)

    def entry(table: Integers) -> None:
        function(*unpack(table))

    signature = (numba.types.CPointer(numba.int64),)
    try:
        built = numba.njit(signature, **STANDALONE)(entry)
    except NumbaError as error:
        raise RuntimeError(f"{kernel.name} does not compile: {_gist(error)}") from error
    module = binding.parse_assembly(built.inspect_llvm(signature))
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == built.overloads[signature].fndesc.mangled_name:
            symbol.name = machine.ENTRY
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    target = machine.target(processor())
    passes = binding.create_pass_builder(target, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    undefined = [symbol.name for symbol in module.functions if symbol.is_declaration]
    if needed := [name for name in undefined if not name.startswith("llvm.")]:
        raise RuntimeError(f"{kernel.name} needs {', '.join(needed)}, which only a process with Numba has")
    code = bytes(target.emit_object(module))
    # Should loading the code be fatal, it is so here and not in the user's process.
    machine.link(code)
    return json.dumps(parameters).encode() + b"\n" + code


def compile_missing(folder: Path, first: str, others: bool) -> None:
    """Compile the kernel `first`, and then, if asked, all the others."""
    itemsize = BITS // 8
    kernels = cpu_kernels(itemsize)
    wanted = [kernel for kernel in kernels if kernel.name == first]
    if not wanted:
        raise RuntimeError(f"{first} is not registered; add its module to MODULES in backend/kernels/catalogue.py")
    if others:
        wanted += [kernel for kernel in kernels if kernel.name != first]
    for kernel in wanted:
        build = kernel.build(itemsize)
        if build.stored() is None:
            write_code(folder / build.file, compile_kernel(kernel))
