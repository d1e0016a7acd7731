"""What keeps components from collapsing. Each acts on the moments before a family constrains them, so it suits all."""

import math
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels.whitened import Densities
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.mixture import layouts
from gpuexpr.mixture.distributions import conditional_variances, precision_diagonals
from gpuexpr.mixture.gaussians import Family, Gaussians

#: The automatic ridge is a tenth of a deviation. With much less, components of mass cytometry follow the zeros.
_RIDGE_SHARE = 1e-2
#: Columns whose variances differ more than this are taken to be in different units.
_ONE_UNIT = 1e3
#: Of mclust's prior: how many rows the data's mean counts for, in each component's.
_MEAN_ROWS = 0.01
#: In a subsample, the pooled correlations count for this many rows per variable. It beat 0.5 on seven real tables.
_POOLED_ROWS = 2


class Regularizer:
    """None at all: EM then never lowers the likelihood. `counts` is each component's (starts, K) weight."""

    #: What a fit reports.
    used: str | float | Host | None = None

    def maximise(self, family: Family, moments: Gaussians, counts: Array, previous: Gaussians | None) -> Gaussians:
        return family.maximise(moments, previous)

    def penalty(self, family: Family, forms: Densities, counts: Array) -> Array | float:
        """(starts) what the M-step adds to the log-likelihood that it raises."""
        return 0.0

    def blur(self, family: Family, forms: Densities, counts: Array) -> tuple[Array, Array]:
        """(starts, K) a and b, such that the M-step acts as if each row's squared distance s were ``a (s + b)``.

        Student components must weigh their rows by those. Otherwise ever heavier tails undo the regularisation.
        """
        xp = namespace(counts)
        return xp.ones_like(counts), xp.zeros_like(counts)


NONE = Regularizer()


class Ridge(Regularizer):
    """A number, or one for each variable, added to every variance: scikit-learn's ``reg_covar``."""

    def __init__(self, amount: float | Host, d: int) -> None:
        self.used, self._amounts = amount, np.full(d, amount, np.float64)

    def maximise(self, family: Family, moments: Gaussians, counts: Array, previous: Gaussians | None) -> Gaussians:
        ridge = layouts.diagonal_like(space_of(counts).floats(self._amounts), moments.covariances)
        return family.maximise(moments._replace(covariances=moments.covariances + ridge), previous)

    def penalty(self, family: Family, forms: Densities, counts: Array) -> Array:
        return -namespace(counts).sum(counts * self.blur(family, forms, counts)[1], axis=1) / 2

    def blur(self, family: Family, forms: Densities, counts: Array) -> tuple[Array, Array]:
        ones = namespace(counts).ones_like(counts)
        return ones, ones * (precision_diagonals(forms.whitening) @ space_of(counts).floats(self._amounts))


def automatic_ridge(variances: Host) -> Ridge:
    """A share of the median column's variance, or of each column's own if their units seem to differ."""
    in_one_unit = variances.max() <= _ONE_UNIT * variances.min()
    amount = float(_RIDGE_SHARE * np.median(variances)) if in_one_unit else _RIDGE_SHARE * variances
    return Ridge(amount, len(variances))


