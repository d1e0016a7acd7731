"""Moderated mixed models: each gene's tests use the posterior of its variances under a law fitted to all genes."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import fetch, row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.linear.design import Design
from gpuexpr.linear.mixed_prior import LOWEST_LOG, MixedPrior, Surface, fit_mixed_prior, point_likelihoods
from gpuexpr.linear.moderation import fit_prior
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.posterior import Posterior
from gpuexpr.linear.profile import Grouped
from gpuexpr.linear.random import RandomDesign
from gpuexpr.linear.reml import Plans, Reduced, at_entries, for_each_kind
from gpuexpr.linear.responses import Responses
from gpuexpr.linear.squares import Solved
from gpuexpr.linear.strata import Grid, Unshareable, make_grid, on_grid

#: Fewer genes than this do not show how their variances are distributed.
FEWEST_GENES = 100
#: The law is fitted to as many genes as make this many values on the grid, within these limits.
_PRIOR_VALUES, _PRIOR_GENES = 400_000, (1000, 8000)
#: A gene with more of its posterior than this at the grid's far edge may lie beyond it.
_AT_EDGE = 0.05
#: With more than this share of such genes, the grid does not suit the table.
_MOST_CUT_SHORT = 0.2
#: A posterior is kept as this many of its points for each variance.
_KEPT_POINTS = 32


class Moderated(NamedTuple):
    posterior: Posterior
    prior_df: float
    #: (genes) whose random variance dwarfs the residual one, so that the posterior may reach beyond the grid.
    cut_short: Host


def moderate_mixed(
    responses: Responses,
    design: Design,
    random: RandomDesign,
    plans: Plans,
    solved: Solved,
    usable: Host,
    trend: bool,
) -> Moderated:
    """`usable` marks the genes whose separate fits have tests. Raises `Unshareable`."""
    if np.count_nonzero(usable) < FEWEST_GENES:
        raise Unshareable(f"fewer than {FEWEST_GENES} genes could be fitted")
    space = responses.space
    grid = make_grid(random, design)
    placed = responses.place(grid)
    rss, df = fetch(solved.rss, solved.n - solved.rank)
    df = np.where(usable, df, 0)
    variance = rss / np.maximum(df, 1)
    # The law is that of variances relative to limma's prior one, which takes up the trend.
    scales = fit_prior(variance, df, responses.plain_means() if trend else None).variance
    cost, least = _block_size(grid, plans, design.basis.shape[1])

    chosen = _representatives(variance / scales, usable, len(grid.places))
    parts = responses.subset(chosen).stack(_surface_block, design, plans, placed, cost=cost, least=least)
    log_volume, squares, chosen_df = fetch(*parts)
    prior = fit_mixed_prior(Surface(log_volume, squares / scales[chosen, None], chosen_df), grid.places)

    arguments = design, plans, placed, responses.place(prior)
    beside = (space.floats(scales),)
    *fields, at_edge = responses.stack(_posterior_block, *arguments, beside=beside, cost=cost, least=least)
    cut_short = to_host(at_edge > _AT_EDGE) & usable
    if cut_short.sum() > _MOST_CUT_SHORT * usable.sum():
        raise Unshareable("the random variances of many genes dwarf their residual one")
    return Moderated(Posterior(*fields), prior.df, cut_short)


def _block_size(grid: Grid, plans: Plans, rank: int) -> tuple[int, int]:
    """The working values per gene, and the fewest genes of a block."""
    n, q = plans.shared.z.shape
    sizes = [len(own) for own in grid.columns]
    n_points, separately = len(grid.places), plans.own is not None
    cost = max(n_points * sizes[-1], q * n) if separately else max(4 * n_points, 8 * q)
    if len(sizes) == 1 and separately:
        cost = max(2 * n_points * q, 2 * (n_points + q) * rank**2, n * rank)
    if len(sizes) > 1:
        # Absorbing the first term leaves scores at each of its ratios, and a matrix too unless the genes share it.
        width = q - sizes[0] if separately else 1
        cost = max(cost, q * q, len(grid.axes[0]) * q * width)
    return cost, int(np.clip(2**20 // cost, 1, 1024))


def _representatives(variance: Host, usable: Host, n_points: int) -> Host:
    """Genes at even steps in order of variance, so that the choice does not depend on the table's order."""
    ranked = np.flatnonzero(usable)[np.argsort(variance[usable], kind="stable")]
    count = min(len(ranked), int(np.clip(_PRIOR_VALUES // n_points, *_PRIOR_GENES)))
    return ranked[((np.arange(count) + 0.5) * len(ranked) / count).astype(int)]


def _surface(reduced: Reduced, grid: Grid) -> Surface:
    """The grid's ratios are to the residual variance of a value with the gene's mean weight."""
    xp = space_of(reduced.rss).xp
    profile, unit = reduced.profile, reduced.mean_weight
    if isinstance(profile, Grouped):
        log_volume, explained = profile.along(grid.axes[0] / unit[:, None])
    else:
        # A `cross` of two axes holds eigenvalues, which only genes without weights of their own have.
        cross = profile.cross if profile.cross.ndim == 2 else profile.cross / unit[:, None, None]
        log_volume, explained = on_grid(cross, profile.scores / xp.sqrt(unit)[:, None], grid)
    squares = reduced.rss[:, None] * xp.maximum(1 - explained, 1e-12)
    return Surface(log_volume + xp.zeros_like(squares), squares, profile.df)


def _surface_block(y: Array, weights: Array | None, basis: Basis, plans: Plans, grid: Grid) -> tuple[Array, ...]:
    return for_each_kind(lambda reduced, _: _surface(reduced, grid), y, weights, basis, plans, reml=True)


def _posterior_block(
    y: Array, weights: Array | None, scales: Array, basis: Basis, plans: Plans, grid: Grid, prior: MixedPrior
) -> tuple[Array, ...]:
    def step(reduced: Reduced, rows: Array | None) -> tuple[Array, ...]:
        own_scales = scales if rows is None else space_of(scales).xp.take(scales, rows)
        return _posterior(reduced, own_scales, grid, prior)

    return for_each_kind(step, y, weights, basis, plans, reml=True)


def _posterior(reduced: Reduced, scales: Array, grid: Grid, prior: MixedPrior) -> tuple[Array, ...]:
    """The fields of `Posterior`, and then its share at the grid's edge."""
    space = space_of(scales)
    xp = space.xp
    surface = _surface(reduced, grid)
    surface = surface._replace(squares=surface.squares / scales[:, None])
    log_shares = prior.log_shares + point_likelihoods(surface, prior.variance, prior.df)
    shares = xp.exp(xp.maximum(log_shares - xp.max(log_shares, axis=1, keepdims=True), LOWEST_LOG))
    shares /= xp.sum(shares, axis=1, keepdims=True)
    is_edge = xp.any(grid.places == xp.max(grid.places), axis=1)
    at_edge = shares @ space.floats(is_edge)

    df = surface.df + prior.df
    variances = (prior.df * prior.variance + surface.squares) / df[:, None]
    ratios = grid.to_ratios @ xp.expm1(grid.log_squares).T
    # Mean squares are averaged as logs, since their posterior has a long upper tail.
    central_ratios = xp.maximum(xp.expm1(shares @ grid.log_squares) @ grid.to_ratios.T, 0.0)
    central_variance = xp.exp(row_dots(shares, xp.log(variances)))

    n_kept = _KEPT_POINTS * len(grid.axes)
    if shares.shape[1] > n_kept:
        points, shares = _thinned(shares, n_kept)
        variances = xp.take_along_axis(variances, points, axis=1)
        ratios = xp.take(ratios.T, xp.reshape(points, (-1,)), axis=0)
        ratios = xp.reshape(ratios, (*points.shape, -1)).mT

    unit = reduced.mean_weight[:, None]
    variance = central_variance * scales
    coordinates, covariance, slopes, _ = at_entries(reduced, central_ratios / unit, space.eye(len(grid.axes)), variance)
    relative = variances / central_variance[:, None]
    offsets = (ratios - central_ratios[..., None]) / unit[..., None]
    return (*Posterior(coordinates, covariance, slopes, variance, df, shares, relative, offsets), at_edge)


def _thinned(shares: Array, n_kept: int) -> tuple[Array, Array]:
    """(genes, N) points at even steps through the roots of the shares, which favours the tails, and their weights."""
    space = space_of(shares)
    xp = space.xp
    n_genes, n_points = shares.shape
    roots = xp.sqrt(shares)
    running = xp.cumulative_sum(roots / xp.sum(roots, axis=1, keepdims=True), axis=1)
    running = xp.where(xp.isnan(running), 1.0, running)
    steps = space.floats((np.arange(n_kept) + 0.5) / n_kept)
    # Each gene is given its own stretch of one increasing sequence, so that one search serves all.
    genes = space.arange(n_genes)[:, None]
    starts = 2 * space.floats(genes)
    found = xp.searchsorted(xp.reshape(starts + running, (-1,)), xp.reshape(starts + steps, (-1,)))
    points = xp.reshape(found, (n_genes, n_kept)) - genes * n_points
    weights = xp.take_along_axis(roots, points, axis=1)
    return points, weights / xp.sum(weights, axis=1, keepdims=True)
