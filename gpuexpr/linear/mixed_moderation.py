"""Moderated mixed models: each gene's tests use the posterior of its variances under a prior fitted to all genes."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import take_each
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
from gpuexpr.linear.strata import RatioGrid, Unshareable, make_grid, on_grid

#: Fewer genes than this do not show how their variances are distributed.
FEWEST_GENES = 100
#: The prior is fitted to as many genes as make this many values on the grid, within these limits.
_PRIOR_VALUES, _PRIOR_GENES = 400_000, (1000, 8000)
#: A gene with more of its posterior than this at the grid's far edge may lie beyond it.
_AT_EDGE = 0.05
#: With more than this share of such genes, the grid does not suit the table.
_MOST_CUT_SHORT = 0.2
#: A posterior is kept as this many of its points for each variance.
_KEPT_POINTS = 32
#: Where the residual is more precise, as in strong genes under voom, the same donors make a larger ratio. So genes are
#: banded by their mean weight, with a prior for each band: one for each step in its log2, of at least so many genes.
#: These held tests between 6 to 60 donors at their level, in weak and strong genes of simulated counts.
_BAND_WIDTH, _BAND_GENES = 0.5, 250


class SharedVariances(NamedTuple):
    """What all the genes say of any one's variances."""

    grid: RatioGrid
    #: With a leading axis for the bands, which `edges` divide.
    prior: MixedPrior
    edges: Host
    #: (genes) the prior is that of variances relative to these: limma's prior ones, which take up the trend.
    scales: Host

    @property
    def df(self) -> float:
        return float(np.median(self.prior.df))

    def of_genes(self, index: Host) -> "SharedVariances":
        return self._replace(scales=self.scales[index])


class Moderated(NamedTuple):
    posterior: Posterior
    shared: SharedVariances
    #: (genes) whose random variance dwarfs the residual one, so that the posterior may reach beyond the grid.
    cut_short: Host


def moderate_mixed(
    responses: Responses,
    design: Design,
    random: RandomDesign,
    plans: Plans,
    solved: Solved,
    usable: Host,
    has_zeros: Host,
    trend: bool,
) -> Moderated:
    """`usable` marks the genes whose separate fits have tests. Raises `Unshareable`.

    The prior is learnt without the genes that `has_zeros` marks, whose variances seem too small, if enough are left.
    """
    if np.count_nonzero(usable) < FEWEST_GENES:
        raise Unshareable(f"fewer than {FEWEST_GENES} genes could be fitted")
    telling = usable & ~has_zeros if np.count_nonzero(usable & ~has_zeros) >= FEWEST_GENES else usable
    grid = make_grid(random, design)
    rss, df = fetch(solved.rss, solved.n - solved.rank)
    df = np.where(telling, df, 0)
    variance = rss / np.maximum(df, 1)
    scales = fit_prior(variance, df, responses.plain_means() if trend else None).variance
    cost, least = _block_size(grid, plans, design.basis.shape[1])

    chosen = _representatives(variance / scales, telling, len(grid.places))
    parts = responses.subset(chosen).stack(_surface_block, design, plans, responses.place(grid), cost=cost, least=least)
    log_volume, squares, chosen_df, mean_weights = fetch(*parts)
    surface, edges = Surface(log_volume, squares / scales[chosen, None], chosen_df), _band_edges(mean_weights)
    bands = np.searchsorted(edges, mean_weights)
    priors = [fit_mixed_prior(take_each(surface, np.flatnonzero(bands == b)), grid.places) for b in range(len(edges))]
    prior = MixedPrior._make(np.stack(values) for values in zip(*priors, strict=True))
    moderated = posteriors(responses, design, plans, SharedVariances(grid, prior, edges, scales), usable)
    if moderated.cut_short.sum() > _MOST_CUT_SHORT * usable.sum():
        raise Unshareable("the random variances of many genes dwarf their residual one")
    return moderated


