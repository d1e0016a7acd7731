"""The result of `glm`, and its tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.space import Host, to_host
from gpuexpr.counts.deviance_tests import (
    Comparisons,
    comparisons_of,
    contrast_deviances,
    estimate_contrasts,
    model_deviances,
)
from gpuexpr.counts.dispersions import CountModels
from gpuexpr.counts.independent_filtering import too_weak
from gpuexpr.counts.information import absorb
from gpuexpr.counts.passes import GeneCounts
from gpuexpr.counts.shrinkage import shrunken
from gpuexpr.counts.wald import LEAST_MEAN
from gpuexpr.errors import InputError, check_choice
from gpuexpr.linear.contrasts import ContrastSpec, contrast_weights
from gpuexpr.linear.hypotheses import nested_basis, term_order
from gpuexpr.linear.inference import (
    NO_DATA,
    NOT_CONVERGED,
    NOT_ESTIMABLE,
    Estimates,
    GeneModels,
    Testing,
    critical_t,
    long_table,
)
from gpuexpr.stats.tails import f_tail, log10_f_tail, log10_pvalues, t_tail
from gpuexpr.table.aliases import Frame

#: The statuses that only Wald's tables have. The first has no p-value, and the second no adjusted one.
OUTLIER, LOW_COUNT = "outlier", "low count"
#: A p-value below this is near enough to underflow for its log to be computed directly.
_TINY_P = 1e-250


class NullValues(NamedTuple):
    """(fitted genes, contrasts) in log2: what each contrast is if nothing changes, and the variance of that."""

    centres: Host
    variances: Host


class _PValues(NamedTuple):
    """(genes, terms) p-values, and their log10 if that is wanted."""

    p: Host
    log10_p: Host | None

    def no_less_than(self, other: "_PValues", index: Host) -> None:
        """In place, for the genes at `index`."""
        for own, bound in zip(self, other, strict=True):
            if own is not None and bound is not None:
                own[index] = np.maximum(own[index], bound)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GLMFit(GeneModels):
    """See `glm`, and `GeneModels` for the tables. They read the counts again, so leave those unchanged.

    These are (genes) on the host, and NaN for a gene with no data: the `dispersions` that the test uses, their
    `dispersion_trend`, the `means` of the counts over their size factors, `df_residual`, and for ``"ql"`` the moderated
    `quasi_dispersions`. `offsets` (samples) are natural logs, or None if each gene has its own.
    """

    test: str
    offsets: Host | None
    dispersions: Host
    dispersion_trend: Host
    quasi_dispersions: Host | None
    means: Host
    df_residual: Host
    prior_df: float | None
    #: The genes that were fitted, and their positions. `_models` is of these alone.
    _counts: GeneCounts
    _fitted: Host
    _models: CountModels
    _absorbed: AbsorbedDesign
    _groupings: list[Host]
    #: (genes) those that the caller left out.
    _left_out: Host

    @property
    def status(self) -> Host:
        return np.where(self._outliers, OUTLIER, super().status)

    def coefficients(
        self,
        *,
        adjust: str = "bh",
        family: str = "term",
        confidence: float | None = None,
        log10: bool = False,
        min_log2_fold: float = 0.0,
        terms: str | Sequence[str] | None = None,
    ) -> Frame:
        """``gene, term, estimate, se, df, t, p, p_adjusted, status``, and last ``estimate_shrunk``.

        `terms` keeps the table to some coefficients, or to all those of some terms of the formula. Under ``"ql"`` and
        ``"lrt"`` each coefficient costs a fit.
        """
        testing = Testing(adjust, family, log10, confidence, min_log2_fold)
        chosen = list(range(len(self.terms))) if terms is None else self._positions(terms)
        return self._t_table([self._design.names[j] for j in chosen], np.eye(len(self.terms))[chosen], testing)

    def contrast(
        self,
        spec: ContrastSpec,
        *levels: object,
        within: str | None = None,
        adjust: str = "bh",
        family: str = "term",
        confidence: float | None = None,
        log10: bool = False,
        min_log2_fold: float = 0.0,
    ) -> Frame:
        """A table like `coefficients`, for the comparisons of `GeneModels.contrast`."""
        labels, weights = contrast_weights(self._design, spec, levels, within)
        return self._t_table(labels, weights, Testing(adjust, family, log10, confidence, min_log2_fold))

    def anova(self, type: int = 2, *, adjust: str = "bh", family: str = "term", log10: bool = False) -> Frame:
        """The analysis of deviance, in the columns of `GeneModels.anova`: ``sum_sq`` is the deviance of the term.

        ``"lrt"`` and ``"wald"`` both refer it to chi-squared, each at its own dispersions.
        """
        check_choice("type", type, (1, 2, 3))
        names = [term.name for term in self._design.tested_terms]
        if not names:
            raise InputError("The model has no term besides the intercept, so there is nothing to test.")
        testing = Testing(adjust, family, log10)
        models, smaller, larger, df = self._nested_models(type)

        def lost(counts: GeneCounts, sizes: Host | None) -> tuple[Host, Host]:
            costliest = max(models, key=lambda model: model.cost)
            found = counts.stack("Testing", model_deviances, costliest, models, beside=(sizes,))
            deviances, converged = map(to_host, found)
            gains = np.maximum(deviances[:, smaller] - deviances[:, larger], 0)
            return np.where(df > 0, gains, np.nan), converged[:, smaller] & converged[:, larger]

        with self._counts.space.active():
            sum_sq, converged = lost(self._counts, 1 / self._models.dispersions)
            f = sum_sq / df / self._scales
            tails = _f_tails(f, df, self._df, log10)
            if (index := self._below_poisson).size:
                tails.no_less_than(_f_tails(lost(self._counts.pick(index), None)[0] / df, df, np.inf, log10), index)
            columns = {"df": np.broadcast_to(df, f.shape), "sum_sq": sum_sq, "f": f}
            table = self._table(names, columns, tails.p, converged, testing)
        if tails.log10_p is not None:
            table["log10_p"] = self._for_all(tails.log10_p, tested_only=True).ravel()
        table["df_denominator"] = self._for_all(np.broadcast_to(self._df, f.shape)).ravel()
        return table

    @property
    def _scales(self) -> Host:
        return np.ones((1, 1)) if self._models.scales is None else self._models.scales[:, None]

    @property
    def _df(self) -> Host:
        return np.full((1, 1), np.inf) if self._models.df is None else self._models.df[:, None]

    @property
    def _below_poisson(self) -> Host:
        """Positions of the fitted genes whose p-value could be smaller than Poisson counts allow."""
        return np.flatnonzero(False if self._models.below_poisson is None else self._models.below_poisson)

    @property
    def _outliers(self) -> Host:
        flagged = np.zeros(len(self._status), bool)
        if self._models.outliers is not None:
            flagged[self._fitted] = self._models.outliers
        return flagged

    def _for_all(self, values: Host, *, tested_only: bool = False) -> Host:
        """(genes, terms) from the rows of the fitted genes, with NaN for the others."""
        spread = np.full((len(self._status), values.shape[1]), np.nan)
        spread[self._fitted] = values
        if tested_only:
            spread[self._outliers] = np.nan
        return spread

    def _table(self, terms: list[str], columns: dict[str, Host], p: Host, converged: Host, testing: Testing) -> Frame:
        """The fitted genes' `columns`, then ``p, p_adjusted, status``."""
        status = np.full((len(self._status), len(terms)), NO_DATA)
        own = np.where(converged, self._status[self._fitted, None], NOT_CONVERGED)
        status[self._fitted] = np.where(np.isnan(p) & (own != NOT_CONVERGED), NOT_ESTIMABLE, own)
        p = self._for_all(p, tested_only=True)
        is_weak = np.zeros(p.shape, bool)
        if self.test == "wald":
            kept = ~self._left_out
            is_weak[kept] = too_weak(p[kept], np.nan_to_num(self.means[kept])) & ~np.isnan(p[kept])
        columns = {name: self._for_all(values) for name, values in columns.items()}
        columns |= {"p": p, "p_adjusted": testing.adjusted(np.where(is_weak, np.nan, p))}
        table = long_table(self.genes, terms, columns, status)
        for name, mask in ((LOW_COUNT, is_weak), (OUTLIER, self._outliers[:, None] & (status != NOT_ESTIMABLE))):
            if mask.any():
                table["status"] = table["status"].mask(mask.ravel(), name)
        return table

    def _t_table(self, terms: list[str], weights: Host, testing: Testing) -> Frame:
        contrasts = self._design.contrasts(weights)
        is_estimable = ~np.isnan(contrasts.sum(axis=1))
        # Any contrast can stand in for one that is not estimable, whose results are then erased.
        contrasts = np.where(is_estimable[:, None], contrasts, 1.0)
        comparisons = comparisons_of(contrasts, self._design.basis, self._absorbed, self._groupings)
        with self._counts.space.active():
            estimate, se, has_reads = self._estimates(comparisons, is_estimable)
            t, tails, converged = self._tests(comparisons, estimate, se, has_reads, testing)
            converged |= ~is_estimable
            df = np.broadcast_to(self._df, se.shape)
            columns = {"estimate": estimate, "se": se, "df": df, "t": t}
            table = self._table(terms, columns, tails.p, converged, testing)
            if testing.confidence is not None:
                margin = self._for_all(critical_t(testing.confidence, self._df) * se).ravel()
                table["lower"], table["upper"] = table["estimate"] - margin, table["estimate"] + margin
            if tails.log10_p is not None:
                table["log10_p"] = self._for_all(tails.log10_p, tested_only=True).ravel()
            # Where one side has no reads `se` is vast, though the test is sure. Its own evidence then gives the error.
            beyond = np.abs(estimate) - testing.min_log2_fold
            errors = np.where(np.abs(t) > 1, np.minimum(se, beyond / np.maximum(np.abs(t), 1)), se)
            shrunk = estimate.copy()
            # A level, such as the intercept, has no reason to be near 0.
            for j in np.flatnonzero(self._design.of_constant(contrasts) == 0):
                rows = has_reads[:, j]
                shrunk[rows, j] = shrunken(estimate[rows, j], errors[rows, j])
        table["estimate_shrunk"] = self._for_all(shrunk).ravel()
        return table

    def _against(self, contrasts: Host, null: NullValues) -> tuple[Estimates, Host, Host]:
        """Of (contrasts, rank) coordinates: how far they lie from their null values, then t and p."""
        comparisons = comparisons_of(contrasts, self._design.basis, self._absorbed, self._groupings)
        with self._counts.space.active():
            estimate, se, has_reads = self._estimates(comparisons, np.ones(len(contrasts), bool))
            estimate = np.where(has_reads, estimate - null.centres, 0.0)
            t, tails, _ = self._tests(comparisons, estimate, se, has_reads, Testing("none", "term", False), null)
        return Estimates(estimate, np.sqrt(se**2 + null.variances), np.broadcast_to(self._df, se.shape)), t, tails.p

    def _estimates(self, comparisons: Comparisons, is_estimable: Host) -> tuple[Host, Host, Host]:
        """(fitted genes, contrasts) in log2: estimates and errors; and whether the compared groups have reads."""
        beside = 1 / self._models.dispersions, self._models.coefficients
        floor = LEAST_MEAN if self.test == "wald" else 0.0
        found = self._counts.stack("Estimates", estimate_contrasts, self._absorbed, comparisons, floor, beside=beside)
        estimate, variances, has_reads = map(to_host, found)
        to_log2 = np.where(is_estimable, 1 / math.log(2), np.nan)
        return np.where(has_reads, estimate, 0.0) * to_log2, np.sqrt(variances * self._scales) * to_log2, has_reads

    def _tests(
        self,
        comparisons: Comparisons,
        estimate: Host,
        se: Host,
        has_reads: Host,
        testing: Testing,
        null: NullValues | None = None,
    ) -> tuple[Host, _PValues, Host]:
        """(fitted genes, contrasts) t, its tails, and convergence."""
        threshold, models = float(testing.min_log2_fold), self._models
        beyond = np.abs(estimate) - threshold

        def signed_roots(index: Host, sizes: Host | None, full: Host | None) -> tuple[Host, Host, Host]:
            beside = sizes, models.coefficients[index], full, None if null is None else null.centres[index]
            counts = self._counts.pick(index)
            found = counts.stack("Testing", contrast_deviances, self._absorbed, comparisons, threshold, beside=beside)
            lost, converged = map(to_host, found)
            roots = np.sqrt(np.where(has_reads[index, :, None], lost, 0.0))
            return np.sign(beyond[index]) * roots[:, :, 0], roots[:, :, -1], converged | ~has_reads[index]

        if self.test == "wald":
            near, far, converged = beyond / se, (beyond + 2 * threshold) / se, np.ones(se.shape, bool)
        else:
            near, far, converged = signed_roots(np.arange(len(se)), 1 / models.dispersions, models.deviances)
            scales = self._scales if null is None else self._scales * (1 + null.variances / se**2)
            near, far = near / np.sqrt(scales), far / np.sqrt(scales)
        tails = _t_tails(near, far if threshold else None, self._df, testing.log10)
        if (index := self._below_poisson).size:
            poisson_near, poisson_far, _ = signed_roots(index, None, None)
            bound = _t_tails(poisson_near, poisson_far if threshold else None, np.full((1, 1), np.inf), testing.log10)
            tails.no_less_than(bound, index)
        return np.where(near <= 0, 0.0, np.sign(estimate) * near), tails, converged

    def _nested_models(self, kind: int) -> tuple[tuple[AbsorbedDesign, ...], Host, Host, Host]:
        """The distinct models; and for each term, which is without it and which with it, and its degrees of freedom."""
        design = self._design
        matrix = design.coded("sum")[0] if kind == 3 else design.matrix
        models: dict[frozenset[int], AbsorbedDesign] = {}
        pairs, df = [], []
        for term in design.tested_terms:
            given, own = term_order(design, term, kind)
            basis, first = nested_basis(design.in_basis(matrix[:, given]), design.in_basis(matrix[:, own]))
            keys = frozenset(given), frozenset([*given, *own])
            for key, rank in zip(keys, (first, basis.shape[1]), strict=True):
                if key not in models:
                    models[key] = absorb(design.basis @ basis[:, :rank], self._groupings)
            pairs.append([list(models).index(key) for key in keys])
            is_incomplete = kind == 3 and design.is_margin(term) and basis.shape[1] < len(keys[1])
            df.append(0 if is_incomplete else basis.shape[1] - first)
        smaller, larger = np.array(pairs).T
        return tuple(models.values()), smaller, larger, np.array(df, float)


