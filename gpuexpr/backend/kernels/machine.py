"""The processor that kernels are compiled for, and the loading of their code, through Numba's own LLVM."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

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

_AVX2 = "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
#: LLVM's names for code that many processors run, and the features that each needs.
_FAMILIES = {
    "x86-64-v4": f"{_AVX2},+avx512bw,+avx512cd,+avx512dq,+avx512f,+avx512vl",
    "x86-64-v3": _AVX2,
    "generic": "",
}


class Processor(NamedTuple):
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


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
def processors() -> list[Processor]:
    """Those whose code runs here: this one, then its families from the best. Numba's variables name another."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", _FAMILIES.get(name or ""))
    if features is None:
        try:
            features = _llvm().get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    if name:
        return [Processor(name, features)]
    present = {"", *features.split(",")}
    families = [Processor(*family) for family in _FAMILIES.items() if present.issuperset(family[1].split(","))]
    # Generic code would waste wide registers, so it is taken only where no other family fits.
    return [Processor(_llvm().get_host_cpu_name(), features), *(families[:-1] or families)]


def identity(processor: Processor) -> str:
    """All that compiled code depends on, but its source. Unlike builds of Python do not share it either."""
    return repr((_llvm().get_process_triple(), _llvm().llvm_version_info, processor, getattr(sys, "abiflags", "")))


def target(processor: Processor) -> _TargetMachine:
    llvm = _llvm()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(family.name[:3], "default")
    return family.create_target_machine(*processor, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def link(code: bytes) -> Callable[[bytes], None]:
    """The entry of an object file. ctypes releases the GIL while it runs."""
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target(processors()[0]))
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
