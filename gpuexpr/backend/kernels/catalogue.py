"""All the kernels, and which of them run here."""

from contextlib import suppress

from gpuexpr.backend.kernels import (
    assignment,
    cache,
    cityblock,
    merging,
    products,
    recursions,
    selection,
    small,
    softmax,
    whitened,
)
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Space, host_space
from gpuexpr.errors import first_line

CPU_KERNELS = (
    softmax.CPU,
    whitened.CPU,
    small.WHITEN,
    small.DIAGONALISE,
    recursions.TRANSFERS,
    recursions.SMOOTH,
    cityblock.CPU,
    products.CPU,
    assignment.CPU,
    selection.CPU,
    merging.CHAIN,
    merging.SPANNING,
)
CUDA_KERNELS = (softmax.CUDA, cityblock.CUDA)

_OFF = "off by request; array calls run"


def _builds(itemsize: int) -> list[cache.Build]:
    return [cache.Build(k.name, k.arguments, 8 * itemsize) for k in CPU_KERNELS if itemsize in k.itemsizes]


def compile_all() -> None:
    """Wait until every CPU kernel is stored, or has failed. `describe_cpu` tells which."""
    for itemsize in (8, 4) if cache.is_writable() else ():
        with suppress(Exception):
            if missing := [build for build in _builds(itemsize) if build.stored() is None]:
                missing[0].finish(others=True)


def describe_cpu(itemsize: int, *, compiled: bool = False) -> str:
    """Which path large work takes. Nothing is compiled, unless `compiled` says that a gap is a failure to explain."""
    if settings.kernels is False:
        return _OFF
    try:
        missing = [build for build in _builds(itemsize) if build.stored() is None]
        if missing and compiled:
            missing[0].finish()
        elif missing:
            cache.require_numba()
    except Exception as error:
        return f"not available ({first_line(error)}); array calls run"
    if not missing:
        space = host_space(itemsize)
        failures = [k.failure(space) for k in CPU_KERNELS if itemsize in k.itemsizes and k.loaded(space) is None]
        return f"not loaded ({failures[0]}); array calls run" if failures else f"in use, from {cache.lasting_folder()}"
    if not cache.is_writable():
        return "compiled anew for long work only, since they cannot be stored; set NUMBA_CACHE_DIR to a writable folder"
    return (
        f"{len(missing)} not compiled yet; array calls run until they are. "
        "Large work has them compiled in the background; gpuexpr doctor --compile does it at once"
    )


def describe_cuda_kernels(space: Space) -> str:
    if settings.kernels is False:
        return _OFF
    failures = [f"{kernel.name} {kernel.failure(space)}" for kernel in CUDA_KERNELS if kernel.loaded(space) is None]
    return f"{'; '.join(failures)}; array calls take the place" if failures else "in use, and checked on this card"
