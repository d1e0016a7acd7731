"""The E-step: one pass over the rows for all starts at once, in the cheapest form that is exact enough.

The `expanded` form cancels when a component is tight and far from the centre, costs too much for full covariances
in many dimensions, and knows only complete Gaussian rows. The whitened form, in `distributions`, does everything.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from gpuexpr.backend.indexing import weights_of_starts
from gpuexpr.backend.kernels import softmax
from gpuexpr.backend.kernels.whitened import Densities, weighted_products
from gpuexpr.backend.ops import fetch, long_product, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, space_of, to_host
from gpuexpr.mixture import distributions, layouts
from gpuexpr.mixture.distributions import Pass
from gpuexpr.mixture.expanded import expanded_moments
from gpuexpr.mixture.missing import zero_filled
from gpuexpr.mixture.parameters import Moments, Parameters, moments_from

#: Forms of the pass, fastest first. RELATIVE takes densities as odds against the broadest component,
#: which saves its exponentials and the softmax's maximum, but overflows when groups are far apart.
RELATIVE, GUARDED, WHITENED = range(3)
#: In more dimensions, skipping the components that a row is far from saves more than the expanded form does.
MOST_EXPANDED = 12
#: Of rounding errors in the expanded forms, by the bytes of a float.
_MOST_AMPLIFICATION = {4: 2e3, 8: 1e6}
#: A share that moves no parameter by anything near the usual `tol`.
NEGLIGIBLE = 1e-12


class Expectation(NamedTuple):
    moments: Moments
    log_likelihood: Array
    #: False for a start with an empty or collapsed component.
    valid: Array
    #: By how much the expanded form magnifies rounding errors.
    amplification: Array
    #: Whether the RELATIVE form failed, so that the moments and the likelihood mean nothing.
    overflow: Array
    forms: Densities


def centre_block(block: Array, centre: Array) -> Array:
    return block - centre


def _given_sums(
    block: Array, weights: Array | None, posteriors: Array, means: Array, diagonal: bool
) -> tuple[Array, ...]:
    space = space_of(block)
    posteriors = space.floats(posteriors).T[None, ...]
    posteriors = posteriors if weights is None else posteriors * weights
    return weighted_products(zero_filled(block), means, posteriors, diagonal)


def _products(block: Array, weights: Array | None) -> Array:
    block = space_of(block).wide.floats(block)
    return long_product(block.T if weights is None else block.T * space_of(block).floats(weights), block)


@dataclass(frozen=True)
class Sample:
    """Centred rows to fit. `total` is the weight of the data they stand for.

    `weights` is (rows), or (rows, starts) where each start has its own, which then all add up to `total`.
    """

    rows: Rows
    weights: Array | None
    total: float
    #: (d) variances below which a component has collapsed.
    floors: Host
    #: Whether some values are missing.
    incomplete: bool = False
    #: (d) logs of the sides of the box in which noise is uniform, if the model has noise.
    log_sides: Host | None = None
    #: Whether the rows only stand for the data, so that a fit to them is one step on the way.
    is_summary: bool = False
    #: The rows as each form of the pass takes them, once it has.
    _kept: dict[str, Rows] = field(default_factory=dict, compare=False)

    @property
    def space(self) -> Space:
        return self.rows.space

    @property
    def has_own_weights(self) -> bool:
        return self.weights is not None and self.weights.ndim == 2

    def for_starts(self, starts: Host) -> "Sample":
        if not self.has_own_weights:
            return self
        return replace(self, weights=weights_of_starts(self.weights, starts))

    def fastest_form(self, parameters: Parameters, amplification: float = 1.0) -> int:
        """The cheapest form of the pass whose rounding stays far below the stopping rule."""
        layout, (_, k, d) = parameters.layout, parameters.means.shape
        has_noise = parameters.noise is not None
        expands = {
            layouts.FULL: d <= MOST_EXPANDED,
            layouts.DIAGONAL: True,
            layouts.SHARED: not has_noise and not self.has_own_weights,
        }[layout]
        is_plain = parameters.df is None and not self.incomplete
        if not (expands and is_plain) or amplification > _MOST_AMPLIFICATION[self.space.itemsize]:
            return WHITENED
        takes_odds = layout == layouts.FULL and k > 1 and not has_noise and self.space.itemsize == 8
        takes_odds = takes_odds and softmax.stores_features(self.space, d, softmax.feature_count(d), k)
        return RELATIVE if takes_odds else GUARDED

    def moments_of(self, posteriors: Array, layout: str) -> Moments:
        """A batch of one, under (rows, K) given posteriors. The second pass is about the first's means."""
        means = self.space.zeros(1, posteriors.shape[1], self.rows.shape[1])
        for diagonal in (True, layout == layouts.DIAGONAL):
            beside, cost = (self.weights, posteriors), math.prod(means.shape)
            sums = self.rows.sum(_given_sums, means, diagonal, beside=beside, cost=cost, least=256)
            moments = moments_from(sums[0], sums[1], sums[2], self.space.wide.floats(means))
            means = self.space.floats(moments.means)
        return moments.reduced(layout)

    def expect(
        self,
        parameters: Parameters,
        form: int,
        shortlist: Array | None = None,
        how: Pass | None = None,
        blur: tuple[Array, Array] | None = None,
    ) -> Expectation:
        """The answer is where the parameters are, which may be the host when the rows are on a device.

        The whitened form can take a (rows, starts, K) `shortlist` of the components that each row is near.
        """
        home = space_of(parameters.means)
        xp = home.xp
        forms, invertible = distributions.densities(parameters)
        spread = xp.all(distributions.conditional_variances(forms.whitening) > home.floats(self.floors), axis=-1)
        valid = xp.all(invertible & spread & (parameters.proportions > 1e-12), axis=-1)
        reach = parameters.means**2 + layouts.variances(parameters.covariances)
        amplification = xp.max(row_dots(reach, distributions.precision_diagonals(forms.whitening)), axis=-1)
        if form == WHITENED:
            how = how or Pass(self.incomplete, NEGLIGIBLE)
            moments, log_likelihood = self._whitened(parameters, forms, shortlist, how, blur)
        else:
            moments, log_likelihood = self._expanded(parameters, forms, form == RELATIVE)
        finite = xp.isfinite(log_likelihood)
        overflow = valid & ~finite if form == RELATIVE else xp.zeros_like(valid)
        valid = valid if form == RELATIVE else valid & finite
        return Expectation(moments, log_likelihood, valid, xp.where(valid, amplification, 1.0), overflow, forms)

    def _whitened(
        self,
        parameters: Parameters,
        forms: Densities,
        shortlist: Array | None,
        how: Pass,
        blur: tuple[Array, Array] | None,
    ) -> tuple[Moments, Array]:
        home = space_of(parameters.means)
        model = distributions.components(parameters, self.log_sides, forms, blur)
        placed, beside = model.placed(self.space), (self.weights, shortlist)
        if "whitened" not in self._kept:
            self._kept["whitened"] = self.rows.cached()
        sizing = distributions.block_sizing(placed)
        sums = self._kept["whitened"].sum(distributions.sufficient_sums, placed, how, beside=beside, **sizing)
        *sums, origins = _brought(home, *sums, placed.forms.means)
        moments, log_likelihood = distributions.moments_of_sums(sums, home.floats(origins), model)
        return moments.reduced(parameters.layout), log_likelihood

    def _expanded(self, parameters: Parameters, forms: Densities, relative: bool) -> tuple[Moments, Array]:
        home, layout = space_of(parameters.means), parameters.layout
        products = home.floats(self._total_products) if layout == layouts.SHARED else None
        noise_level = None
        if parameters.noise is not None and self.log_sides is not None:
            noise_level = home.xp.log(parameters.noise) - float(self.log_sides.sum())
        return expanded_moments(self._sums, forms, noise_level, products, relative)

    @cached_property
    def _total_products(self) -> Host:
        return to_host(self.rows.sum(_products, beside=(self.weights,), least=1024))

    def _sums(self, coefficients: Array, relative: bool) -> Sequence[Array]:
        """The pass for (starts, K, features) coefficients, with its sums in the same layout."""
        found = softmax.sum_over(self.rows, self._kept, self.weights, self.space.floats(coefficients), relative)
        return _brought(space_of(coefficients), *found)


def _brought(home: Space, *arrays: Array) -> Sequence[Array]:
    """A pass's results where its parameters are, in a single read if that is the host."""
    return fetch(*arrays) if home.on_host and not space_of(arrays[0]).on_host else arrays
