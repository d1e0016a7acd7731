"""Factorising many small matrices, where LAPACK takes longer to call than to run. `linalg` holds the definitions."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded
from gpuexpr.backend.space import Array, Host, host_space, namespace

#: Jacobi's rotations beat LAPACK only on small matrices, and the whitening while its room stays in the cache.
LARGEST, LARGEST_WHITENED = 12, 64
_SECONDS_SAVED_PER_MATRIX = 3e-6
_fused = ContextVar("fused", default=False)

WHITEN = CpuKernel("small.whiten", "f3 d f2 f3 f1 f3 f3", itemsizes=(8,))
DIAGONALISE = CpuKernel("small.diagonalise", "f3 d f2 f3 f3 f3", itemsizes=(8,))


def kernel_pays(size: int, matrices: float, *, paid: bool) -> bool:
    saving = _SECONDS_SAVED_PER_MATRIX * matrices / 2
    kernels = (WHITEN, DIAGONALISE) if size <= LARGEST else (WHITEN,)
    return size <= LARGEST_WHITENED and all(kernel.pays(host_space(), saving, paid=paid) for kernel in kernels)


@contextmanager
def fusing(fused: bool) -> Iterator[None]:
    """Whether the functions below use kernels, within a block and on this thread."""
    token = _fused.set(fused)
    try:
        yield
    finally:
        _fused.reset(token)


def _loaded(kernel: CpuKernel, matrices: Array) -> Loaded | None:
    suits = _fused.get() and isinstance(matrices, np.ndarray) and matrices.dtype == np.float64
    # Large matrices gain only if they fill some of the lanes.
    suits = suits and (matrices.shape[-1] <= LARGEST or (kernel is WHITEN and matrices[..., 0, 0].size >= 6))
    return kernel.loaded(host_space()) if suits else None


def _across_lanes(matrices: Host) -> Host:
    return np.ascontiguousarray(matrices.reshape(-1, *matrices.shape[-2:]).transpose(1, 2, 0))


def _stacked(across: Host, like: Host) -> Host:
    return np.ascontiguousarray(across.transpose(2, 0, 1)).reshape(like.shape)


def whitener(matrices: Array) -> tuple[Array, Array, Array]:
    if (kernel := _loaded(WHITEN, matrices)) is None:
        return linalg.whitener(matrices)
    across, batch = _across_lanes(matrices), matrices.shape[:-2]
    pivots, inverses, valid = np.empty(across.shape[1:]), np.zeros(across.shape), np.empty(across.shape[2])
    kernel(across, linalg.pivot_floor(matrices), pivots, inverses, valid, *kernel.lanes(2, *across.shape[:2]))
    return _stacked(inverses, matrices), 2 * np.log(pivots).sum(axis=0).reshape(batch), valid.reshape(batch) > 0


def log_determinants(matrices: Array) -> tuple[Array, Array]:
    """With the mask of those that are positive definite."""
    if _loaded(WHITEN, matrices) is not None:
        return whitener(matrices)[1:]
    xp, (factors, valid) = namespace(matrices), linalg.cholesky(matrices)
    return 2 * xp.sum(xp.log(linalg.diagonal(factors)), axis=-1), valid


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The vectors' signs are arbitrary."""
    if (kernel := _loaded(DIAGONALISE, matrices)) is None:
        return linalg.eigh(matrices)
    across = _across_lanes(matrices)
    values, vectors = np.empty(across.shape[1:]), np.empty(across.shape)
    kernel(across, host_space().eps, values, vectors, *kernel.lanes(2, *across.shape[:2]))
    return values.T.reshape(matrices.shape[:-1]), _stacked(vectors, matrices)
