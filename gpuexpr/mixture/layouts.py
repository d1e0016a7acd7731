"""How a batch stores its covariances, so that a model pays only for the numbers that it has.

`FULL` is (starts, K, d, d), `DIAGONAL` is (starts, K, d), and `SHARED` is (starts, 1, d, d). An array shows its layout.
"""

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Array, namespace, space_of

FULL, DIAGONAL, SHARED = "full", "diagonal", "shared"


def layout_of(covariances: Array, k: int) -> str:
    if covariances.ndim == 3:
        return DIAGONAL
    return FULL if covariances.shape[1] == k else SHARED


def feature_count(layout: str, d: int) -> int:
    """How many sums an E-step takes for each component."""
    return {FULL: (d + 1) * (d + 2) // 2, DIAGONAL: 1 + 2 * d, SHARED: 1 + d}[layout]


def variances(covariances: Array) -> Array:
    """(starts, K, d), or (starts, 1, d) if they are shared."""
    return covariances if covariances.ndim == 3 else linalg.diagonal(covariances)


def diagonal_like(values: Array, covariances: Array) -> Array:
    """(..., d) variances with no correlation, ready to be added to these covariances."""
    return values if covariances.ndim == 3 else space_of(values).eye(values.shape[-1]) * values[..., None]


def pooled(shares: Array, values: Array) -> Array:
    """The mean of (starts, K, ...) values over the components, weighted by (starts, K) shares. Their axis is kept."""
    xp, (starts, k, *shape) = namespace(shares), values.shape
    if k == 1:
        return values
    flat = xp.reshape(values, (starts, k, -1))
    return xp.reshape(shares[:, None, :] @ flat, (starts, 1, *shape))


def in_full(covariances: Array, k: int) -> Array:
    """(starts, K, d, d), perhaps as a view."""
    space, d = space_of(covariances), covariances.shape[-1]
    if covariances.ndim == 3:
        return space.eye(d) * covariances[..., None]
    return space.xp.broadcast_to(covariances, (covariances.shape[0], k, d, d))


def reduced(covariances: Array, shares: Array, layout: str) -> Array:
    """What a layout keeps of covariances that are full, or in that layout already."""
    if layout == DIAGONAL:
        return variances(covariances)
    return pooled(shares, covariances) if layout == SHARED else covariances


def per_component(values: Array, layout: str) -> Array:
    """(starts, K) amounts, shaped to multiply covariances. Shared ones get the sum."""
    if layout == SHARED:
        values = namespace(values).sum(values, axis=1, keepdims=True)
    return values[..., None] if layout == DIAGONAL else values[..., None, None]


def spread(amounts: Array, gaps: Array, layout: str) -> Array:
    """The products of (starts, K, d) gaps, times (starts, K) amounts. Shared ones are summed."""
    weighted = gaps * amounts[..., None]
    if layout == DIAGONAL:
        return weighted * gaps
    return (weighted.mT @ gaps)[:, None, ...] if layout == SHARED else weighted[..., :, None] * gaps[..., None, :]
