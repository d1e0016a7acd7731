"""Factorising many small matrices, where LAPACK takes longer to call than to run. `linalg` holds the definitions."""

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import Array, Host, host_space, namespace, space_of

#: Jacobi's rotations beat LAPACK only on small matrices, and the whitening while its buffer stays in the cache.
LARGEST, LARGEST_WHITENED = 12, 64
_SAVED_PER_MATRIX = 1.5e-6

whitener = Primitive(linalg.whitener)
#: The vectors' signs are arbitrary.
eigh = Primitive(linalg.eigh)


def log_determinants(matrices: Array) -> tuple[Array, Array]:
    """With the mask of those that are positive definite."""
    if whitener.has_kernel(space_of(matrices), matrices.shape[-1]) and not _are_too_few(matrices):
        return whitener(matrices)[1:]
    xp, (factors, valid) = namespace(matrices), linalg.cholesky(matrices)
    return 2 * xp.sum(xp.log(linalg.diagonal(factors)), axis=-1), valid


def _are_too_few(matrices: Host) -> bool:
    """Large matrices gain only if they fill some of the lanes."""
    return matrices.shape[-1] > LARGEST and matrices[..., 0, 0].size < 6


def _across_lanes(matrices: Host) -> Host:
    return np.ascontiguousarray(matrices.reshape(-1, *matrices.shape[-2:]).transpose(1, 2, 0))


def _stacked(across: Host, like: Host) -> Host:
    return np.ascontiguousarray(across.transpose(2, 0, 1)).reshape(like.shape)


@whitener.on_cpu(CpuKernel("small.whiten", (8,)), saves=_SAVED_PER_MATRIX, widest=LARGEST_WHITENED, follows=True)
def _whiten(kernel: Loaded, matrices: Host) -> tuple[Host, Host, Host]:
    if _are_too_few(matrices):
        return linalg.whitener(matrices)
    across, batch = _across_lanes(matrices), matrices.shape[:-2]
    pivots, inverses, valid = np.empty(across.shape[1:]), np.zeros(across.shape), np.empty(across.shape[2])
    kernel(across, linalg.pivot_floor(matrices), pivots, inverses, valid, *kernel.lanes(2, *across.shape[:2]))
    return _stacked(inverses, matrices), 2 * np.log(pivots).sum(axis=0).reshape(batch), valid.reshape(batch) > 0


@eigh.on_cpu(CpuKernel("small.diagonalise", (8,)), saves=_SAVED_PER_MATRIX, widest=LARGEST, follows=True)
def _diagonalise(kernel: Loaded, matrices: Host) -> tuple[Host, Host]:
    across = _across_lanes(matrices)
    values, vectors = np.empty(across.shape[1:]), np.empty(across.shape)
    kernel(across, host_space().eps, values, vectors, *kernel.lanes(2, *across.shape[:2]))
    return values.T.reshape(matrices.shape[:-1]), _stacked(vectors, matrices)
