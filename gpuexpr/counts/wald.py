"""Dispersions by their posterior mode around a trend on the mean, for Wald's test (Love et al. 2014), as in DESeq2."""

import math
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.counts.dispersions import (
    CountModels,
    DispersionGrid,
    adjusted_likelihood,
    best_log_dispersions,
    fixed_sample,
    tricube_weights,
)
from gpuexpr.counts.negative_binomial import ESTIMATE_TOLERANCE, Reads, fit_coefficients, means_of
from gpuexpr.counts.outliers import Replicates, has_outlier
from gpuexpr.counts.passes import GeneCounts

#: DESeq2's documented `minmu`. It keeps the estimate for a group of zeros finite, and gives it a standard error.
LEAST_MEAN = 0.5


@dataclass(frozen=True)
class _WaldTuning:
    """From the Methods of Love et al. (2014) and DESeq2's documented defaults, but for the last two."""

    least_dispersion: float = 1e-8
    #: Genes below this have no dispersion to speak of, and are left out of the trend and the prior.
    least_informative: float = 1e-6
    #: The largest dispersion is this, or the number of samples if that is more.
    largest_dispersion: float = 10
    #: Genes whose ratio to the trend is outside this range are left out of its next round.
    trend_ratios: tuple[float, float] = (1e-4, 15)
    trend_rounds: int = 10
    least_prior_variance: float = 0.25
    #: A gene this many deviations above the trend keeps its own dispersion.
    outlying_deviations: float = 2
    #: Up to these degrees of freedom, the log of an estimate is too skewed for its variance to be subtracted.
    few_df: int = 3
    #: The default of locfit, which DESeq2 turns to when the parametric trend fails.
    local_span: float = 0.7
    #: So many genes fix the trend's two numbers to about 0.5%.
    trend_genes: int = 100_000


_TUNING = _WaldTuning()


def estimate_for_wald(
    genes: GeneCounts, design: AbsorbedDesign, replicates: Replicates, notes: list[str]
) -> CountModels:
    n = genes.rows.shape[1]
    largest = max(_TUNING.largest_dispersion, n)
    least = _TUNING.least_informative / 2
    grid = DispersionGrid(least, math.ceil(math.log2(largest / least)) + 1)
    curves, own, means = genes.stack("Dispersions", _own_dispersions, design, grid, largest)
    own, means = fetch(own, means)
    informative = np.flatnonzero(own >= _TUNING.least_informative)
    informative = informative[fixed_sample(len(informative), _TUNING.trend_genes)]
    if informative.size:
        trend = _trend(means, own, informative, notes)
        residuals = np.log(own / trend)[informative]
        spread = _normal_deviation(residuals)
        variance = _prior_variance(residuals, spread, n - design.rank)
        modes = Rows(curves).stack(_posterior_modes, grid, variance, beside=(np.log(trend),))
        is_outlying = np.log(own / trend) > _TUNING.outlying_deviations * spread
        dispersions = np.minimum(np.where(is_outlying, own, np.exp(to_host(modes))), largest)
    else:
        notes.append("No gene varies more than Poisson counts do, so the dispersions are next to 0.")
        dispersions = trend = np.full(len(genes), _TUNING.least_dispersion)
    found = genes.stack("Fitting", _final_fit, design, replicates, beside=(1 / dispersions,))
    coefficients, converged, outliers = fetch(*found)
    df = np.full(len(genes), float(n - design.rank))
    return CountModels(coefficients, converged > 0, dispersions, trend, means, df, outliers=outliers > 0)


def _own_dispersions(reads: Reads, design: AbsorbedDesign, grid: DispersionGrid, largest: float) -> tuple[Array, ...]:
    """Each gene's adjusted likelihood on the grid at the means of a first fit, its peak, and the gene's mean."""
    space = space_of(reads.counts)
    xp, n = space.xp, reads.counts.shape[0]
    factors = reads.size_factors()
    normalised = reads.counts / factors
    mean = xp.mean(normalised, axis=0)
    linear = design.predict(design.information(space.ones(n, 1)).solve(design.project(normalised)))
    floored = xp.maximum(linear, 1.0)
    by_residuals = xp.sum(((normalised - floored) ** 2 - floored) / floored**2, axis=0) / (n - design.rank)
    variance = xp.sum((normalised - mean) ** 2, axis=0) / (n - 1)
    by_moments = (variance - mean * xp.mean(1 / factors, axis=0)) / mean**2
    rough = xp.minimum(xp.maximum(xp.minimum(by_residuals, by_moments), _TUNING.least_dispersion), float(largest))
    first = fit_coefficients(reads, design, 1 / rough, floor=LEAST_MEAN).coefficients
    means = xp.maximum(means_of(reads, design, first), LEAST_MEAN)
    curves = xp.stack([adjusted_likelihood(reads.counts, means, design, size) for size in grid.sizes], axis=1)
    own = xp.minimum(xp.exp(best_log_dispersions(curves, grid)), float(largest))
    return curves, xp.where(rough > _TUNING.least_dispersion, own, _TUNING.least_dispersion), mean


