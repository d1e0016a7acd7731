"""Discriminant analysis: the PCA of the class means, in the metric of the within-class covariance."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import long_product, one_hot, put, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.errors import InputError, check_between, check_choice, check_count
from gpuexpr.factor.aids import DerivedMap, axis_correlations
from gpuexpr.factor.decomposition import axis_signs
from gpuexpr.factor.pca import decompose
from gpuexpr.factor.stepwise import select_backward
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels

_SCALINGS = ("within", "unbiased", "total")
#: ``shrinkage="auto"`` is never less, so that the within-class covariance can be inverted.
_LEAST_SHRINKAGE = 1e-3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DiscriminantResult(DerivedMap):
    """See `discriminant`. `centroids` (m, q) are the scores of the `classes`' means.

    `correlations` are over all rows; the course's, over the class means, are `between_correlations`.
    `selected` gives the positions of the variables in use; the others have zero `factors`.
    """

    classes: tuple[Hashable, ...]
    priors: Array
    centroids: Array
    between_correlations: Array
    selected: tuple[int, ...]
    shrinkage: float
    #: (q) what turns scores into ones whose within-class variance, with divisor n - m, is 1.
    _to_unbiased: Array
    _KEY = "discriminant"

    def predict_proba(self, x: Data, *, device: str | None = None) -> Array:
        """(rows, m) posteriors, with the classes' shares as priors and divisor n - m, as in R's ``lda``."""
        scores = self.transform(x, device=device)
        space = space_of(scores)
        with space.active():
            xp, unit = space.xp, space.floats(self._to_unbiased)
            centroids = space.floats(self.centroids) * unit
            closeness = (scores * unit) @ centroids.T - row_dots(centroids, centroids) / 2
            terms = closeness + xp.log(space.floats(self.priors))
            odds = xp.exp(terms - xp.max(terms, axis=1, keepdims=True))
            return odds / xp.sum(odds, axis=1, keepdims=True)

    def predict(self, x: Data, *, device: str | None = None) -> Host:
        """The most probable class of each new row, on the host."""
        return np.asarray(self.classes)[to_host(self.predict_proba(x, device=device)).argmax(axis=1)]


def discriminant(
    x: Data,
    labels: Vector,
    *,
    scaling: str = "within",
    shrinkage: float | str = 0.0,
    n_variables: int | None = None,
    weights: Vector | None = None,
    device: str | None = None,
) -> DiscriminantResult:
    """The axes of (n, p) that best separate m classes.

    With `scaling` ``"within"`` the eigenvalues are those of between over within covariance, both
    with divisor n. ``"unbiased"`` uses m - 1 and n - m, as SAS and R do. ``"total"`` takes the total
    covariance as the metric, so that they are squared correlation ratios. The choice also sets the
    units of the axes, but never changes the predicted classes.

    With more variables than n - m the plain method is ill-posed. `shrinkage`, from 0 to 1 or
    ``"auto"`` (Ledoit and Wolf), pulls the within-class correlations towards zero. `n_variables`
    keeps that many by backward selection. Judge either with `cross_validate_discriminant`.
    """
    check_choice("scaling", scaling, _SCALINGS)
    with computing(x, device) as table:
        codes, classes = encode_labels(table.per_row(labels, "labels"), "labels")
        fit = discriminate(table, codes, classes, table.weights(weights), shrinkage, n_variables)
        return table.deliver(_rescaled(fit, scaling))


def discriminate(
    table: Table,
    codes: Host,
    classes: Sequence[Hashable],
    weights: Host | None,
    shrinkage: float | str,
    n_variables: int | None,
) -> DiscriminantResult:
    """`discriminant` on checked arguments, with the within-class scaling, left on the table's device."""
    space, p, m = table.space, table.shape[1], len(classes)
    xp = space.xp
    shares = np.full(len(codes), 1 / len(codes)) if weights is None else weights / weights.sum()
    priors = np.bincount(codes, shares, m)
    n = int(np.count_nonzero(shares))
    if m < 2 or n <= m or not priors.all():
        raise InputError(f"labels has {m} classes for {n} samples; two or more are needed, one with several samples.")
    placed = space.floats(shares)
    parts = _split_by_class(table, codes, placed, priors, n_variables)
    standard = parts.standardised(parts.centred)
    class_means = parts.standardised(parts.means)
    residuals = parts.standardised(parts.residuals)
    strength = _strength(shrinkage, residuals * xp.sqrt(placed)[:, None], n)
    # Everything lies in the span of the rows, which is small when the variables are many.
    basis = decompose(replace(table, rows=Rows(standard), column_names=None), weights=weights).axes
    whitening = _within_whitener(residuals, basis, placed, strength, f"{n} samples in {m} classes")
    barycentres = Table(Rows(class_means @ basis), None, None, space, "The table of class means")
    between = decompose(barycentres, weights=priors, root=whitening.T)

    def in_all_variables(values: Array) -> Array:
        return put(space.zeros(p, values.shape[1]), parts.selected, values)

    axes = in_all_variables(basis @ between.axes)
    signs = axis_signs(axes)
    factors = basis @ between.factors
    scores = standard @ factors * signs
    white = standard @ basis @ whitening.T
    centroids = between.scores * signs
    scale = put(space.ones(p), parts.selected, parts.spread)
    return DiscriminantResult(
        eigenvalues=between.eigenvalues,
        total_inertia=between.total_inertia,
        scores=scores,
        weights=placed,
        squared_distances=row_dots(white, white),
        row_names=table.row_names,
        notes=parts.notes,
        axes=axes * signs,
        factors=in_all_variables(factors) * signs,
        mean=parts.mean,
        scale=scale,
        deviations=space.floats(xp.sqrt(parts.variance)) / scale,
        column_names=table.column_names,
        _correlations=axis_correlations(table, placed, scores),
        classes=tuple(classes),
        priors=space.floats(priors),
        centroids=centroids,
        between_correlations=axis_correlations(barycentres.holding(parts.means), space.floats(priors), centroids),
        selected=tuple(parts.selected.tolist()),
        shrinkage=strength,
        _to_unbiased=space.full(((n - m) / n) ** 0.5, scores.shape[1]),
    )


