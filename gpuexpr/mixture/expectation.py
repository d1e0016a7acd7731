"""The E-step: one pass over the rows for all starts at once.

A log-density is linear in (1, x, xx'), so a pass is two matrix products and a softmax. That form
cancels when a component is tight and far from the centre, and costs too much in many dimensions;
the pass then whitens the rows for each component instead.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import column_sums, contiguous, overwrite, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, namespace, space_of
from gpuexpr.mixture.gaussians import Gaussians

#: Forms of the pass, fastest first. RELATIVE takes densities as odds against the broadest component,
#: which saves its exponentials and the softmax's maximum, but overflows when groups are far apart.
RELATIVE, GUARDED, WHITENED = range(3)
_MOST_EXPANDED = 64
#: Smaller odds add nothing to 1, and raising them keeps the posteriors clear of slow subnormal numbers.
_LOWEST_LOG_ODDS = -100.0


class Densities(NamedTuple):
    """``log(proportion x density) = peaks - |whitening (x - means)|^2 / 2``, for (starts, K)."""

    peaks: Array
    means: Array
    whitening: Array


class Expectation(NamedTuple):
    moments: Gaussians
    log_likelihood: Array
    #: False for a start with an empty or collapsed component.
    valid: Array
    #: By how much the expanded form magnifies rounding errors.
    amplification: Array
    #: Whether the RELATIVE form failed, so that the moments and the likelihood mean nothing.
    overflow: Array


def densities(parameters: Gaussians) -> tuple[Densities, Array]:
    """The parameters as a pass needs them, and which (starts, K) covariances are invertible."""
    xp, d = namespace(parameters.means), parameters.means.shape[-1]
    whitening, log_determinants, valid = linalg.whitener(parameters.covariances)
    peaks = xp.log(parameters.proportions) - (log_determinants + d * math.log(2 * math.pi)) / 2
    return Densities(peaks, parameters.means, whitening), valid


def _lowest_exponent(array: Array) -> float:
    """Exponents are raised to this: underflow costs the processor ten to seventy times an `exp`."""
    return -600.0 if space_of(array).itemsize == 8 else -60.0


def log_terms(block: Array, model: Densities) -> tuple[Array, Array]:
    """(starts, K, rows) log-densities, and the (starts, K, d, rows) gaps to the means."""
    gaps = contiguous(block.T) - model.means[..., None]
    white = model.whitening @ gaps
    white *= white
    terms = namespace(block).sum(white, axis=-2)
    terms *= -0.5
    terms += model.peaks[..., None]
    return terms, gaps


def exponentiate(terms: Array) -> tuple[Array, Array, Array]:
    """Scaled exponentials of (..., K, rows), their sums over K, and the logs of the true sums."""
    xp = namespace(terms)
    largest = xp.max(terms, axis=-2, keepdims=True)
    terms -= largest
    terms = overwrite("exp", overwrite("maximum", terms, _lowest_exponent(terms)))
    totals = space_of(terms).ones(terms.shape[-2]) @ terms
    return terms, totals, xp.log(totals) + largest[..., 0, :]


def centre_block(block: Array, centre: Array) -> Array:
    return block - centre


def _expand(block: Array) -> Array:
    """Columns 1, x and the upper triangle of xx', stored feature by feature."""
    space, columns = space_of(block), contiguous(block.T)
    products = [columns[i : i + 1, :] * columns[i:, :] for i in range(block.shape[1])]
    return space.xp.concat([space.ones(1, block.shape[0]), columns, *products]).T


