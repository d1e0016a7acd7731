"""The E-step: one pass over the rows for all starts at once.

A log-density is linear in (1, x, xx'), so a pass is two matrix products and a softmax. That form
cancels when a component is tight and far from the centre, and costs too much in many dimensions;
the pass then whitens the rows for each component instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels import small, softmax
from gpuexpr.backend.kernels.whitened import Densities, sums_about, whitened_sums
from gpuexpr.backend.ops import contiguous, fetch, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, namespace, space_of
from gpuexpr.mixture.gaussians import Gaussians

#: Forms of the pass, fastest first. RELATIVE takes densities as odds against the broadest component,
#: which saves its exponentials and the softmax's maximum, but overflows when groups are far apart.
RELATIVE, GUARDED, WHITENED = range(3)
_MOST_EXPANDED = 64
#: Of rounding errors in the expanded forms, by the bytes of a float.
_MOST_AMPLIFICATION = {4: 2e3, 8: 1e6}


class Expectation(NamedTuple):
    moments: Gaussians
    log_likelihood: Array
    #: False for a start with an empty or collapsed component.
    valid: Array
    #: By how much the expanded form magnifies rounding errors.
    amplification: Array
    #: Whether the RELATIVE form failed, so that the moments and the likelihood mean nothing.
    overflow: Array


@dataclass(frozen=True)
class Fused:
    """What kernels do: two forms of the pass, and the factorisation of covariances."""

    expanded: bool = False
    whitened: bool = False
    factors: bool = False


def densities(parameters: Gaussians) -> tuple[Densities, Array]:
    """The parameters as a pass needs them, and which (starts, K) covariances are invertible."""
    xp, d = namespace(parameters.means), parameters.means.shape[-1]
    whitening, log_determinants, valid = small.whitener(parameters.covariances)
    peaks = xp.log(parameters.proportions) - (log_determinants + d * math.log(2 * math.pi)) / 2
    return Densities(peaks, parameters.means, whitening), valid


def whitened_cost(model: Densities, fused: bool) -> int:
    """Working values per row of a whitened pass."""
    gaps = math.prod(model.means.shape)
    return gaps // softmax.TERMS_PER_COST if fused else 2 * gaps


def centre_block(block: Array, centre: Array) -> Array:
    return block - centre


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
    fused: Fused = Fused()

    @property
    def space(self) -> Space:
        return self.rows.space

    @cached_property
    def _features(self) -> Rows:
        """What the expanded pass runs over. A kernel expands the rows by itself."""
        width = softmax.feature_count(self.rows.shape[1])
        features = self.rows if self.fused.expanded else self.rows.derive(softmax.expand, width=width)
        return features.cached(by_columns=True)

    def fastest_form(self, amplification: float = 1.0) -> int:
        """The cheapest form of the pass whose rounding stays far below the stopping rule."""
        if self.rows.shape[1] > _MOST_EXPANDED or amplification > _MOST_AMPLIFICATION[self.space.itemsize]:
            return WHITENED
        return GUARDED if self.space.itemsize == 4 or self.fused.expanded else RELATIVE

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
        """The answer is where the parameters are, which may be the host when the rows are on a device."""
        home = space_of(parameters.means)
        xp = home.xp
        relative = form == RELATIVE and parameters.means.shape[1] > 1 and not self.fused.expanded
        model, invertible = densities(parameters)
        # The diagonal of the whitening holds each variable's deviation given those before it.
        spread = xp.all(linalg.diagonal(model.whitening) ** -2 > home.floats(self.floors), axis=-1)
        valid = xp.all(invertible & spread & (parameters.proportions > 1e-12), axis=-1)
        precisions = model.whitening.mT @ model.whitening
        reach = parameters.means**2 + linalg.diagonal(parameters.covariances)
        amplification = xp.max(row_dots(reach, linalg.diagonal(precisions)), axis=-1)
        if form == WHITENED:
            moments, log_likelihood = self._whitened(model)
        else:
            moments, log_likelihood = self._expanded(model, precisions, relative)
        finite = xp.isfinite(log_likelihood)
        if relative:
            overflow = valid & ~finite
        else:
            overflow = xp.zeros_like(valid)
            valid = valid & finite
        return Expectation(moments, log_likelihood, valid, xp.where(valid, amplification, 1.0), overflow)

    def _whitened(self, model: Densities) -> tuple[Gaussians, Array]:
        home = space_of(model.means)
        model = map_arrays(self.space.floats, model)
        cost = whitened_cost(model, self.fused.whitened)
        sums = self.rows.sum(whitened_sums, model, self.fused.whitened, beside=(self.weights,), cost=cost, least=64)
        counts, first, second, log_likelihood, means = _brought(home, *sums, model.means)
        return moments_from(counts, first, second, home.floats(means)), log_likelihood

    def _expanded(self, model: Densities, precisions: Array, relative: bool) -> tuple[Gaussians, Array]:
        home, (starts, k, d) = space_of(model.means), model.means.shape
        xp = home.xp
        cells, multipliers, back = map(home.adopt, _layout(d))
        slopes = linalg.matvec(precisions, model.means)
        constants = model.peaks - row_dots(slopes, model.means) / 2
        curvatures = xp.take(xp.reshape(precisions, (starts, k, d * d)), cells, axis=-1) * home.floats(multipliers)
        coefficients = xp.concat([constants[..., None], slopes, curvatures], axis=-1)
        if relative:
            sums, log_likelihood = self._against_broadest(coefficients, model)
        else:
            sums, log_likelihood = self._sums(coefficients, relative=False)
        second = xp.reshape(xp.take(sums, back, axis=-1), (starts, k, d, d))
        return moments_from(sums[..., 0], sums[..., 1 : d + 1], second, 0.0), log_likelihood

    def _against_broadest(self, coefficients: Array, model: Densities) -> tuple[Array, Array]:
        xp = namespace(coefficients)
        tightness = xp.sum(xp.log(linalg.diagonal(model.whitening)), axis=-1)
        order = xp.argsort(-tightness, axis=1)
        ordered = xp.take_along_axis(coefficients, order[..., None], axis=1)
        sums, log_likelihood = self._sums(ordered[:, :-1, :] - ordered[:, -1:, :], relative=True)
        # The reference's own log-density is linear in the features, so their totals give its sum.
        log_likelihood = log_likelihood + row_dots(ordered[:, -1, :], xp.sum(sums, axis=1))
        return xp.take_along_axis(sums, xp.argsort(order, axis=1)[..., None], axis=1), log_likelihood

    def _sums(self, coefficients: Array, relative: bool) -> Sequence[Array]:
        """The pass for (starts, K, features) coefficients, with its sums in the same layout."""
        starts, k, n_features = coefficients.shape
        placed, beside = self.space.floats(coefficients), (self.weights,)
        if self.fused.expanded:
            cost = starts * k // softmax.TERMS_PER_COST + n_features // 2
            found = self._features.sum(softmax.fused_sums, placed, beside=beside, cost=cost, least=1024)
        else:
            cost = starts * (k + 2)
            found = self._features.sum(softmax.expanded_sums, placed, relative, beside=beside, cost=cost, least=256)
        return _brought(space_of(coefficients), *found)


def _brought(home: Space, *arrays: Array) -> Sequence[Array]:
    """A pass's results where its parameters are, in a single read if that is the host."""
    return fetch(*arrays) if home.on_host and not space_of(arrays[0]).on_host else arrays


@cache
def _layout(d: int) -> tuple[Host, Host, Host]:
    """Where each product sits in a flat d x d matrix, its multiplier, and the way back."""
    i, j = np.triu_indices(d)
    back = np.empty((d, d), np.int64)
    back[i, j] = back[j, i] = 1 + d + np.arange(len(i))
    return i * d + j, np.where(i == j, -0.5, -1.0), back.ravel()
