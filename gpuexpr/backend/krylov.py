"""A few eigenpairs of a large symmetric operator, by randomized block Krylov iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.draws import generator
from gpuexpr.backend.ops import column_sums
from gpuexpr.backend.space import Array, Space, namespace, to_host

_OVERSAMPLING = 8
_STEPS_PER_CHECK = 3
_BLOCKS_BEFORE_RESTART = 16
_BLOCKS_AFTER_RESTART = 4


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array
    converged: bool
    #: The smallest Ritz value: the lowest eigenvalue is this or less.
    lowest: float


def krylov_eigh(
    apply: Callable[[Array], Array], size: int, count: int, space: Space, *, seed: int, max_steps: int = 300
) -> Eigenpairs:
    """The `count` largest eigenpairs of the operator ``v -> apply(v)``, on (size, k) blocks.

    It stops once each residual is a small share of its own eigenvalue, so the accuracy does not
    depend on how fast the spectrum decays.
    """
    xp, wide = space.xp, space.wide
    width = min(size, count + _OVERSAMPLING)
    rng = generator(seed)
    basis, images = wide.zeros(size, 0), wide.zeros(size, 0)
    block = wide.floats(rng.standard_normal((size, width)))
    noise = 100 * space.eps
    tolerance = max(1e-9, noise)
    for step in range(1, max_steps + 1):
        block = _orthonormal(block[:, : min(width, size - basis.shape[1])], basis)
        image = wide.floats(apply(space.floats(block)))
        basis, images = xp.concat([basis, block], axis=1), xp.concat([images, image], axis=1)
        block = image
        complete = basis.shape[1] == size
        if step % _STEPS_PER_CHECK and not complete and step < max_steps:
            continue
        projected = basis.T @ images
        values, rotation = linalg.eigh((projected + projected.T) / 2)
        vectors = basis @ rotation[:, :width]
        residuals = images @ rotation[:, :width] - vectors * values[:width]
        norms = xp.sqrt(column_sums(residuals * residuals))
        # One read from the device for both.
        report = to_host(xp.concat([norms[:count], values]))
        errors, ritz = report[:count], report[count:]
        allowed = tolerance * abs(ritz[:count]) + noise * abs(ritz).max()
        converged = complete or bool(np.all(errors <= allowed))
        if converged:
            break
        if basis.shape[1] >= _BLOCKS_BEFORE_RESTART * width:
            kept = rotation[:, : _BLOCKS_AFTER_RESTART * width]
            basis, images = basis @ kept, images @ kept
            block = residuals
    return Eigenpairs(values[:count], vectors[:, :count], converged, float(ritz[-1]))


def _orthonormal(block: Array, basis: Array) -> Array:
    """Repeated, because a block that the basis nearly spans leaves only rounding error behind."""
    for _ in range(3 if basis.shape[1] else 1):
        block = namespace(block).linalg.qr(block - basis @ (basis.T @ block))[0]
    return block
