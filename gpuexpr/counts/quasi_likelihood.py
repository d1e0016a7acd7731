"""Dispersions by weighted likelihood (Chen et al. 2014) and quasi-likelihood scales (Lund et al. 2012), as in edgeR."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import column_sums, fetch, overwrite
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.counts.dispersions import (
    CountModels,
    DispersionGrid,
    adjusted_likelihood,
    best_log_dispersions,
    fixed_sample,
    tricube_weights,
    vertices,
)
from gpuexpr.counts.information import absorb
from gpuexpr.counts.negative_binomial import (
    ESTIMATE_TOLERANCE,
    Reads,
    deviance,
    fit_coefficients,
    means_of,
    residual_df,
)
from gpuexpr.counts.passes import GeneCounts
from gpuexpr.errors import InputError
from gpuexpr.linear.moderation import fit_prior, moderate


@dataclass(frozen=True)
class _Tuning:
    """The first four are the documented defaults of edgeR's estimateDisp, aveLogCPM and glmFit."""

    grid: DispersionGrid = DispersionGrid(0.1 * 2.0**-10, 21)  # noqa: RUF009
    #: A gene with fewer reads in all says nothing of its dispersion, and gets the trend's.
    least_total: float = 5
    abundance_prior_count: float = 2
    estimate_prior_count: float = 0.125
    #: Each point of the trend then rests on 13,000 genes, which fixes it to about 1% even with 2 degrees of freedom.
    trend_genes: int = 50_000
    #: The trend's peak is found at so many steps between two anchors. Straight lines join them to within 0.1%.
    trend_steps: int = 32
    #: The deviance that a fit on the grid may leave. It moves a dispersion by under 0.1%.
    grid_tolerance: float = 1e-3


_TUNING = _Tuning()


def estimate_by_deviance(genes: GeneCounts, design: AbsorbedDesign, totals: Host, *, quasi: bool) -> CountModels:
    """With `quasi`, the trend's dispersions and a moderated scale; else each gene's own, shrunk to the trend."""
    informative = np.flatnonzero(totals >= _TUNING.least_total)
    if not informative.size:
        raise InputError(f"No gene has {_TUNING.least_total:g} reads in all, so no dispersion can be estimated.")
    sampled = fixed_sample(len(informative), _TUNING.trend_genes)
    profiled = informative[sampled] if quasi else informative
    curves = genes.pick(profiled).stack("Dispersions", _profiles, design)
    sampled_curves = to_host(curves if len(sampled) == len(profiled) else take_rows(curves, sampled))
    common = float(np.exp(best_log_dispersions(sampled_curves.sum(axis=0)[None, :], _TUNING.grid)[0]))

    n = genes.rows.shape[1]
    one_group = absorb(np.full((n, 1), n**-0.5), [])
    abundances, means = fetch(*genes.stack("Abundances", _abundances, one_group, 1 / common))
    anchors, shared = _shared_curves(abundances[informative[sampled]], sampled_curves, len(informative))
    trend = _trend(abundances, anchors, shared)

    *found, start = genes.stack("Fitting", _deviances, design, beside=(1 / trend, None))
    deviances, df, least_means, converged = fetch(*found)
    df = np.where(np.isfinite(deviances), df, 0.0)
    variances = np.where(df > 0, deviances / df, 0.0)
    if np.count_nonzero(df[informative] > 0) < 2:
        raise InputError("Dispersions need at least two genes with reads in samples that replicate each other.")
    dispersions, scales, df_total, below_poisson = trend, None, None, None
    if quasi:
        moderated = moderate(variances, df, abundances)
        prior_df, scales, df_total = moderated.prior_df, moderated.variance, moderated.df
        below_poisson = scales * (1 + trend * least_means) < 1
    else:
        prior_df = fit_prior(variances[informative], df[informative], abundances[informative]).df
        dispersions = trend.copy()
        if np.isfinite(prior_df):
            weighted = shared * prior_df / (n - design.rank)
            dispersions[informative] = _shrunk(curves, abundances[informative], anchors, weighted)
        *found, start = genes.stack("Fitting", _deviances, design, beside=(1 / dispersions, start))
        deviances, _, _, converged = fetch(*found)
    coefficients, settled = fetch(*genes.stack("Estimates", _estimates, design, beside=(1 / dispersions,)))
    return CountModels(
        coefficients, converged * settled > 0, dispersions, trend, means, df, deviances, prior_df, scales, df_total,
        below_poisson,
    )  # fmt: skip