def _t_tails(near: Host, far: Host | None, df: Host, log10: bool) -> _PValues:
    """Two-sided; or for a threshold, the chance of lying beyond it on either side (McCarthy and Smyth 2009)."""
    df = np.broadcast_to(df, near.shape)
    if far is None:
        return _PValues(t_tail(near, df), log10_pvalues(near, df) if log10 else None)
    near_tail, far_tail = t_tail(np.stack([near, far]), df) / 2
    p = np.minimum(np.where(near > 0, near_tail, 1 - near_tail) + far_tail, 1)
    if not log10:
        return _PValues(p, None)
    log10_p = np.log10(p)
    if (tiny := p < _TINY_P).any():
        both = log10_pvalues(np.stack([near[tiny], far[tiny]]), df[tiny]) * math.log(10)
        log10_p[tiny] = (np.logaddexp(*both) - math.log(2)) / math.log(10)
    return _PValues(p, log10_p)


def _f_tails(f: Host, df: Host, df_denominator: Host | float, log10: bool) -> _PValues:
    from scipy.special import chdtrc

    denominator = np.asarray(df_denominator)
    p = chdtrc(df, f * df) if np.isinf(denominator).all() else f_tail(f, df, denominator)
    return _PValues(p, log10_f_tail(f, df, denominator) if log10 else None)