class ConjugatePrior(Regularizer):
    """The conjugate prior of Fraley and Raftery (2007), with mclust's defaults, for centred rows.

    `covariance` is the data's, (d, d), or only its (d) diagonal if no model needs more.
    """

    used = "prior"

    def __init__(self, covariance: Host, mean: Host) -> None:
        self._covariance, self._mean = covariance, mean

    def maximise(self, family: Family, moments: Gaussians, counts: Array, previous: Gaussians | None) -> Gaussians:
        space, (_, k, d) = space_of(counts), moments.means.shape
        layout, mean = layouts.layout_of(moments.covariances, k), space.floats(self._mean)
        copies, rows = _strength(family.name, k, d)
        gaps, kept = moments.means - mean, counts / (counts + _MEAN_ROWS)
        sums = layouts.per_component(counts, layout) * moments.covariances + layouts.spread(
            _MEAN_ROWS * kept, gaps, layout
        )
        sums = sums + (k if layout == layouts.SHARED else 1) * copies * self._scale(family, moments.covariances, k)
        counts = counts + rows
        # mclust leaves the means of this one model where the rows put them.
        means = moments.means if family.name == "EEI" else mean + kept[..., None] * gaps
        shares = counts / space.xp.sum(counts, axis=1, keepdims=True)
        found = family.maximise(Gaussians(shares, means, sums / layouts.per_component(counts, layout)), previous)
        return found._replace(proportions=moments.proportions)

    def penalty(self, family: Family, forms: Densities, counts: Array) -> Array:
        space, (_, k, d), whitening = space_of(counts), forms.means.shape, forms.whitening
        xp, (copies, rows) = space.xp, _strength(family.name, k, d)
        gaps, traces = forms.means - space.floats(self._mean), self._traces(family, whitening, k)
        white = whitening * gaps if whitening.ndim == 3 else linalg.matvec(whitening, gaps)
        log_determinants = xp.sum(xp.log(conditional_variances(whitening)), axis=-1)
        return -xp.sum(copies * traces + rows * log_determinants + _MEAN_ROWS * row_dots(white, white), axis=1) / 2

    def blur(self, family: Family, forms: Densities, counts: Array) -> tuple[Array, Array]:
        _, k, d = forms.means.shape
        copies, rows = _strength(family.name, k, d)
        return counts / (counts + rows), copies * self._traces(family, forms.whitening, k) / counts

    def _traces(self, family: Family, whitening: Array, k: int) -> Array:
        scale = self._scale(family, whitening, k)
        if whitening.ndim == 3:
            return (whitening * whitening) @ scale
        return namespace(scale).sum(whitening @ scale * whitening, axis=(2, 3))

    def _scale(self, family: Family, like: Array, k: int) -> Array:
        """The data's covariance shared out among k volumes. For a model with no axes of its own, it is made round."""
        space, d = space_of(like), len(self._mean)
        if family.layout != layouts.DIAGONAL:
            return space.floats(self._covariance / k ** (2 / d))
        variances = self._covariance if self._covariance.ndim == 1 else np.diag(self._covariance)
        return layouts.diagonal_like(space.full(float(variances.mean() / k ** (2 / d)), d), like)


def _strength(model: str, k: int, d: int) -> tuple[float, float]:
    """How many copies of the prior's scale each component gets, and for how many rows they count.

    mclust departs from the paper's table in several models, and has no prior for VEE, EVE, VVE and EVV. These numbers
    were solved for from its fits; the four get the inverse Wishart of VVV.
    """
    df = d + 2
    return {
        "EII": (1 / k if d == 1 else 0.0, (df + k * d + 2) / (k * d)),
        "VII": (1 / d, (df + d + 2) / d),
        "EEI": (1 / k, (df + 2) / k),
        "VEI": (1.0, (df + 3) / d),
        "EVI": (1.0, (df + 2) / k),
        "VVI": (1.0, df + 3),
        "EEE": (1 / k, (df + d + k + 1) / k),
        "EEV": (1.0, (df + d + 2) / k),
        "VEV": (1.0, 0.0),
    }.get(model, (1.0, df + d + 2))


@dataclass(frozen=True)
class Subsampled(Regularizer):
    """For a subsample, in which a component may have too few rows although the data have enough.

    Its correlations are drawn towards the pooled ones. Its variances are left alone unless it has only a handful of
    rows, so that a collapse on ties, which more rows would not mend, still shows at once.
    """

    within: Regularizer
    #: Rows of the subsample per unit of weight.
    rows_per_weight: float

    def maximise(self, family: Family, moments: Gaussians, counts: Array, previous: Gaussians | None) -> Gaussians:
        return self.within.maximise(family, steadied(moments, counts * self.rows_per_weight), counts, previous)

    def penalty(self, family: Family, forms: Densities, counts: Array) -> Array | float:
        return self.within.penalty(family, forms, counts)

    def blur(self, family: Family, forms: Densities, counts: Array) -> tuple[Array, Array]:
        return self.within.blur(family, forms, counts)


def steadied(moments: Gaussians, rows: Array) -> Gaussians:
    """See `Subsampled`. `rows` is each component's (starts, K) number of them."""
    xp, scatter, d = namespace(rows), moments.covariances, moments.means.shape[-1]
    if scatter.shape[1] == 1:
        return moments
    common = layouts.pooled(moments.proportions, scatter)
    common_variances = layouts.variances(common)
    added = common_variances * xp.exp(xp.maximum(-rows / 2, math.log(1e-300)))[..., None]
    if scatter.ndim == 3:
        return moments._replace(covariances=scatter + added)
    ratios = xp.sqrt(
        xp.maximum(layouts.variances(scatter) + added, 0.0) / xp.where(common_variances > 0, common_variances, 1.0)
    )
    lent = _POOLED_ROWS * d / (rows + _POOLED_ROWS * d)
    target = linalg.outer(ratios * xp.sqrt(lent)[..., None])
    target *= common
    target += (1 - lent)[..., None, None] * scatter
    return moments._replace(covariances=target)
