"""The long tables of tests that ordinary and mixed fits share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.backend.threads import parallel_map
from gpuexpr.errors import InputError, check_between, check_choice, check_switch, name_some
from gpuexpr.linear.contrasts import ContrastSpec, contrast_weights
from gpuexpr.linear.design import Design
from gpuexpr.stats.pvalues import METHODS, adjust_pvalues
from gpuexpr.stats.tails import f_tail, log10_f_tail, log10_pvalues, t_tail
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result, tally

STATUSES = (
    "ok", "boundary", "not converged", "no residual variance", "constant", "no residual df", "not estimable", "no data",
)  # fmt: skip
OK, BOUNDARY, NOT_CONVERGED, EXACT, CONSTANT, NO_DF, NOT_ESTIMABLE, NO_DATA = range(len(STATUSES))
#: A p-value below this is near enough to underflow for its log to be computed directly.
_TINY_P = 1e-250
#: A printed fit tests so many coefficients, unless it has so many genes that printing would take long.
_TERMS_SHOWN, _GENES_SUMMARISED = 5, 100_000


class Estimates(NamedTuple):
    """(genes, contrasts) host arrays. An estimate is NaN where it cannot be made."""

    estimate: Host
    se: Host
    df: Host


class Sums(NamedTuple):
    """(genes, terms) host arrays of an analysis of variance."""

    df: Host
    sum_sq: Host
    f: Host
    df_residual: Host


def long_table(genes: Names, terms: Sequence[object], columns: dict[str, Host], status: Host | None = None) -> Frame:
    """A row per gene and term, genes in their input order, from (genes, terms) arrays."""
    import pandas as pd

    n_genes, n_terms = len(next(iter(columns.values()))), len(terms)
    shape = n_genes, n_terms
    gene_names = np.arange(n_genes) if genes is None else np.asarray(genes)
    # Unlike `array`, this keeps whole a name that is a tuple.
    term_names = np.fromiter(terms, dtype=object, count=n_terms)
    table = {"gene": np.repeat(gene_names, n_terms), "term": np.tile(term_names, n_genes)}
    table |= {name: np.broadcast_to(values, shape).flatten() for name, values in columns.items()}
    if status is not None:
        table["status"] = np.array(STATUSES, dtype=object)[np.broadcast_to(status, shape).ravel()]
    return pd.DataFrame(table, copy=False)


def check_threshold(min_log2_fold: float) -> None:
    check_between("min_log2_fold", min_log2_fold, 0, np.finfo(float).max)


@dataclass(frozen=True)
class Testing:
    """The options of a table of tests; see `GeneModels`."""

    adjust: str
    family: str
    log10: bool
    confidence: float | None = None
    min_log2_fold: float = 0.0

    def __post_init__(self) -> None:
        check_switch("log10", self.log10)
        check_threshold(self.min_log2_fold)

    def adjusted(self, p: Host) -> Host:
        check_choice("family", self.family, ("term", "all"))
        check_choice("adjust", self.adjust, METHODS)
        if self.family == "all":
            return adjust_pvalues(p, self.adjust)
        by_term = list(p.T.copy())
        return np.stack(parallel_map(lambda column: adjust_pvalues(column, self.adjust), by_term), axis=1)


def _by_test(status: Host, values: Host) -> Host:
    """(genes, terms) each gene's status, unless the test's own value could not be estimated."""
    lost = np.isnan(values) & (status != NO_DATA)[:, None]
    return np.where(lost, NOT_ESTIMABLE, status[:, None])


def t_table(genes: Names, terms: list[str], found: Estimates, status: Host, testing: Testing) -> Frame:
    t, p, log10_p = _t_tests(found, testing)
    columns = {**found._asdict(), "t": t, "p": p, "p_adjusted": testing.adjusted(p)}
    table = long_table(genes, terms, columns, _by_test(status, found.estimate))
    if testing.confidence is not None:
        margin = (critical_t(testing.confidence, found.df) * found.se).ravel()
        table["lower"], table["upper"] = table["estimate"] - margin, table["estimate"] + margin
    if log10_p is not None:
        table["log10_p"] = log10_p.ravel()
    return table


def _t_tests(found: Estimates, testing: Testing) -> tuple[Host, Host, Host | None]:
    """t, p and, if it is wanted, log10 p; against 0, or against a threshold (McCarthy and Smyth 2009)."""
    se = np.where(found.se > 0, found.se, np.nan)
    threshold = testing.min_log2_fold
    if not threshold:
        t = found.estimate / se
        log10_p = log10_pvalues(t, found.df) if testing.log10 else None
        return t, t_tail(t, found.df), log10_p
    # The chance of an estimate as far from 0, on either side, if the true effect were at the threshold.
    near, far = (np.abs(found.estimate) - threshold) / se, (np.abs(found.estimate) + threshold) / se
    near_tail, far_tail = t_tail(np.stack([near, far]), found.df) / 2
    p = np.minimum(np.where(near > 0, near_tail, 1 - near_tail) + far_tail, 1)
    t = np.where(near <= 0, 0.0, np.sign(found.estimate) * near)
    if not testing.log10:
        return t, p, None
    with np.errstate(divide="ignore"):
        log10_p = np.log10(p)
    tiny = p < _TINY_P
    if tiny.any():
        both_tails = log10_pvalues(np.stack([near[tiny], far[tiny]]), found.df[tiny]) * np.log(10)
        log10_p[tiny] = (np.logaddexp(*both_tails) - np.log(2)) / np.log(10)
    return t, p, log10_p


def critical_t(confidence: float, df: Host) -> Host:
    from scipy.special import stdtrit

    check_between("confidence", confidence, 0, 1)
    distinct, back = np.unique(df, return_inverse=True)
    return stdtrit(distinct, (1 + confidence) / 2)[back].reshape(np.shape(df))


def f_table(genes: Names, terms: list[str], sums: Sums, status: Host, testing: Testing) -> Frame:
    p = f_tail(sums.f, sums.df, sums.df_residual)
    columns = {"df": sums.df, "sum_sq": sums.sum_sq, "f": sums.f, "p": p, "p_adjusted": testing.adjusted(p)}
    table = long_table(genes, terms, columns, _by_test(status, sums.sum_sq))
    if testing.log10:
        table["log10_p"] = log10_f_tail(sums.f, sums.df, sums.df_residual).ravel()
    table["df_denominator"] = np.broadcast_to(sums.df_residual, p.shape).flatten()
    return table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GeneModels(Result):
    """Tables are long, with genes in input order, and hold float64 on the host.

    `adjust` is a method of `adjust_pvalues`, applied within each term, or with ``family="all"``
    across the table. `confidence` adds ``lower`` and ``upper``; `log10` adds ``log10_p``, which
    still ranks genes whose p-value has underflowed to 0. With `min_log2_fold`, ``t`` and ``p`` test
    whether an effect exceeds that size, as limma's ``treat`` does; estimates and limits do not change.
    """

    formula: str
    genes: Names
    notes: tuple[str, ...]
    _design: Design
    _status: Host

    @property
    def status(self) -> Host:
        """(genes) ``"ok"``, or what is special about the gene's fit."""
        return np.array(STATUSES, dtype=object)[self._status]

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients."""
        return list(self._design.names)

    def baselines(self) -> list[str]:
        """A sentence on what each factor's coefficients are compared with."""
        if self._design.coding == "sum":
            return ["Each factor's coefficients are differences from the mean of its levels."]
        # A factor begins a coefficient's name or follows a colon, so that `type` is not found in `genotype`.
        names = "".join(f":{name}" for name in self.terms)
        sentences = []
        for factor, levels in self._design.levels.items():
            if f":{factor}[T." not in names:
                continue
            left_out = [level for level in levels if f":{factor}[T.{level}]" not in names]
            if left_out:
                sentences.append(f"The coefficients of {factor} are differences from {str(left_out[0])!r}.")
        return sentences

    def _estimate(self, contrasts: Host, threshold: float = 0.0) -> Estimates:
        """The `threshold` of the test to come matters only where a t distribution stands in for another."""
        raise NotImplementedError

    def _sums(self, kind: int) -> Sums:
        raise NotImplementedError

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
        """``gene, term, estimate, se, df, t, p, p_adjusted, status``.

        `terms` keeps the table to some coefficients, in the order given. The name of a term of the formula, such as
        ``"diet"``, stands for all of its coefficients.
        """
        testing = Testing(adjust, family, log10, confidence, min_log2_fold)
        chosen = list(range(len(self.terms))) if terms is None else self._positions(terms)
        found = self._estimate(self._design.contrasts(np.eye(len(self.terms))[chosen]), float(min_log2_fold))
        return t_table(self.genes, [self._design.names[j] for j in chosen], found, self._status, testing)

    def _positions(self, terms: str | Sequence[str]) -> list[int]:
        """Of the coefficients that these names stand for."""
        known = {term.name: term.columns.tolist() for term in self._design.terms}
        known |= {name: [j] for j, name in enumerate(self.terms)}
        names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
        if not names or not all(isinstance(name, str) and name in known for name in names):
            raise InputError(f"terms is {terms!r}; name at least one of {name_some(known, 20)}, and nothing else.")
        return list(dict.fromkeys(j for name in names for j in known[name]))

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
        """A table like `coefficients`, with its options, for chosen comparisons.

        ``contrast("diet")`` gives all pairs of a factor's levels, and ``contrast("diet", "fish", "ref")``
        fish minus ref. ``within="genotype"`` repeats them in each level of another factor; otherwise
        other factors' levels count equally, a nested factor's within its own group. `spec` may also be
        a sum of coefficients as text, a dict of their weights, or an array with a row of weights per contrast.
        """
        labels, weights = contrast_weights(self._design, spec, levels, within)
        testing = Testing(adjust, family, log10, confidence, min_log2_fold)
        found = self._estimate(self._design.contrasts(weights), float(min_log2_fold))
        return t_table(self.genes, labels, found, self._status, testing)

    def anova(self, type: int = 2, *, adjust: str = "bh", family: str = "term", log10: bool = False) -> Frame:
        """``gene, term, df, sum_sq, f, p, p_adjusted, status, df_denominator``, for each term but the intercept.

        Type 1 tests a term after those before it, type 2 after all that do not contain it, and type 3
        after all others, under sum-to-zero coding whatever the fit's own.
        """
        check_choice("type", type, (1, 2, 3))
        names = [term.name for term in self._design.tested_terms]
        if not names:
            raise InputError("The model has no term besides the intercept, so there is nothing to test.")
        return f_table(self.genes, names, self._sums(type), self._status, Testing(adjust, family, log10))

    def _headline(self) -> str:
        return f"of {len(self._status):,} genes on {len(self._design.roots)} samples"

    def _answer(self) -> dict[str, object]:
        answer: dict[str, object] = {"terms": list(self.terms), "status": tally(self.status)}
        tested = [self.terms[j] for term in self._design.tested_terms for j in term.columns][:_TERMS_SHOWN]
        if tested and len(self._status) <= _GENES_SUMMARISED:
            strongest = self.coefficients(terms=tested).nsmallest(5, "p")
            answer["strongest"] = strongest[["gene", "term", "estimate", "p_adjusted"]]
        return answer
