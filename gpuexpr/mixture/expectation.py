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
from gpuexpr.backend.ops import contiguous, overwrite, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, namespace, space_of
from gpuexpr.mixture.gaussians import Gaussians

#: Forms of the pass, fastest first. PLAIN skips the softmax's maximum, and fails on remote rows.
PLAIN, GUARDED, WHITENED = range(3)
_MOST_EXPANDED = 64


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
    #: Whether a row was too far from every component for the PLAIN form.
    underflow: Array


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


def exponentiate(terms: Array, *, guarded: bool = True) -> tuple[Array, Array, Array]:
    """Scaled exponentials of (starts, K, rows), their sums over K, and the logs of the true sums."""
    xp = namespace(terms)
    if guarded:
        largest = xp.max(terms, axis=1, keepdims=True)
        terms -= largest
    terms = overwrite("exp", overwrite("maximum", terms, _lowest_exponent(terms)))
    totals = space_of(terms).ones(terms.shape[1]) @ terms
    return terms, totals, xp.log(totals) + largest[:, 0, :] if guarded else xp.log(totals)


def _weighted_posteriors(terms: Array, weights: Array | None, guarded: bool) -> tuple[Array, Array, Array]:
    terms, totals, logs = exponentiate(terms, guarded=guarded)
    ones = space_of(terms).ones(totals.shape[1])
    factors = (1.0 if weights is None else weights) / totals
    terms *= factors[:, None, :]
    return terms, logs @ (ones if weights is None else weights), factors @ ones


def centre_block(block: Array, centre: Array) -> Array:
    return block - centre


def _expand(block: Array) -> Array:
    """Columns 1, x and the upper triangle of xx', stored feature by feature."""
    space, columns = space_of(block), contiguous(block.T)
    products = [columns[i : i + 1, :] * columns[i:, :] for i in range(block.shape[1])]
    return space.xp.concat([space.ones(1, block.shape[0]), columns, *products]).T


def _expanded_sums(features: Array, weights: Array | None, coefficients: Array, guarded: bool) -> tuple[Array, ...]:
    xp, (starts, k, width) = namespace(features), coefficients.shape
    terms = xp.reshape(xp.reshape(coefficients, (-1, width)) @ features.T, (starts, k, -1))
    posteriors, log_likelihood, remoteness = _weighted_posteriors(terms, weights, guarded)
    return xp.reshape(posteriors, (starts * k, -1)) @ features, log_likelihood, remoteness


def sums_about(gaps: Array, posteriors: Array) -> tuple[Array, Array, Array]:
    """Weighted counts, and sums of the (starts, K, d, rows) gaps and of their products."""
    xp = namespace(gaps)
    weighted = gaps * posteriors[..., None, :]
    return xp.sum(posteriors, axis=-1), xp.sum(weighted, axis=-1), weighted @ gaps.mT


def _whitened_sums(block: Array, weights: Array | None, model: Densities) -> tuple[Array, ...]:
    terms, gaps = log_terms(block, model)
    posteriors, log_likelihood, _ = _weighted_posteriors(terms, weights, True)
    return *sums_about(gaps, posteriors), log_likelihood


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
        return self.rows.derive(_expand, width=(d + 1) * (d + 2) // 2).cached()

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
        return GUARDED if single else PLAIN

    def moments_of(self, posteriors: Array) -> Gaussians:
        """Moments under (rows, starts, K) given posteriors. The second pass is about the first's means."""
        _, starts, k = posteriors.shape
        means = self.space.zeros(starts, k, self.rows.shape[1])
        for _ in range(2):
            sums = self.rows.sum(_given_sums, means, beside=(self.weights, posteriors), cost=means.size)
            moments = moments_from(sums[0], sums[1], sums[2], self.space.wide.floats(means))
            means = self.space.floats(moments.means)
        return moments

    def expect(self, parameters: Gaussians, form: int) -> Expectation:
        xp = self.space.xp
        model, invertible = densities(parameters)
        # The diagonal of the whitening holds each variable's deviation given those before it.
        spread = xp.all(linalg.diagonal(model.whitening) ** -2 > self._floors, axis=-1)
        valid = xp.all(invertible & spread & (parameters.proportions > 1e-12), axis=-1)
        precisions = model.whitening.mT @ model.whitening
        reach = parameters.means**2 + linalg.diagonal(parameters.covariances)
        amplification = xp.max(row_dots(reach, linalg.diagonal(precisions)), axis=-1)
        if form == WHITENED:
            (moments, log_likelihood), underflow = self._whitened(model), xp.zeros_like(valid)
        else:
            moments, log_likelihood, underflow = self._expanded(model, precisions, form == GUARDED)
        valid = valid & xp.isfinite(log_likelihood)
        return Expectation(moments, log_likelihood, valid, xp.where(valid, amplification, 1.0), underflow & valid)

    def _whitened(self, model: Densities) -> tuple[Gaussians, Array]:
        model = map_arrays(self.space.floats, model)
        counts, first, second, log_likelihood = self.rows.sum(
            _whitened_sums, model, beside=(self.weights,), cost=2 * model.means.size, least=64
        )
        return moments_from(counts, first, second, self.space.wide.floats(model.means)), log_likelihood

    def _expanded(self, model: Densities, precisions: Array, guarded: bool) -> tuple[Gaussians, Array, Array]:
        xp, (starts, k, d) = self.space.xp, model.means.shape
        cells, multipliers, back = self._layout
        top = xp.max(model.peaks, axis=1, keepdims=True)
        slopes = linalg.matvec(precisions, model.means)
        constants = model.peaks - top - row_dots(slopes, model.means) / 2
        curvatures = xp.take(xp.reshape(precisions, (starts, k, d * d)), cells, axis=-1) * multipliers
        coefficients = self.space.floats(xp.concat([constants[..., None], slopes, curvatures], axis=-1))
        sums, log_likelihood, remoteness = self._features.sum(
            _expanded_sums, coefficients, guarded, beside=(self.weights,), cost=starts * (k + 1), least=256
        )
        sums = xp.reshape(sums, (starts, k, -1))
        second = xp.reshape(xp.take(sums, back, axis=-1), (starts, k, d, d))
        moments = moments_from(sums[..., 0], sums[..., 1 : d + 1], second, 0.0)
        return moments, log_likelihood + self.total * top[:, 0], xp.log(remoteness) > 550