class _Split(NamedTuple):
    """``centred = means[class] + residuals``, and the variables in use with their within-class deviations."""

    mean: Array
    variance: Array
    centred: Array
    means: Array
    residuals: Array
    selected: Host
    spread: Array
    notes: tuple[str, ...]

    def standardised(self, values: Array) -> Array:
        """The columns in use, in units of their within-class deviations."""
        return take_rows(values.T, self.selected).T / self.spread


def _split_by_class(table: Table, codes: Host, shares: Array, priors: Host, n_variables: int | None) -> _Split:
    space = table.space
    mean, variance = column_moments(table, shares)
    centred = table.array() - space.floats(mean)
    members = one_hot(space.index(codes), len(priors), shares) * shares[:, None]
    means = members.T @ centred / space.floats(priors)[:, None]
    residuals = centred - take_rows(means, codes)
    within = long_product(shares, residuals * residuals)
    flat_within = space.wide.floats(within) < 100 * space.eps * variance
    selected, notes = _usable(table, is_flat(variance, mean, space), flat_within)
    if n_variables is not None:
        selected = select_backward(centred, residuals, members, selected, check_count("n_variables", n_variables))
    spread = space.xp.sqrt(take_rows(within, selected))
    return _Split(mean, variance, centred, means, residuals, selected, spread, notes)


def _within_whitener(residuals: Array, basis: Array, shares: Array, strength: float, design: str) -> Array:
    reduced = residuals @ basis
    pooled = long_product(reduced.T * shares, reduced)
    shrunk = (1 - strength) * pooled + strength * space_of(basis).eye(basis.shape[1])
    whitening, _, valid = linalg.whitener(shrunk)
    if not to_host(valid):
        raise InputError(
            f"With {residuals.shape[1]:,} variables for {design}, the classes can be separated "
            "perfectly whatever the data. Set shrinkage='auto', or select some with n_variables."
        )
    return whitening


def _usable(table: Table, flat: Array, flat_within: Array) -> tuple[Host, tuple[str, ...]]:
    constant = to_host(flat)
    separating = to_host(flat_within) & ~constant
    if not (usable := np.flatnonzero(~constant & ~separating)).size:
        raise InputError("No variable varies within the classes, so there is no metric to discriminate with.")
    reasons = {"constant": constant, "constant within every class, though it differs between them": separating}
    notes = []
    for reason, mask in reasons.items():
        if mask.any():
            notes.append(f"Left out {table.name_columns(np.flatnonzero(mask))}: {reason}.")
    return usable, tuple(notes)


def _strength(shrinkage: float | str, weighted: Array, n: int) -> float:
    """Ledoit and Wolf's estimate needs only the smaller Gram matrix of the standardised residuals."""
    if not isinstance(shrinkage, str):
        check_between("shrinkage", shrinkage, 0, 1)
        return float(shrinkage)
    check_choice("shrinkage", shrinkage, ("auto",))
    xp = namespace(weighted)
    rows, p = weighted.shape
    gram = weighted @ weighted.T if rows < p else weighted.T @ weighted
    squares, fourth = to_host(xp.stack([xp.sum(gram * gram), xp.sum(row_dots(weighted, weighted) ** 2)]))
    sampling_variance = fourth - squares / n
    distance_to_identity = max(squares - p, 1e-12)
    return float(np.clip(sampling_variance / distance_to_identity, _LEAST_SHRINKAGE, 1))


def _rescaled(fit: DiscriminantResult, scaling: str) -> DiscriminantResult:
    if scaling == "within":
        return fit
    space, m = space_of(fit.scores), len(fit.classes)
    values = space.floats(fit.eigenvalues)
    if scaling == "unbiased":
        factor = fit._to_unbiased
        n = int(to_host(space.xp.count_nonzero(fit.weights)))
        values = values * factor**2 * (n / (m - 1))
        distances = fit.squared_distances * factor[0] ** 2
    else:
        factor = 1 / space.xp.sqrt(1 + values)
        values = values / (1 + values)
        distances = fit.squared_distances - fit.scores**2 @ values
    return replace(
        fit,
        eigenvalues=values,
        total_inertia=float(to_host(space.xp.sum(values))),
        scores=fit.scores * factor,
        centroids=fit.centroids * factor,
        squared_distances=distances,
        factors=fit.factors * factor,
        axes=fit.axes / factor,
        _to_unbiased=fit._to_unbiased / factor,
    )