def _profiles(reads: Reads, design: AbsorbedDesign) -> Array:
    """(genes, grid) adjusted profile likelihoods. Each fit starts from the one before, which it seldom leaves far."""
    xp = namespace(reads.counts)
    sizes, sums = _TUNING.grid.sizes, design.project(reads.counts)
    coefficients = fit_coefficients(reads, design, sizes[0]).coefficients
    curves: list[Array] = []
    for size in sizes:
        if curves:
            coefficients = fit_coefficients(reads, design, size, coefficients, tolerance=_TUNING.grid_tolerance)[0]
        means = means_of(reads, design, coefficients)
        curves.append(adjusted_likelihood(reads.counts, means, design, size) + column_sums(sums * coefficients))
    found = xp.stack(curves, axis=1) - curves[0][:, None]
    # A gene whose fit broke down has no say in the trend.
    return xp.where(xp.all(xp.isfinite(found), axis=1, keepdims=True), found, 0.0)


def _abundances(reads: Reads, one_group: AbsorbedDesign, size: float) -> tuple[Array, Array]:
    """(genes) the fitted log count at the mean depth, and the plain mean of the normalised counts."""
    xp = namespace(reads.counts)
    relative = Reads(reads.counts, reads.exposures / xp.mean(reads.exposures, axis=0))
    fitted = fit_coefficients(relative.with_prior_count(_TUNING.abundance_prior_count), one_group, size)
    return fitted.coefficients[0, :], xp.mean(reads.counts / reads.size_factors(), axis=0)


def _shared_curves(abundances: Host, curves: Host, n_genes: int) -> tuple[Host, Host]:
    """Anchors along the abundances, and (anchors, grid) the local mean of the genes' curves at each."""
    # The span is that of edgeR's estimateDisp, as it reports it.
    span = min(1.0, 0.25 + 0.75 * (50 / n_genes) ** 0.5)
    anchors = vertices(abundances, span)
    weights = np.stack([tricube_weights(anchor, abundances, span) for anchor in anchors])
    return anchors, weights @ curves / weights.sum(axis=1, keepdims=True)


def _trend(abundances: Host, anchors: Host, shared: Host) -> Host:
    """The peaks of the shared curves, which are taken to change linearly from one anchor to the next."""
    steps = np.linspace(0, len(anchors) - 1, _TUNING.trend_steps * (len(anchors) - 1) + 1)
    logs = _best_with_prior(np.zeros((1, 1)), steps, shared)
    return np.exp(np.interp(abundances, np.interp(steps, np.arange(len(anchors)), anchors), logs))


def _shrunk(curves: Array, abundances: Host, anchors: Host, shared: Host) -> Host:
    places = np.interp(abundances, anchors, np.arange(len(anchors)))
    logs = Rows(curves).stack(_best_with_prior, space_of(curves).floats(shared), beside=(places,))
    return np.exp(to_host(logs))


def _best_with_prior(curves: Array, places: Array, shared: Array) -> Array:
    """The peaks of each gene's curve plus the shared one at its fractional place among the anchors."""
    xp = namespace(curves)
    before = xp.minimum(xp.floor(places), shared.shape[0] - 2.0)
    low, high = (xp.take(shared, xp.astype(before, xp.int64) + side, axis=0) for side in (0, 1))
    prior = overwrite("multiply", high - low, (places - before)[:, None]) + low
    return best_log_dispersions(curves + prior, _TUNING.grid)


def _deviances(reads: Reads, sizes: Array, start: Array | None, design: AbsorbedDesign) -> tuple[Array, ...]:
    """Per gene: the deviance, its degrees of freedom, the least mean, convergence and the coefficients."""
    coefficients, converged = fit_coefficients(reads, design, sizes, None if start is None else start.T)
    means = means_of(reads, design, coefficients)
    least = namespace(means).min(means, axis=0)
    df = residual_df(reads.counts, means, design)
    return deviance(reads.counts, means, sizes), df, least, converged, coefficients.T


def _estimates(reads: Reads, sizes: Array, design: AbsorbedDesign) -> tuple[Array, Array]:
    """Coefficients that a small prior count keeps finite."""
    padded = reads.with_prior_count(_TUNING.estimate_prior_count)
    coefficients, converged = fit_coefficients(padded, design, sizes, tolerance=ESTIMATE_TOLERANCE)
    return coefficients.T, converged
