"""What a contrast or a term does to the fit of a block of genes."""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.counts.information import fits_levels, indicators
from gpuexpr.counts.negative_binomial import (
    Reads,
    deviance,
    fisher_weights,
    fit_coefficients,
    means_of,
    without_empty_levels,
)

#: The size at which the negative binomial stands for Poisson's distribution, for any count under a billion.
POISSON_SIZE = 1e12
#: Weights under this share of the largest are rounding.
_ROUNDING = 1e-9


class Comparisons(NamedTuple):
    #: (K + q, contrasts) on the coefficients of an `AbsorbedDesign`.
    weights: Array
    #: (contrasts, samples) 1 for the samples of the groups that each compares.
    compared: Array


def comparisons_of(contrasts: Host, basis: Host, design: AbsorbedDesign, groupings: list[Host]) -> Comparisons:
    """From (contrasts, rank) coordinates in the design's basis."""
    on_samples = basis @ contrasts.T
    floors = _ROUNDING * np.abs(on_samples).sum(axis=0)
    weights = design.project(on_samples)
    weights[: design.n_levels] *= design.has_levels
    compared = np.ones(on_samples.shape)
    for codes in groupings:
        if fits_levels(basis, codes):
            by_level = indicators(codes).T @ on_samples
            has_two_sides = (by_level > floors).any(axis=0) & (by_level < -floors).any(axis=0)
            samples = (np.abs(by_level) > floors)[codes]
            compared = np.where(has_two_sides & (samples.sum(axis=0) < compared.sum(axis=0)), samples, compared)
    return Comparisons(np.where(np.abs(weights) > floors, weights, 0.0), compared.T)


def estimate_contrasts(
    reads: Reads, sizes: Array, coefficients: Array, design: AbsorbedDesign, comparisons: Comparisons, floor: float
) -> tuple[Array, Array, Array]:
    """(genes, contrasts) estimates in natural logs, their variances, and whether the compared groups have any reads."""
    xp = namespace(coefficients)
    means = means_of(reads, design, coefficients.T)
    information = design.information(fisher_weights(xp.maximum(means, floor) if floor else means, sizes))
    columns = [comparisons.weights[:, j : j + 1] for j in range(comparisons.weights.shape[1])]
    variances = xp.concat([column.T @ information.solve(column) for column in columns])
    return coefficients @ comparisons.weights, variances.T, (comparisons.compared @ reads.counts).T > 0


def contrast_deviances(
    reads: Reads,
    sizes: Array | None,
    coefficients: Array,
    full: Array | None,
    centres: Array | None,
    design: AbsorbedDesign,
    comparisons: Comparisons,
    threshold: float,
) -> tuple[Array, Array]:
    """(genes, contrasts, bounds) the deviance that is lost by holding each contrast at a bound, and convergence.

    The bound is 0; or with a `threshold` in log2, that on the estimate's side and then that on the other. Both are
    measured from the (genes, contrasts) `centres` in log2, if there are any.
    Without `sizes` the counts are Poisson's, and without the `full` deviances these are found first.
    """
    xp = namespace(coefficients)
    size, start = POISSON_SIZE if sizes is None else sizes, coefficients.T
    if full is None:
        full = _least_deviance(reads, design, size)[0]
    information = design.information(fisher_weights(means_of(reads, design, start), size))
    estimates = comparisons.weights.T @ start
    if centres is not None:
        estimates = estimates - math.log(2) * centres.T
    beyond_bounds = [estimates]
    if threshold:
        near = threshold * math.log(2) * (2 * space_of(start).floats(estimates >= 0) - 1)
        beyond_bounds = [estimates - near, estimates + near]
    free = (comparisons.weights[: design.n_levels, :] == 0) & design.has_levels
    fits = []
    for j in range(comparisons.weights.shape[1]):
        held = comparisons.weights[:, j : j + 1]
        along = information.solve(held)
        along = along / (held.T @ along)
        base = without_empty_levels(reads, design, start, free[:, j : j + 1])
        # The start is the best fit at the bound, were the likelihood a parabola.
        fits += [_least_deviance(reads, design, size, base - along * beyond[j, :], held) for beyond in beyond_bounds]
    shape = (start.shape[1], comparisons.weights.shape[1], -1)
    least, converged = (xp.reshape(xp.stack(parts, axis=1), shape) for parts in zip(*fits, strict=True))
    return xp.maximum(least - full[:, None, None], 0.0), xp.all(converged, axis=2)


def model_deviances(
    reads: Reads, sizes: Array | None, _: AbsorbedDesign, models: tuple[AbsorbedDesign, ...]
) -> tuple[Array, Array]:
    """(genes, models) deviances and convergence."""
    xp = namespace(reads.counts)
    found = [_least_deviance(reads, model, POISSON_SIZE if sizes is None else sizes) for model in models]
    return xp.stack([pair[0] for pair in found], axis=1), xp.stack([pair[1] for pair in found], axis=1)


def _least_deviance(
    reads: Reads, design: AbsorbedDesign, size: Array | float, start: Array | None = None, held: Array | None = None
) -> tuple[Array, Array]:
    coefficients, converged = fit_coefficients(reads, design, size, start, held=held)
    return deviance(reads.counts, means_of(reads, design, coefficients), size), converged
