"""`lm`: one linear model, fitted to every gene."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import fetch, row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.linear.blocking import with_levels_first
from gpuexpr.linear.design import Design, build_design, columns_of
from gpuexpr.linear.diagnostics import Diagnostics, diagnose, gene_positions
from gpuexpr.linear.formula import fixed_only
from gpuexpr.linear.hypotheses import extra_squares, nested_basis, refitted_squares, term_order
from gpuexpr.linear.inference import (
    CONSTANT,
    EXACT,
    NO_DF,
    Estimates,
    GeneModels,
    Sums,
    Testing,
    critical_t,
    f_table,
    long_table,
)
from gpuexpr.linear.moderation import moderate
from gpuexpr.linear.normal import Basis, NormalEquations, absorbing, gene_cost, largest_block, normal_equations
from gpuexpr.linear.responses import Responses, log_weights, take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import Solved, used_weights, with_mean
from gpuexpr.linear.variances import Variances, compare_variance_models, pooled, variance_groups
from gpuexpr.linear.zeros import ZeroRule, added_contrasts, exact_zeros, overlaid, take_zeros, term_hypotheses
from gpuexpr.stats.tails import f_tail
from gpuexpr.table.aliases import Data, Frame, Sheet, Vector
from gpuexpr.table.containers import computing
from gpuexpr.table.labels import check_same_names
from gpuexpr.table.result import make_frame


def lm(
    y: Data,
    formula: str,
    samples: Sheet,
    *,
    moderated: bool = False,
    trend: bool = False,
    robust: bool = False,
    variance: str = "per_gene",
    groups: Vector = None,
    thresholds: Sequence[float] | None = None,
    weights: Data = None,
    zeros: Data = None,
    coding: str = "treatment",
    reference: Mapping[str, object] | None = None,
    device: str | None = None,
) -> "LinearFit":
    """Least squares for each column of samples x genes `y`, or for one response, in float64.

    `samples` is a DataFrame, joined by name when both sides have names. `weights` has one value per
    sample, or one per value of `y`. A gene with missing values is fitted on the samples it has.
    For log counts, `zeros` marks the counts that were 0, as `voom` gives it. Those that the model fits
    exactly then add no degrees of freedom, and two groups without reads do not differ.
    `coding` is ``"treatment"`` (R's), ``"sas"`` (last level as reference) or ``"sum"``; `reference`
    maps a factor to its baseline level.

    Tests use each gene's own variance; or limma's empirical-Bayes one if `moderated`, with a `trend`
    on mean expression, and `robust` to genes of outlying variance; or ``variance="common"``; or one per
    group of genes, given as `groups` or cut at `thresholds` on the genes' variances.
    """
    moderated, trend = check_switch("moderated", moderated), check_switch("trend", trend)
    if check_switch("robust", robust) and not moderated:
        raise InputError("robust is a way to moderate the variances; give moderated=True as well.")
    check_choice("variance", variance, ("per_gene", "common"))
    ways_to_share = [moderated, variance == "common", groups is not None or thresholds is not None]
    if sum(ways_to_share) > 1 or (trend and not moderated):
        raise InputError("Choose one of moderated (which trend needs), variance='common', and groups or thresholds.")
    fixed = fixed_only(formula)
    with computing(y, device, "y") as table:
        notes: list[str] = []
        responses, sample_weights = take_responses(table, weights)
        sheet = joined_sheet(table, samples, notes)
        design = build_design(fixed, sheet, notes, coding=coding, reference=reference, weights=sample_weights)
        exact = None
        if zeros is not None:
            responses, marks = take_zeros(responses, zeros)
            exact = exact_zeros(responses, marks, design.absorbed)
        fit = _own_fit(formula, responses, design)
        rss, df = fit._rss, fit.df_residual
        if exact is not None:
            reads = _own_fit(formula, exact.left_out_of(responses), design)
            rss, df = overlaid(rss, exact.genes, reads._rss), overlaid(df, exact.genes, reads.df_residual)
        own = np.where(df > 0, rss / df, np.nan)
        if moderated:
            used = moderate(own, df, responses.plain_means() if trend else None, robust=robust)
        elif variance == "common":
            used = pooled(rss, df, np.zeros(len(df), int))
        else:
            codes = variance_groups(own, table.column_names, groups, thresholds)
            used = Variances(own, df) if codes is None else pooled(rss, df, codes)
        if exact is not None:
            reads = replace(reads, _used=Variances(used.variance[exact.genes], used.df[exact.genes]))
            status = overlaid(
                fit._status, exact.genes, np.where(reads._status == NO_DF, NO_DF, fit._status[exact.genes])
            )
            fit = replace(fit, _status=status, _without_zeros=(ZeroRule.of(exact, design), reads))
    return replace(
        fit,
        genes=table.column_names,
        notes=tuple(notes),
        residual_variance=own,
        df_residual=df,
        prior_df=used.prior_df,
        prior_variance=used.prior_variance,
        _used=used,
    )


def _own_fit(formula: str, responses: Responses, design: Design) -> "LinearFit":
    """Of genes without names, each with its own variance."""
    solved = responses.solve(design.absorbed)
    status = responses.status(solved)
    rss, df = fetch(solved.rss, solved.n - solved.rank)
    own = np.where(df > 0, np.where(np.isin(status, (CONSTANT, EXACT)), 0.0, rss) / df, np.nan)
    return LinearFit(
        formula=formula,
        genes=None,
        notes=(),
        residual_variance=own,
        df_residual=df,
        prior_df=None,
        prior_variance=None,
        _design=design,
        _status=status,
        _responses=responses,
        _solved=solved,
        _used=Variances(own, df),
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearFit(GeneModels):
    """See `lm`, and `GeneModels` for the tables. `residual_variance` and `df_residual` (genes) are each
    gene's own, on the host. `diagnostics`, and the tables of large models, read `y` and `weights` again,
    so leave those unchanged until then."""

    residual_variance: Host
    df_residual: Host
    prior_df: float | None
    prior_variance: float | Host | None
    _responses: Responses
    _solved: Solved
    _used: Variances
    #: The fit of the genes that have exact zeros, without those. The variances above are already its own.
    _without_zeros: "tuple[ZeroRule, LinearFit] | None" = None

    @property
    def _rss(self) -> Host:
        return np.nan_to_num(self.residual_variance) * self.df_residual

    def _coordinates(self, *, centred: bool = True) -> Array:
        space, solved = self._responses.space, self._solved
        # A constant gene has exactly no effect, not one of rounding errors.
        coordinates = space.xp.where(space.adopt(self._status == CONSTANT)[:, None], 0.0, solved.coordinates)
        return coordinates if centred else with_mean(coordinates, solved.mean, self._responses.basis(self._design))

    def _over_genes(
        self, step: Callable[..., tuple[Array, ...]], coordinates: Array, *args: object, rows: int = 0
    ) -> tuple[Array, ...]:
        """``step(coordinates, normal equations, *args)``, for `rows` contrasts, by blocks if each gene has its own."""
        responses, solved, basis = self._responses, self._solved, self._design.absorbed
        k = basis.others.shape[1]
        if solved.gram is None:
            return tuple(responses.stack(_with_equations, basis, step, *args, beside=(coordinates,), cost=3 * rows * k))
        parts = coordinates, NormalEquations(solved.gram, solved.inverse)
        if solved.gram.shape[0] == 1:
            return step(*parts, *args)
        space, cost = responses.space, k * max(4 * k, 3 * rows)
        least = max(min(512, largest_block(space) // cost), 1)
        n_genes = len(self._status)
        return stack_blocks(lambda span: step(*cut_each(parts, span), *args), n_genes, space, cost=cost, least=least)

    def _estimate(self, contrasts: Host, threshold: float = 0.0) -> Estimates:
        found = self._estimate_from_all(contrasts)
        if self._without_zeros is None:
            return found
        rule, reads = self._without_zeros
        return rule.estimates(contrasts, found, reads._estimate(contrasts))

    def _estimate_from_all(self, contrasts: Host) -> Estimates:
        space, solved = self._responses.space, self._solved
        with space.active():
            deficient = bool(to_host(space.xp.min(solved.rank)) < contrasts.shape[1])
            arguments = self._coordinates(), space.floats(contrasts), deficient
            estimate, spread = map(to_host, self._over_genes(_contrast_block, *arguments, rows=len(contrasts)))
            estimate = estimate + to_host(solved.mean)[:, None] * self._design.of_constant(contrasts)
            se = np.where(np.isnan(estimate), np.nan, np.sqrt(spread * self._used.variance[:, None]))
        return Estimates(estimate, se, np.broadcast_to(self._used.df[:, None], se.shape))

    def _extra(self, given: Host, added: Host, *, complete: bool = False) -> tuple[Host, Host]:
        """The sum of squares and df that some columns add. With `complete`, none may be aliased."""
        design = self._design
        basis, first = nested_basis(design.in_basis(given), design.in_basis(added))
        # The mean was removed before fitting, which is harmless only if the given columns absorb it.
        coordinates = self._coordinates(centred=not design.of_constant(basis[:, first:].T).any())
        if self._solved.gram is None:
            found = self._refitted(coordinates, basis, first)
        else:
            found = self._over_genes(extra_squares, coordinates, self._responses.space.floats(basis), first)
        sum_sq, df, whole = map(to_host, found)
        usable = df > 0
        if complete:
            design_is_whole = basis.shape[1] == given.shape[1] + added.shape[1]
            usable = usable & whole & design_is_whole
        return np.where(usable, sum_sq, np.nan), np.broadcast_to(df, sum_sq.shape)

    def _refitted(self, coordinates: Array, basis: Host, first: int) -> tuple[Array, ...]:
        """`refitted_squares`, for the models of a nested basis's `first` columns and of all of them."""
        design, responses = self._design, self._responses
        smaller, larger = (
            absorbing(with_levels_first(design.basis @ columns, design.groupings), design.roots)
            if columns.size
            else None
            for columns in (basis[:, :first], basis)
        )
        cost = max(gene_cost(model, responses.space) for model in (smaller, larger) if model is not None)
        models = responses.place((smaller, larger))
        return tuple(responses.stack(refitted_squares, design.absorbed, *models, beside=(coordinates,), cost=cost))

    def _f_sums(self, parts: list[tuple[Host, Host]]) -> Sums:
        sum_sq, df = (np.stack(values, axis=1) for values in zip(*parts, strict=True))
        variance = np.where(self._used.variance > 0, self._used.variance, np.nan)[:, None]
        return Sums(df, sum_sq, sum_sq / df / variance, self._used.df[:, None])

    def _sums(self, kind: int) -> Sums:
        design = self._design
        matrix = design.coded("sum")[0] if kind == 3 else design.matrix
        with self._responses.space.active():
            parts = []
            for term in design.tested_terms:
                given, own = term_order(design, term, kind)
                complete = kind == 3 and design.is_margin(term)
                parts.append(self._extra(matrix[:, given], matrix[:, own], complete=complete))
            found = self._f_sums(parts)
        if self._without_zeros is None:
            return found
        rule, reads = self._without_zeros
        return rule.sums(term_hypotheses(design, kind), found, reads._sums(kind), self._estimate_from_all)

    def _sums_beyond(self, smaller: Host) -> Sums:
        """The test of the model against some of its combinations of columns."""
        design = self._design
        with self._responses.space.active():
            found = self._f_sums([self._extra(smaller, design.matrix)])
        if self._without_zeros is None:
            return found
        rule, reads = self._without_zeros
        hypothesis = added_contrasts(design.in_basis(smaller), design.in_basis(design.matrix))
        return rule.sums([hypothesis], found, reads._sums_beyond(smaller), self._estimate_from_all)

    def _of_reads(self, quantity: Callable[["LinearFit"], Array]) -> Host:
        """(genes) a quantity of the fit that gave each gene's variance."""
        values = fetch(quantity(self))[0]
        if self._without_zeros is None:
            return values
        rule, reads = self._without_zeros
        return overlaid(values, rule.genes, reads._of_reads(quantity))

    def _check_same_data(self, other: "LinearFit") -> None:
        check_same_names(other.genes, self.genes, "The other fit", "this one's genes")
        if not self._has_same_data(other):
            raise InputError("The two fits must be of the same genes, samples and weights.")

    def _has_same_data(self, other: "LinearFit") -> bool:
        """Each gene's count and weighted mean do not depend on the model, so they stand for the data."""
        if len(self._status) != len(other._status) or not np.array_equal(self._design.roots, other._design.roots):
            return False
        n, mean, tss = map(to_host, (self._solved.n, self._solved.mean, self._solved.tss))
        if not np.array_equal(n, to_host(other._solved.n)):
            return False
        slack = 1e-9 * (np.abs(mean) + np.sqrt(tss / np.maximum(n, 1)))
        return bool(np.all(np.abs(mean - to_host(other._solved.mean)) <= slack))

    def compare(self, reduced: "LinearFit", *, adjust: str = "bh", log10: bool = False) -> Frame:
        """The F test against a fit of a smaller model to the same data, as a table like `anova`'s."""
        design, smaller = self._design, reduced._design
        self._check_same_data(reduced)
        inside = np.allclose(design.projected(smaller.basis), smaller.basis, atol=1e-7)
        if not inside or smaller.basis.shape[1] == design.basis.shape[1]:
            raise InputError(f"{reduced.formula!r} is not a smaller model within {self.formula!r}.")
        sums = self._sums_beyond(smaller.matrix)
        label = f"{self.formula} against {reduced.formula}"
        return f_table(self.genes, [label], sums, self._status, Testing(adjust, "term", log10))

    def predict(self, samples: Sheet, *, interval: str = "confidence", confidence: float = 0.95) -> Frame:
        """``gene, sample, estimate, se, lower, upper`` for new rows of a sample sheet.

        `interval` is ``"confidence"`` for the mean, or ``"prediction"`` for a new value of weight 1.
        """
        check_choice("interval", interval, ("confidence", "prediction"))
        rows = self._design.rows_for(samples)
        estimate, se, df = self._estimate(self._design.contrasts(rows))
        variance = se**2
        if interval == "prediction":
            variance += self._used.variance[:, None]
        margin = critical_t(confidence, df) * np.sqrt(variance)
        columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}
        names = list(samples.index) if hasattr(samples, "iloc") else list(range(len(rows)))
        return long_table(self.genes, names, columns).rename(columns={"term": "sample"})

    def criteria(self, full: "LinearFit | None" = None) -> Frame:
        """Per gene: R2, adjusted R2, the overall F, and AIC and BIC as in R.

        Mallows' Cp takes its variance from the `full` model, by default this one.
        """
        if full is not None:
            self._check_same_data(full)
        responses, df, rss = self._responses, self.df_residual, self._rss
        with responses.space.active():
            tss, n, rank = (self._of_reads(attrgetter(f"_solved.{name}")) for name in ("tss", "n", "rank"))
            weighting = self._of_reads(lambda fit: fit._responses.stack(log_weights, self._design, shared=True))
            model_df = rank if self._design.constant is None else rank - 1
            tss = np.where(self._status == CONSTANT, np.nan, tss)
            deviance = n * (np.log(2 * np.pi * rss / n) + 1) - weighting
            f = np.where(model_df > 0, (tss - rss) / model_df / self.residual_variance, np.nan)
            columns = {
                "r2": 1 - rss / tss,
                "adjusted_r2": 1 - self.residual_variance / (tss / (df + model_df)),
                "f": f,
                "p": f_tail(f, model_df, df),
                "log_likelihood": -deviance / 2,
                "aic": deviance + 2 * (rank + 1),
                "bic": deviance + np.log(n) * (rank + 1),
                "cp": rss / (full or self).residual_variance - n + 2 * rank,
            }
        return make_frame(columns, self.genes)

    def tolerance(self) -> Frame:
        """Per coefficient, the share of its column's variance that the others leave, and its inverse."""
        design = self._design
        kept = columns_of(design.tested_terms)
        weights = design.roots**2
        centred = design.matrix[:, kept]
        if design.constant is not None:
            centred = centred - weights @ centred / weights.sum()
        spread = design.contrasts(np.eye(len(design.names))[kept])
        inflation = np.nan_to_num(row_dots(spread, spread) * (weights @ centred**2), nan=np.inf)
        return make_frame({"tolerance": 1 / inflation, "vif": inflation}, [design.names[j] for j in kept])

    def diagnostics(self, genes: Sequence[Hashable] | str | int | None = None) -> Diagnostics:
        """Residuals and influence for all genes, or for some, by name or else by position.

        They are from all the values, even the `zeros` that the tests leave out.
        """
        responses = self._responses
        with responses.space.active():
            names = self.genes
            if genes is not None:
                index = gene_positions(genes, self.genes, len(self._status))
                names = index if names is None else names[index]
                responses = responses.subset(index)
            arrays = responses.stack(diagnose, self._design.absorbed, cost=16 * len(self._design.roots))
            fields = [array.T if array.ndim == 2 else array for array in arrays]
            delivered = responses.table.deliver(Diagnostics(*fields))
            return replace(delivered, genes=names, samples=responses.table.row_names)

    def variance_models(self, *, groups: Vector = None, thresholds: Sequence[float] | None = None) -> Frame:
        """REML AIC, BIC and likelihood ratio of one variance for all genes, one each, and one per group."""
        codes = variance_groups(self.residual_variance, self.genes, groups, thresholds)
        determinants = self._of_reads(lambda fit: fit._solved.log_determinant) + self._design.log_determinant
        return compare_variance_models(self._rss, self.df_residual, determinants, codes)


def _with_equations(
    y: Array, weights: Array | None, coordinates: Array, basis: Basis, step: Callable[..., Array], *args: object
) -> Array:
    return step(coordinates, normal_equations(used_weights(y, weights, basis.roots), basis)[0], *args)


def _contrast_block(
    coordinates: Array, normal: NormalEquations, contrasts: Array, deficient: bool
) -> tuple[Array, Array]:
    """(genes, m) estimates of (m, r) contrasts, and their variances per unit of residual variance."""
    xp = space_of(coordinates).xp
    estimate = coordinates @ contrasts.T
    if deficient:
        estimate = xp.where(normal.determine(contrasts), estimate, xp.nan)
    return estimate, normal.variances(contrasts)