def _expanded_sums(features: Array, weights: Array | None, coefficients: Array, relative: bool) -> tuple[Array, ...]:
    """(K x starts, features) sums, and log-likelihoods. If `relative`, the last component has no coefficients.

    Components come first, so that every step runs along one long axis of starts x rows.
    """
    xp, (k, starts, width) = namespace(features), coefficients.shape
    terms = xp.reshape(xp.reshape(coefficients, (-1, width)) @ features.T, (k, -1))
    if relative:
        terms = overwrite("exp", overwrite("maximum", terms, _LOWEST_LOG_ODDS))
        totals = overwrite("add", column_sums(terms), 1.0)
        logs = xp.log(totals)
    else:
        terms, totals, logs = exponentiate(terms)
    # The first feature is 1.
    weights = features[:, 0] if weights is None else weights
    factors = weights / xp.reshape(totals, (starts, -1))
    terms *= xp.reshape(factors, (-1,))
    sums = xp.reshape(terms, (k * starts, -1)) @ features
    log_likelihood = xp.reshape(logs, (starts, -1)) @ weights
    return xp.concat([sums, factors @ features]) if relative else sums, log_likelihood


def sums_about(gaps: Array, posteriors: Array) -> tuple[Array, Array, Array]:
    """Weighted counts, and sums of the (starts, K, d, rows) gaps and of their products."""
    xp = namespace(gaps)
    weighted = gaps * posteriors[..., None, :]
    return xp.sum(posteriors, axis=-1), xp.sum(weighted, axis=-1), weighted @ gaps.mT


def _whitened_sums(block: Array, weights: Array | None, model: Densities) -> tuple[Array, ...]:
    terms, gaps = log_terms(block, model)
    posteriors, totals, logs = exponentiate(terms)
    weights = space_of(block).ones(block.shape[0]) if weights is None else weights
    posteriors *= (weights / totals)[:, None, :]
    return *sums_about(gaps, posteriors), logs @ weights


def moments_from(counts: Array, first: Array, second: Array, origin: Array | float) -> Gaussians:
    """Moments from sums taken about `origin`."""
    shift = first / counts[..., None]
    covariances = (second + second.mT) / (2 * counts[..., None, None]) - linalg.outer(shift)
    return Gaussians(counts / namespace(counts).sum(counts, axis=-1, keepdims=True), origin + shift, covariances)


def _given_sums(block: Array, weights: Array | None, posteriors: Array, means: Array) -> tuple[Array, ...]:
    space = space_of(block)
    posteriors = space.xp.permute_dims(space.floats(posteriors), (1, 2, 0))
    gaps = contiguous(block.T) - means[..., None]
    return sums_about(gaps, posteriors if weights is None else posteriors * weights)


