"""The processor that kernels are compiled for, and the loading of their code, through Numba's own LLVM."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

ENTRY = "gpuexpr_kernel"
#: Tells the compiling process its float type, in bits.
FLOAT_VARIABLE = "GPUEXPR_KERNEL_BITS"
#: Work on this many registers at once hides the latency of each instruction.
REGISTERS_AT_ONCE = 4

#: Objects of llvmlite, which ships no types.
_Engine: TypeAlias = Any
_TargetMachine: TypeAlias = Any

#: An engine owns the code that it has loaded.
_engines: list[_Engine] = []


@cache
def _llvm() -> ModuleType:
    import llvmlite
    from llvmlite import binding

    if tuple(map(int, llvmlite.__version__.split(".")[:2])) < (0, 45):
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    return binding


@cache
def processor() -> tuple[str, str]:
    """LLVM's name for it and its features. Numba's variables override them."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if name == "generic" else _llvm().get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or _llvm().get_host_cpu_name(), features


@cache
def register_bytes() -> int:
    features = processor()[1].split(",")
    if "+avx512f" in features:
        return 64
    return 32 if "+avx2" in features else 16


def identity() -> str:
    """All that code compiled here depends on, but its source. Unlike builds of Python do not share it either."""
    return repr((_llvm().get_process_triple(), _llvm().llvm_version_info, processor(), getattr(sys, "abiflags", "")))


def target() -> _TargetMachine:
    llvm = _llvm()
    name, features = processor()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(family.name[:3], "default")
    return family.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def link(code: bytes) -> Callable[[bytes], None]:
    """The entry of an object file. ctypes releases the GIL while it runs."""
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise RuntimeError("the compiled code has no entry")
    _engines.append(engine)
    # Numba's convention: places for a result and an exception come first, and a status is returned.
    entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)(address)
    unread = ctypes.create_string_buffer(64)

    def call(table: bytes) -> None:
        if entry(unread, unread, table) > 0:
            raise RuntimeError("A kernel failed. Please report it, and go on with gpuexpr.configure(kernels=False).")

    return call
