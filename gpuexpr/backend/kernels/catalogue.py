"""All the kernels, and which of them run here."""

from contextlib import suppress
from importlib import import_module

from gpuexpr.backend.kernels import cache
from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Space, host_space
from gpuexpr.errors import first_line

#: The modules beside this one that define primitives, in the order in which their kernels are compiled.
MODULES = (
    *("softmax", "whitened", "small", "recursions", "cityblock", "products", "assignment", "selection", "merging"),
    *("segments", "scores", "newton"),
)

_MEMBERS = (member for name in MODULES for member in vars(import_module(f"{__package__}.{name}")).values())
_PRIMITIVES = [member for member in _MEMBERS if isinstance(member, Primitive)]
CPU_KERNELS = tuple(dict.fromkeys(kernel for primitive in _PRIMITIVES for kernel in primitive.cpu))
CUDA_KERNELS = tuple(dict.fromkeys(primitive.cuda for primitive in _PRIMITIVES if primitive.cuda))

_OFF = "off by request; array calls run"


def cpu_kernels(itemsize: int) -> list[CpuKernel]:
    """Those that exist in this float type."""
    return [kernel for kernel in CPU_KERNELS if itemsize in kernel.itemsizes]


def _missing_builds(itemsize: int) -> list[cache.Build]:
    builds = (kernel.build(itemsize) for kernel in cpu_kernels(itemsize))
    return [build for build in builds if build.stored() is None]


def compile_all() -> None:
    """Wait until every CPU kernel is stored, or has failed. `describe_cpu` tells which."""
    if not cache.is_writable():
        return
    for itemsize in (8, 4):
        with suppress(Exception):
            if missing := _missing_builds(itemsize):
                missing[0].finish(others=True)


def describe_cpu(itemsize: int, *, compiled: bool = False) -> str:
    """Which path large work takes. Nothing is compiled, unless `compiled` says that a gap is a failure to explain."""
    if settings.kernels is False:
        return _OFF
    try:
        missing = _missing_builds(itemsize)
        if missing and compiled:
            missing[0].finish()
        elif missing:
            cache.require_numba()
    except Exception as error:
        return f"not available ({first_line(error)}); array calls run"
    if not missing:
        space = host_space(itemsize)
        failures = [kernel.failure(space) for kernel in cpu_kernels(itemsize) if kernel.loaded(space) is None]
        return f"not loaded ({failures[0]}); array calls run" if failures else f"in use, from {cache.lasting_folder()}"
    if not cache.is_writable():
        return "compiled anew for long work only, since they cannot be stored; set NUMBA_CACHE_DIR to a writable folder"
    return (
        f"{len(missing)} not compiled yet; array calls run until they are. "
        "Large work has them compiled in the background; gpuexpr doctor --compile does it at once"
    )


def describe_cuda_kernels(space: Space, *, every_size: bool = False) -> str:
    """Compiles and tries them. CuPy keeps the code on disk."""
    if settings.kernels is False:
        return _OFF
    failures = [
        f"{kernel.file} {kernel.failure(space, size)}"
        for kernel in CUDA_KERNELS
        for size in (kernel.sizes if every_size else kernel.sizes[-1:])
        if kernel.loaded(space, size) is None
    ]
    return f"{'; '.join(failures)}; array calls take the place" if failures else "in use, and checked on this card"