@dataclass(frozen=True)
class Sample:
    """Centred rows to fit, with their weights. `total` is the weight of the data they stand for."""

    rows: Rows
    weights: Array | None
    total: float
    #: (d) variances below which a component has collapsed.
    floors: Host

    @property
    def space(self) -> Space:
        return self.rows.space

    @cached_property
    def _floors(self) -> Array:
        return self.space.wide.floats(self.floors)

    @cached_property
    def _features(self) -> Rows:
        d = self.rows.shape[1]
        return self.rows.derive(_expand, width=(d + 1) * (d + 2) // 2).cached(by_columns=True)

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """Where each product sits in a flat d x d matrix, its multiplier, and the way back."""
        d = self.rows.shape[1]
        i, j = np.triu_indices(d)
        back = np.empty((d, d), int)
        back[i, j] = back[j, i] = 1 + d + np.arange(len(i))
        wide = self.space.wide
        return wide.index(i * d + j), wide.floats(np.where(i == j, -0.5, -1.0)), wide.index(back.ravel())

    def fastest_form(self, amplification: float = 1.0) -> int:
        """The cheapest form of the pass whose rounding stays far below the stopping rule."""
        single = self.space.itemsize == 4
        if self.rows.shape[1] > _MOST_EXPANDED or amplification > (2e3 if single else 1e6):
            return WHITENED
        return GUARDED if single else RELATIVE

    def moments_of(self, posteriors: Array) -> Gaussians:
        """Moments under (rows, starts, K) given posteriors. The second pass is about the first's means."""
        _, starts, k = posteriors.shape
        means = self.space.zeros(starts, k, self.rows.shape[1])
        for _ in range(2):
            sums = self.rows.sum(_given_sums, means, beside=(self.weights, posteriors), cost=math.prod(means.shape))
            moments = moments_from(sums[0], sums[1], sums[2], self.space.wide.floats(means))
            means = self.space.floats(moments.means)
        return moments

    def expect(self, parameters: Gaussians, form: int) -> Expectation:
        xp, relative = self.space.xp, form == RELATIVE and parameters.means.shape[1] > 1
        model, invertible = densities(parameters)
        # The diagonal of the whitening holds each variable's deviation given those before it.
        spread = xp.all(linalg.diagonal(model.whitening) ** -2 > self._floors, axis=-1)
        valid = xp.all(invertible & spread & (parameters.proportions > 1e-12), axis=-1)
        precisions = model.whitening.mT @ model.whitening
        reach = parameters.means**2 + linalg.diagonal(parameters.covariances)
        amplification = xp.max(row_dots(reach, linalg.diagonal(precisions)), axis=-1)
        if form == WHITENED:
            moments, log_likelihood = self._whitened(model)
        else:
            moments, log_likelihood = self._expanded(model, precisions, relative)
        finite = xp.isfinite(log_likelihood)
        overflow, valid = (valid & ~finite, valid) if relative else (xp.zeros_like(valid), valid & finite)
        return Expectation(moments, log_likelihood, valid, xp.where(valid, amplification, 1.0), overflow)

    def _whitened(self, model: Densities) -> tuple[Gaussians, Array]:
        model = map_arrays(self.space.floats, model)
        counts, first, second, log_likelihood = self.rows.sum(
            _whitened_sums, model, beside=(self.weights,), cost=2 * math.prod(model.means.shape), least=64
        )
        return moments_from(counts, first, second, self.space.wide.floats(model.means)), log_likelihood

    def _expanded(self, model: Densities, precisions: Array, relative: bool) -> tuple[Gaussians, Array]:
        xp, (starts, k, d) = self.space.xp, model.means.shape
        cells, multipliers, back = self._layout
        slopes = linalg.matvec(precisions, model.means)
        constants = model.peaks - row_dots(slopes, model.means) / 2
        curvatures = xp.take(xp.reshape(precisions, (starts, k, d * d)), cells, axis=-1) * multipliers
        coefficients = xp.concat([constants[..., None], slopes, curvatures], axis=-1)
        sums, log_likelihood = (
            self._against_broadest(coefficients, model) if relative else self._sums(coefficients, False)
        )
        second = xp.reshape(xp.take(sums, back, axis=-1), (starts, k, d, d))
        return moments_from(sums[..., 0], sums[..., 1 : d + 1], second, 0.0), log_likelihood

    def _against_broadest(self, coefficients: Array, model: Densities) -> tuple[Array, Array]:
        xp = self.space.xp
        order = xp.argsort(-xp.sum(xp.log(linalg.diagonal(model.whitening)), axis=-1), axis=1)
        ordered = xp.take_along_axis(coefficients, order[..., None], axis=1)
        sums, log_likelihood = self._sums(ordered[:, :-1, :] - ordered[:, -1:, :], True)
        # The reference's own log-density is linear in the features, so their totals give its sum.
        log_likelihood = log_likelihood + row_dots(ordered[:, -1, :], xp.sum(sums, axis=1))
        return xp.take_along_axis(sums, xp.argsort(order, axis=1)[..., None], axis=1), log_likelihood

    def _sums(self, coefficients: Array, relative: bool) -> tuple[Array, Array]:
        """The pass for (starts, K, features) coefficients, with its sums in the same layout."""
        xp, (starts, k, width) = self.space.xp, coefficients.shape
        placed = contiguous(self.space.floats(xp.permute_dims(coefficients, (1, 0, 2))))
        sums, log_likelihood = self._features.sum(
            _expanded_sums, placed, relative, beside=(self.weights,), cost=starts * (k + 2), least=256
        )
        return xp.permute_dims(xp.reshape(sums, (-1, starts, width)), (1, 0, 2)), log_likelihood
