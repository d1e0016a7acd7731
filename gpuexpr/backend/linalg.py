"""Batched linear algebra that reports failure in masks.

NumPy and PyTorch raise for a whole batch when one member is singular; CuPy returns garbage without a word.
These functions behave alike on all, and always return finite numbers.
"""

from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np

from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.backend.tensors import is_tensor
from gpuexpr.backend.threads import threaded_blas

#: From this size LAPACK gets its threads back; its last digits may then vary with their number.
_LARGE = 1024
#: CuPy's batched `eigh` overflows its workspace near two million matrices.
_EIGH_BATCH = 2**18
#: Up to this share of a large matrix's eigenpairs, finding them alone is faster than finding all.
_FEW_PAIRS = 1 / 8


def diagonal(matrices: Array) -> Array:
    return namespace(matrices).linalg.diagonal(matrices)


def trace(matrices: Array) -> Array:
    return namespace(matrices).sum(diagonal(matrices), axis=-1)


def matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def compose(vectors: Array, values: Array) -> Array:
    """``V diag(values) V'``."""
    return (vectors * values[..., None, :]) @ vectors.mT


def pivot_floor(array: Array) -> float:
    """The share of a diagonal entry below which what is left of it counts as rounding error."""
    return max(1e-13, 100 * space_of(array).eps)


def _or_identity(matrices: Array, valid: Array) -> Array:
    space = space_of(matrices)
    return space.xp.where(valid[..., None, None], matrices, space.eye(matrices.shape[-1]))


def _finite(matrices: Array) -> Array:
    xp = namespace(matrices)
    return xp.all(xp.isfinite(matrices), axis=(-2, -1))


def _unchecked_cholesky(matrices: Array) -> Array:
    xp = namespace(matrices)
    if is_tensor(matrices):
        # PyTorch's plain form raises an error of its own, even for NaN, and waits for the device to do so.
        factors, failures = xp.linalg.cholesky_ex(matrices)
        return xp.where(failures[..., None, None] == 0, factors, 0.0)
    try:
        return xp.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return skipping_cholesky(matrices)[0]


def cholesky(matrices: Array) -> tuple[Array, Array]:
    """Lower factors of (..., d, d) matrices, and which are safely positive definite.

    An invalid member gets the identity.
    """
    xp = namespace(matrices)
    factors = _unchecked_cholesky(matrices)
    scale, pivots = diagonal(matrices), diagonal(factors)
    # A failed factorisation on the GPU leaves a row whose squares miss the diagonal entry.
    sound = xp.abs(row_dots(factors, factors) - scale) <= space_of(matrices).eps ** 0.5 * scale
    valid = xp.all(sound & (pivots > 0) & (pivots * pivots > pivot_floor(matrices) * scale), axis=-1)
    return _or_identity(factors, valid), valid


def skipping_cholesky(matrices: Array, scale: Array | None = None) -> tuple[Array, Array]:
    """Factors of semi-definite matrices, and which columns are independent of those before them.

    A dependent column is left zero. Pivots are judged against `scale`, by default the diagonal.
    """
    space = space_of(matrices)
    xp = space.xp
    floors = pivot_floor(matrices) * (diagonal(matrices) if scale is None else scale)
    factors = space.zeros(*matrices.shape)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j] - matvec(factors[..., j:, :j], factors[..., j, :j])
        kept = (column[..., 0] > floors[..., j]) & (column[..., 0] > 0)
        factors[..., j:, j] = xp.where(kept[..., None], column / xp.sqrt(column[..., :1]), 0.0)
    return factors, diagonal(factors) > 0


def invert_lower(factors: Array) -> Array:
    """Inverses of lower triangles. A skipped column's row and column stay zero."""
    space = space_of(factors)
    xp = space.xp
    pivots = diagonal(factors)
    reciprocals = xp.where(pivots > 0, 1 / pivots, 0.0)
    inverse = space.eye(factors.shape[-1]) * reciprocals[..., None]
    for j in range(1, factors.shape[-1]):
        row = (factors[..., j : j + 1, :j] @ inverse[..., :j, :j])[..., 0, :]
        inverse[..., j, :j] = -row * reciprocals[..., j : j + 1]
    return inverse


def whitener(matrices: Array) -> tuple[Array, Array, Array]:
    """`W` with ``W A W' = I``, the log-determinants of `A`, and the validity mask."""
    xp = namespace(matrices)
    factors, valid = cholesky(matrices)
    log_determinants = 2 * xp.sum(xp.log(diagonal(factors)), axis=-1)
    return xp.linalg.inv(factors), log_determinants, valid


def invert_regular(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants of matrices whose eigenvalues are known to be positive."""
    xp = namespace(matrices)
    return xp.linalg.inv(matrices), xp.linalg.slogdet(matrices)[1]


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Decreasing eigenvalues and the eigenvectors, in columns. A non-finite member gets NaN values."""
    xp = namespace(matrices)
    if matrices.ndim == 3 and matrices.shape[0] > _EIGH_BATCH:
        half = matrices.shape[0] // 2
        first, second = eigh(matrices[:half, ...]), eigh(matrices[half:, ...])
        return xp.concat([first[0], second[0]]), xp.concat([first[1], second[1]])
    finite = _finite(matrices)
    with _threads_for(matrices):
        values, vectors = xp.linalg.eigh(_or_identity(matrices, finite))
    return xp.where(finite[..., None], xp.flip(values, axis=-1), xp.nan), xp.flip(vectors, axis=-1)


def eigenvalues(matrix: Array) -> Array:
    """Of one finite symmetric matrix, in increasing order."""
    with _threads_for(matrix):
        return namespace(matrix).linalg.eigvalsh(matrix)


def leading_eigh(matrix: Array, count: int) -> tuple[Array, Array]:
    """The first `count` pairs of `eigh`, for one matrix and as exactly."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray) and size >= _LARGE and 0 < count <= _FEW_PAIRS * size and _finite(matrix):
        # LAPACK may fail on a part of the spectrum, or return too few pairs, where many eigenvalues tie.
        with suppress(np.linalg.LinAlgError):
            values, vectors = _lapack_subset(matrix, count)
            if len(values) == count:
                return values[::-1], vectors[:, ::-1]
    values, vectors = eigh(matrix)
    return values[:count], vectors[:, :count]


def _lapack_subset(matrix: Host, count: int) -> tuple[Host, Host]:
    import scipy.linalg
    from threadpoolctl import threadpool_limits

    size = len(matrix)
    # SciPy has a BLAS of its own, which may have been loaded since `threaded_blas` looked for them.
    with threadpool_limits(thread_count(), user_api="blas"):
        values, vectors = scipy.linalg.eigh(matrix.T, subset_by_index=(size - count, size - 1), check_finite=False)
    return values, vectors


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Thin ``U, s, V`` of one matrix, with V in columns."""
    with _threads_for(matrix):
        left, values, right = namespace(matrix).linalg.svd(matrix, full_matrices=False)
    return left, values, right.T


def upper_triangle(matrix: Array) -> Array:
    """R of ``matrix = QR``, in float64."""
    matrix = space_of(matrix).wide.floats(matrix)
    if isinstance(matrix, np.ndarray):
        with _threads_for(matrix):
            return np.linalg.qr(matrix, mode="r")
    return namespace(matrix).linalg.qr(matrix)[1]


def _threads_for(matrices: Array) -> AbstractContextManager[None]:
    return threaded_blas() if min(matrices.shape[-2:]) >= _LARGE else nullcontext()