def posteriors(responses: Responses, design: Design, plans: Plans, shared: SharedVariances, usable: Host) -> Moderated:
    """Each gene's, under a prior that has been learnt."""
    cost, least = _block_size(shared.grid, plans, design.basis.shape[1])
    grid, prior, edges, scales = responses.place(shared)
    *fields, at_edge = responses.stack(
        _posterior_block, design, plans, grid, prior, edges, beside=(scales,), cost=cost, least=least
    )
    return Moderated(Posterior(*fields), shared, to_host(at_edge > _AT_EDGE) & usable)


def _band_edges(mean_weights: Host) -> Host:
    """The upper limits of bands of about as many genes each. The last is infinite."""
    ranked = np.sort(mean_weights)
    spread = np.ptp(np.log2(np.quantile(ranked, [0.05, 0.95])))
    count = max(min(int(spread / _BAND_WIDTH), len(ranked) // _BAND_GENES), 1)
    # A band ends only at a clear gap, so that genes of one weight stay together whatever the rounding.
    gaps = np.flatnonzero(ranked[1:] > ranked[:-1] * (1 + 1e-9)) + 1
    edges, start = [], 0
    for aim in np.arange(1, count) * len(ranked) // count:
        later = gaps[(gaps >= np.maximum(aim, start + _BAND_GENES // 2)) & (gaps <= len(ranked) - _BAND_GENES // 2)]
        if later.size:
            start = later[0]
            edges.append((ranked[start - 1] + ranked[start]) / 2)
    return np.array([*edges, np.inf])


def _block_size(grid: RatioGrid, plans: Plans, rank: int) -> tuple[int, int]:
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


def _surface(reduced: Reduced, grid: RatioGrid) -> Surface:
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


def _surface_block(y: Array, weights: Array | None, basis: Basis, plans: Plans, grid: RatioGrid) -> tuple[Array, ...]:
    """The fields of `Surface`, and the genes' mean weights."""

    def step(reduced: Reduced, _: Array | None) -> tuple[Array, ...]:
        return (*_surface(reduced, grid), reduced.mean_weight + space_of(reduced.rss).xp.zeros_like(reduced.rss))

    return for_each_kind(step, y, weights, basis, plans, reml=True)


def _posterior_block(
    y: Array,
    weights: Array | None,
    scales: Array,
    basis: Basis,
    plans: Plans,
    grid: RatioGrid,
    prior: MixedPrior,
    edges: Array,
) -> tuple[Array, ...]:
    def step(reduced: Reduced, rows: Array | None) -> tuple[Array, ...]:
        xp = space_of(scales).xp
        own_scales = scales if rows is None else xp.take(scales, rows)
        own_prior = prior if edges.shape[0] == 1 else take_each(prior, xp.searchsorted(edges[:-1], reduced.mean_weight))
        return _posterior(reduced, own_scales, grid, own_prior)

    return for_each_kind(step, y, weights, basis, plans, reml=True)


def _posterior(reduced: Reduced, scales: Array, grid: RatioGrid, prior: MixedPrior) -> tuple[Array, ...]:
    """The fields of `Posterior`, and then its share at the grid's edge. The `prior` is for each gene, or for all."""
    space = space_of(scales)
    xp = space.xp
    surface = _surface(reduced, grid)
    surface = surface._replace(squares=surface.squares / scales[:, None])
    log_shares = prior.log_shares + point_likelihoods(surface, prior.variance, prior.df[:, None])
    shares = xp.exp(xp.maximum(log_shares - xp.max(log_shares, axis=1, keepdims=True), LOWEST_LOG))
    shares /= xp.sum(shares, axis=1, keepdims=True)
    is_edge = xp.any(grid.places == xp.max(grid.places), axis=1)
    at_edge = shares @ space.floats(is_edge)

    df = surface.df + prior.df
    variances = (prior.df[:, None] * prior.variance + surface.squares) / df[:, None]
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