def _posterior_modes(curves: Array, centres: Array, grid: DispersionGrid, variance: float) -> Array:
    gaps = space_of(curves).floats(grid.logs) - centres[:, None]
    return best_log_dispersions(curves - gaps * gaps / (2 * variance), grid)


def _final_fit(reads: Reads, sizes: Array, design: AbsorbedDesign, replicates: Replicates) -> tuple[Array, ...]:
    coefficients, converged = fit_coefficients(reads, design, sizes, tolerance=ESTIMATE_TOLERANCE, floor=LEAST_MEAN)
    means = means_of(reads, design, coefficients)
    floored = namespace(means).maximum(means, LEAST_MEAN)
    return coefficients.T, converged, has_outlier(reads, means, floored, sizes, design, replicates)


def _trend(means: Host, own: Host, informative: Host, notes: list[str]) -> Host:
    """``a + b / mean``, or a local regression if that needs a coefficient that is not positive."""
    found = _parametric_trend(means[informative], own[informative])
    if found is not None:
        return found[0] + found[1] / means
    notes.append("The dispersions do not fall with the mean as a + b / mean, so their trend is a local regression.")
    return np.exp(_local_trend(np.log(means), np.log(own), informative))


def _parametric_trend(means: Host, dispersions: Host) -> Host | None:
    """Rounds of gamma regression, each without the genes that are far from the last."""
    columns = np.stack([np.ones(len(means)), 1 / means])
    coefficients = np.array([0.1, 1.0])
    for _ in range(_TUNING.trend_rounds + 1):
        ratios = dispersions / (coefficients @ columns)
        near = (ratios > _TUNING.trend_ratios[0]) & (ratios < _TUNING.trend_ratios[1])
        found = _gamma_regression(columns[:, near], dispersions[near], coefficients)
        if found is None or not (found > 0).all():
            return None
        if np.sum(np.log(found / coefficients) ** 2) < 1e-6:
            return found
        coefficients = found
    return None


def _gamma_regression(columns: Host, values: Host, coefficients: Host) -> Host | None:
    """With the identity link, by reweighted least squares. A step to a mean that is not positive is halved."""
    if len(values) <= len(columns):
        return None
    ends = columns[:, [columns[1].argmin(), columns[1].argmax()]]
    for _ in range(50):
        weighted = columns / (coefficients @ columns) ** 2
        step = np.linalg.lstsq(weighted @ columns.T, weighted @ values, rcond=None)[0] - coefficients
        while ((coefficients + step) @ ends).min() <= 0:
            step = step / 2
        coefficients = coefficients + step
        if np.all(np.abs(step) <= 1e-6 * np.abs(coefficients)):
            break
    return coefficients


def _local_trend(log_means: Host, logs: Host, informative: Host) -> Host:
    """Local parabolas through the `informative` genes, weighted by their means, and level beyond them."""
    x, y = log_means[informative], logs[informative]
    anchors = np.linspace(x.min(), x.max() + 1e-9, 40)
    heights = []
    for anchor in anchors:
        weights = tricube_weights(anchor, x, _TUNING.local_span) * np.exp(x)
        # Each coefficient needs some ten genes.
        powers = np.vander(x - anchor, min(3, 1 + len(x) // 10), increasing=True).T
        heights.append(np.linalg.lstsq(powers * weights @ powers.T, powers @ (weights * y), rcond=1e-12)[0][0])
    return np.interp(log_means, anchors, np.clip(heights, y.min(), y.max()))


def _normal_deviation(values: Host) -> float:
    """The median absolute deviation, scaled to estimate a normal distribution's standard one."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _prior_variance(residuals: Host, spread: float, df: int) -> float:
    """Of the true log dispersions about the trend: what the estimates' own noise does not account for."""
    from scipy.special import polygamma

    variance = spread**2 - float(polygamma(1, df / 2)) if df > _TUNING.few_df else _matched_variance(residuals, df)
    return max(variance, _TUNING.least_prior_variance)


def _matched_variance(residuals: Host, df: int) -> float:
    """The normal variance which, added to the log of a chi-squared, best matches the residuals' histogram.

    The paper simulates that sum and minimises the Kullback-Leibler divergence. Here it is integrated.
    """
    from scipy.special import chdtr

    edges, variances = np.linspace(-10, 10, 41), np.linspace(0, 8, 401)
    seen = np.histogram(residuals, edges)[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    table = np.linspace(-40, 40, 4001)
    below = np.interp(edges[:, None, None] - np.sqrt(variances)[:, None] * nodes, table, chdtr(df, df * np.exp(table)))
    expected = np.diff(below @ weights, axis=0) + 1e-12
    return float(variances[np.argmax(seen @ np.log(expected / expected.sum(axis=0)))])
