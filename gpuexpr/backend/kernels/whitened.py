"""A softmax of quadratic forms taken about their own centres, which never cancel, and the sums that go with it."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed, row_weights
from gpuexpr.backend.kernels.softmax import exponentiate, lowest_exponent
from gpuexpr.backend.ops import contiguous, long_product
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of

#: Beyond this many dimensions the matrix products are most of the work, and BLAS does them better.
MOST_DIMENSIONS = 24
_SECONDS_SAVED_PER_GAP = 1e-8

CPU = CpuKernel("whitened.whitened_softmax", "f2 f1 f2 f3 f4 d d4 d2 f2 f2 f2 f2 f4 f2")


class Densities(NamedTuple):
    """(starts, K) forms ``peaks - |whitening (x - means)|^2 / 2``. Each whitening is a lower triangle."""

    peaks: Array
    means: Array
    whitening: Array


def log_terms(block: Array, model: Densities) -> tuple[Array, Array]:
    """(starts, K, rows) values of the forms, and the (starts, K, d, rows) gaps to the means."""
    gaps = contiguous(block.T) - model.means[..., None]
    white = model.whitening @ gaps
    white *= white
    terms = namespace(block).sum(white, axis=-2)
    terms *= -0.5
    terms += model.peaks[..., None]
    return terms, gaps


def sums_about(gaps: Array, posteriors: Array) -> tuple[Array, Array, Array]:
    """Weighted counts, and sums of the (starts, K, d, rows) gaps and of their products."""
    xp = namespace(gaps)
    weighted = gaps * posteriors[..., None, :]
    return xp.sum(posteriors, axis=-1), xp.sum(weighted, axis=-1), weighted @ gaps.mT


def split_products(products: Host) -> tuple[Host, Host, Host]:
    """What `sums_about` gives, from a kernel's sums of the products of (gaps, 1)."""
    return products[..., -1, -1], products[..., -1, :-1], products[..., :-1, :-1]


def kernel_pays(space: Space, dimension: int, terms: float, *, paid: bool) -> bool:
    """For work that evaluates about `terms` forms in all."""
    return dimension <= MOST_DIMENSIONS and CPU.pays(space, _SECONDS_SAVED_PER_GAP * dimension * terms, paid=paid)


def whitened_sums(block: Array, weights: Array | None, model: Densities, fused: bool) -> tuple[Array, ...]:
    """`sums_about` under the softmax, and per start the weighted sum of ``log(sum of exponentials)``."""
    if fused and (kernel := CPU.loaded(space_of(block))) is not None:
        products, logs, _ = _on_cpu(kernel, block, weights, model, adding=True)
        return *split_products(products), logs[:, 0]
    terms, gaps = log_terms(block, model)
    shares, totals, logs = exponentiate(terms)
    weights = space_of(block).ones(block.shape[0]) if weights is None else weights
    shares *= (weights / totals)[:, None, :]
    return *sums_about(gaps, shares), long_product(logs, weights)


def doubt(block: Array, weights: Array | None, model: Densities, fused: bool) -> Array:
    """(starts) weighted sums of minus the log of each row's largest share."""
    if fused and (kernel := CPU.loaded(space_of(block))) is not None:
        _, logs, _ = _on_cpu(kernel, block, weights, model)
        return logs[:, 1]
    # The largest scaled term is 1, so its share is one over the total.
    logs = namespace(block).log(exponentiate(log_terms(block, model)[0])[1])
    return long_product(logs, space_of(block).ones(block.shape[0]) if weights is None else weights)


def shares(block: Array, model: Densities, fused: bool = False) -> Array:
    """The (rows, K) softmax, for a single start."""
    if fused and (kernel := CPU.loaded(space_of(block))) is not None:
        _, _, kept_shares = _on_cpu(kernel, block, None, model, keeping=True)
        return kept_shares.T
    scaled, totals, _ = exponentiate(log_terms(block, model)[0])
    return (scaled[0, ...] / totals).T


def _on_cpu(
    kernel: Loaded, block: Host, weights: Host | None, model: Densities, *, adding: bool = False, keeping: bool = False
) -> tuple[Host, Host, Host]:
    """Sums of products if `adding`, two sums of logs per start, and the (K, rows) shares if `keeping`."""
    starts, k, d = model.means.shape
    # The kernel skips an output that is empty.
    products = np.zeros((starts if adding else 0, k, d + 1, d + 1))
    logs = np.zeros((starts, 2))
    kept_shares = np.empty((k if keeping else 0, len(block)), block.dtype)
    outputs = products, logs, kept_shares
    room = kernel.lanes(d), kernel.lanes(d), kernel.lanes(k), kernel.tallies(k, d + 1, d + 1), kernel.tallies(2)
    kernel(packed(block.T), row_weights(weights, block), *map(packed, model), lowest_exponent(block), *outputs, *room)
    return outputs
