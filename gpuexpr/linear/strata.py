"""A grid over the ratios of a mixed model's random variances to its residual one, and each gene's likelihood on it."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.linear.design import Design
from gpuexpr.linear.hypotheses import nested_basis
from gpuexpr.linear.random import RandomDesign

#: The grid is even in the log of a term's mean square over the residual one, from 0 upwards.
#: These are its end and its widest step, for one, two and three variances.
_ENDS, _STEPS = (14.0, 10.0, 10.0), (0.2, 0.4, 0.65)
_MOST_POINTS = 5000


class Unshareable(Exception):
    """Why a model's variances cannot be shared between genes, as a clause."""


class RatioGrid(NamedTuple):
    """M points for K variances. Terms come in order of decreasing size, and the last varies fastest."""

    #: For each term, its columns of Z and the ratios along its axis.
    columns: tuple[Array, ...]
    axes: tuple[Array, ...]
    #: (M, K) each point's place on the axes, on that log scale.
    places: Array
    #: (M, K) the logs of the terms' expected mean squares, in units of the residual variance.
    log_squares: Array
    #: (K, K) takes those mean squares, less 1, to the ratios in the order of the model's entries.
    to_ratios: Array


def make_grid(random: RandomDesign, design: Design) -> RatioGrid:
    """On the host. Steps are no wider than a gene's likelihood, so that a sum over the grid is its integral."""
    if not random.diagonal.all():
        raise Unshareable("the model has correlated random effects; with || in place of | they would be")
    if len(random.components) > len(_STEPS):
        raise Unshareable(f"the model has more than {len(_STEPS)} random variances")
    order = sorted(range(len(random.components)), key=lambda k: -random.components[k].columns.size)
    columns = [random.components[k].columns.ravel() for k in order]
    expectations, dfs = _expected_squares([random.z[:, own] for own in columns], design.basis)
    residual_df = max(len(random.z) - design.basis.shape[1] - dfs.sum(), 1)
    end, widest_step = _ENDS[len(order) - 1], _STEPS[len(order) - 1]
    log_f_deviations = np.sqrt(2 / dfs + 2 / residual_df)
    steps = np.minimum(1.3 * log_f_deviations, widest_step)
    places = [np.linspace(0, end, int(np.ceil(end / step)) + 1) for step in steps]
    if np.prod([len(own) for own in places]) > _MOST_POINTS:
        raise Unshareable("the random terms have too many levels for that; each gene's own samples say enough")
    axes = [np.expm1(own) / size for own, size in zip(places, np.diag(expectations), strict=True)]
    log_squares = np.log1p(_all_combinations(axes) @ expectations.T)
    to_ratios = np.linalg.inv(expectations)[np.argsort(order)]
    return RatioGrid(tuple(columns), tuple(axes), _all_combinations(places), log_squares, to_ratios)


def _all_combinations(axes: list[Host]) -> Host:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _expected_squares(blocks: list[Host], fixed: Host) -> tuple[Host, Host]:
    """What each variance adds to each term's mean square, and the terms' df, with the coarsest term fitted first."""
    expectations, dfs = np.zeros((len(blocks), len(blocks))), np.zeros(len(blocks))
    fitted = fixed
    for k in reversed(range(len(blocks))):
        fitted, first = nested_basis(fitted, blocks[k])
        stratum = fitted[:, first:]
        if not stratum.shape[1]:
            raise Unshareable("one random term lies wholly within the others")
        dfs[k] = stratum.shape[1]
        expectations[k] = [np.sum((stratum.T @ block) ** 2) / dfs[k] for block in blocks]
    return expectations, dfs


def on_grid(cross: Array, scores: Array, grid: RatioGrid) -> tuple[Array, Array]:
    """(genes or 1, M) ``log det(I + S G)``, and (genes, M) the sum of squares ``u'G (I + S G)^-1 u`` that G explains.

    `cross` is S as in `profile`: (genes or 1, q, q), or its eigenvalues (1, q) if `scores` are rotated to match.
    """
    xp = namespace(scores)
    if cross.ndim == 2:
        return _along_axis(cross, scores, grid.axes[0])[:2]
    order = xp.concat(list(grid.columns))
    cross = xp.take(xp.take(cross, order, axis=1), order, axis=2)
    scores = xp.take(scores, order, axis=1)
    log_volume, explained = _absorb(cross, scores, [own.shape[0] for own in grid.columns], grid.axes)
    return xp.reshape(log_volume, (log_volume.shape[0], -1)), xp.reshape(explained, (explained.shape[0], -1))


def _along_axis(values: Array, rotated: Array, ratios: Array) -> tuple[Array, Array, Array]:
    """One term at each of its L ratios: (..., L) log-determinants and explained squares, and (..., L, q) gains."""
    xp = namespace(values)
    growth = 1 + ratios[:, None] * xp.maximum(values, 0.0)[..., None, :]
    gains = ratios[:, None] / growth
    return xp.sum(xp.log(growth), axis=-1), linalg.matvec(gains, rotated * rotated), gains


def _absorb(cross: Array, scores: Array, sizes: list[int], axes: tuple[Array, ...]) -> tuple[Array, Array]:
    """Block elimination: one eigendecomposition serves the first term's whole axis, and leaves a smaller problem."""
    xp, size = namespace(cross), sizes[0]
    values, vectors = linalg.eigh(xp.reshape(cross[..., :size, :size], (-1, size, size)))
    values = xp.reshape(values, (*cross.shape[:-2], size))
    vectors = xp.reshape(vectors, (*cross.shape[:-2], size, size))
    rotated = linalg.matvec(vectors.mT, scores[..., :size])
    log_volume, explained, gains = _along_axis(values, rotated, axes[0])
    if len(sizes) == 1:
        return log_volume, explained

    # What is left of the later terms gains an axis, for the first term's ratios.
    links = cross[..., size:, :size] @ vectors
    each_links = xp.expand_dims(links, axis=-3)
    left_cross = xp.expand_dims(cross[..., size:, size:], axis=-3) - (each_links * gains[..., None, :]) @ each_links.mT
    left_scores = xp.expand_dims(scores[..., size:], axis=-2) - (gains * rotated[..., None, :]) @ links.mT
    later_volume, later_explained = _absorb(left_cross, left_scores, sizes[1:], axes[1:])
    later_axes = (1,) * (len(sizes) - 1)
    return (
        later_volume + xp.reshape(log_volume, (*log_volume.shape, *later_axes)),
        later_explained + xp.reshape(explained, (*explained.shape, *later_axes)),
    )
