"""`lmm`: one linear mixed model, fitted to every gene."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import Array, Host, map_arrays, space_of, to_host
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.linear.design import Design, Term, build_design, unit_columns
from gpuexpr.linear.exactness import lacks_residual
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.hypotheses import term_order
from gpuexpr.linear.inference import (
    BOUNDARY,
    CONSTANT,
    EXACT,
    NO_DF,
    NOT_CONVERGED,
    OK,
    Estimates,
    GeneModels,
    Sums,
    long_table,
)
from gpuexpr.linear.mixed_moderation import Moderated, moderate_mixed, posteriors
from gpuexpr.linear.normal import Basis, absorbing, largest_block, weighted_gram
from gpuexpr.linear.posterior import Posterior
from gpuexpr.linear.profile import LARGEST_LOADING
from gpuexpr.linear.random import Component, RandomDesign, build_random, cells, joint_span
from gpuexpr.linear.reml import Mixed, Plans, fit_block, make_plan
from gpuexpr.linear.responses import Responses, log_weights, take_responses
from gpuexpr.linear.satterthwaite import contrast_block, fixed_hypothesis, sequential_hypothesis
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import Solved, has_value, used_weights, with_mean
from gpuexpr.linear.strata import Unshareable
from gpuexpr.linear.zeros import ExactZeros, ZeroRule, exact_zeros, overlaid, take_zeros, term_hypotheses
from gpuexpr.table.aliases import Data, Frame, Sheet
from gpuexpr.table.containers import computing
from gpuexpr.table.result import make_frame

#: As lme4's ``isSingular``.
_SINGULAR = 1e-4
#: The statuses of the genes that have tests.
_TESTED = (OK, BOUNDARY)
#: A function of `satterthwaite`: from a block of fits, their matrices and its own arguments, to arrays by gene.
_Test = Callable[..., tuple[Array, ...]]


def lmm(
    y: Data,
    formula: str,
    samples: Sheet,
    *,
    method: str = "reml",
    moderated: bool = False,
    trend: bool = False,
    weights: Data = None,
    zeros: Data = None,
    coding: str = "treatment",
    reference: Mapping[str, object] | None = None,
    device: str | None = None,
) -> "MixedFit":
    """A mixed model for each column of samples x genes `y`, by ``"reml"`` or ``"ml"``, in float64.

    Random terms are written as in lme4: ``(1 | a)``, ``(1 | a/b)``, ``(1 | a) + (1 | b)``,
    ``(x | a)`` and ``(x || a)``. Tests have Satterthwaite's degrees of freedom, as in lmerTest. A
    variance may be exactly zero; the gene's status is then ``"boundary"``, and its tests stand.

    If `moderated`, the tests share information on the variances between genes, with a `trend` on mean
    expression; the tables of variances, random effects and criteria remain each gene's own. Where that
    cannot be done, `prior_df` is None and a note says why. The other arguments are those of `lm`.
    """
    check_choice("method", method, ("reml", "ml"))
    moderated, trend = check_switch("moderated", moderated), check_switch("trend", trend)
    if trend and not moderated:
        raise InputError("trend is a way to moderate the variances; give moderated=True as well.")
    if moderated and method != "reml":
        raise InputError("Moderation rests on the restricted likelihood; give method='reml', or moderated=False.")
    fixed, terms = split_formula(formula)
    if not terms:
        raise InputError(f"The formula {formula!r} has no random term such as (1 | mouse); use gpuexpr.lm.")
    with computing(y, device, "y") as table:
        notes: list[str] = []
        responses, sample_weights = take_responses(table, weights)
        sheet = joined_sheet(table, samples, notes)
        design = build_design(fixed, sheet, notes, coding=coding, reference=reference, weights=sample_weights)
        random = build_random(terms, sheet, design)
        _check_memory(responses, design, random)
        joint = absorbing(joint_span(design, random), design.roots)
        of_groups = of_levels = None
        if zeros is not None:
            responses, marks = take_zeros(responses, zeros)
            of_groups, of_levels = (exact_zeros(responses, marks, model) for model in (design.absorbed, joint))
        fit = _own_fit(formula, method, responses, design, random, joint)
        if moderated:
            has_zeros = np.isin(np.arange(table.shape[1]), [] if of_levels is None else of_levels.genes)
            try:
                found = moderate_mixed(
                    responses, design, random, fit._plans, fit._solved, fit._tested, has_zeros, trend
                )
                fit = replace(fit, prior_df=found.shared.df, _moderated=found)
            except Unshareable as reason:
                notes.append(f"Variances were not moderated, since {reason}.")
        fit = _minding_zeros(fit, of_groups, of_levels, joint)
    return replace(fit, genes=table.column_names, notes=tuple(notes))


def _own_fit(
    formula: str, method: str, responses: Responses, design: Design, random: RandomDesign, joint: Basis
) -> "MixedFit":
    """Of genes without names, each alone. `joint` is the model with its random effects as fixed ones."""
    solved = responses.solve(design, matrices=True)
    separately = responses.weights is not None or responses.table.has_missing()
    own_plan = make_plan(random, design, shared=False) if separately else None
    plans = responses.place(Plans(make_plan(random, design, shared=True), own_plan))
    cost, least = _block_size(plans, design.basis.shape[1])
    mixed = Mixed(*responses.stack(fit_block, design, plans, method == "reml", cost=cost, least=least))
    return MixedFit(
        formula=formula,
        genes=None,
        notes=(),
        method=method,
        _design=design,
        _status=_status(responses.status(solved), lacks_residual(responses, solved, joint), mixed, random),
        _random=random,
        _responses=responses,
        _plans=plans,
        _solved=solved,
        _mixed=mixed,
    )


def _minding_zeros(
    fit: "MixedFit", of_groups: ExactZeros | None, of_levels: ExactZeros | None, joint: Basis
) -> "MixedFit":
    """With fits that leave out the zeros of the fixed effects, and then those of the random term's levels too.

    A donor with no read says nothing of an effect within donors, but is evidence on one between them.
    """
    design, refits = fit._design, []
    for zeros, random in ((of_groups, None), (of_levels, fit._random.z)):
        if zeros is None:
            continue
        reads = _own_fit(fit.formula, fit.method, zeros.left_out_of(fit._responses), design, fit._random, joint)
        # With one value left for each level the variances cannot be told apart, except by a prior.
        both = reads._responses.solve(joint)
        is_flat = to_host(both.n == both.rank) & (reads._responses.status(reads._solved) == OK)
        reads = replace(reads, _status=np.where(is_flat, NO_DF if fit._moderated is None else OK, reads._status))
        if fit._moderated is not None:
            shared = fit._moderated.shared.of_genes(zeros.genes)
            reads = replace(reads, _moderated=posteriors(reads._responses, design, reads._plans, shared, reads._tested))
        refits.append((ZeroRule.of(zeros, design, random), reads))
    if of_groups is None:
        return replace(fit, _without_zeros=tuple(refits))
    # The zeros add next to nothing to the sum of squares, so only its divisor is wrong.
    (df,), (fewer,) = (fetch(own._solved.n - own._solved.rank) for own in (fit, refits[0][1]))
    prior_df = fit.prior_df or 0.0
    inflation = np.maximum(df + prior_df, 1) / np.maximum(overlaid(df, of_groups.genes, fewer) + prior_df, 1)
    return replace(fit, _without_zeros=tuple(refits), _inflation=inflation[:, None])


def _check_memory(responses: Responses, design: Design, random: RandomDesign) -> None:
    """Each gene keeps its normal equations, and its covariance with the derivatives, twice if moderated."""
    n_genes, rank = responses.genes.shape[0], design.basis.shape[1]
    require_memory(
        8 * n_genes * rank**2 * (4 + 2 * len(random.diagonal)),
        responses.space,
        f"A mixed model with {rank:,} fixed coefficients, for {n_genes:,} genes,",
        "Write a factor of many levels as a random term, such as (1 | batch), or fit fewer genes at a time.",
    )


def _block_size(plans: Plans, rank: int) -> tuple[int, int]:
    """The working values per gene, and the fewest genes of a block."""
    n, q = plans.shared.z.shape
    separately = plans.own is not None
    if not separately and plans.shared.spectrum is not None:
        return 2 * q * rank, 1024
    if plans.shared.diagonal.shape[0] == 1:
        return 2 * n * rank, 256
    cost = plans.shared.diagonal.shape[0] * q * q
    if separately:
        cost = max(cost, n * q)
    return cost, int(np.clip(2**19 // cost, 1, 256))


def _status(ordinary: Host, exact: Host, mixed: Mixed, random: RandomDesign) -> Host:
    """(genes) the status of the `ordinary` fit if that is special, and otherwise the mixed fit's own."""
    loadings, converged = fetch(mixed.loadings, mixed.converged)
    conditions = [
        ordinary != OK,
        exact | (np.abs(loadings).max(axis=1) >= LARGEST_LOADING),
        converged == 0,
        np.abs(loadings[:, random.diagonal]).min(axis=1) < _SINGULAR,
    ]
    return np.select(conditions, [ordinary, EXACT, NOT_CONVERGED, BOUNDARY], OK)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MixedFit(GeneModels):
    """See `lmm`, and `GeneModels` for the tables. A gene without a residual variance has no tests."""

    method: str
    #: Of the residual variance, if the tests are moderated. With a prior for each band of weights, their median.
    prior_df: float | None = None
    _random: RandomDesign
    _responses: Responses
    _plans: Plans
    _solved: Solved
    #: Each gene's own fit, and what its tests use instead if they are moderated.
    _mixed: Mixed
    _moderated: Moderated | None = None
    #: Fits of the genes that have exact zeros, without those.
    _without_zeros: "tuple[tuple[ZeroRule, MixedFit], ...]" = ()
    #: (genes, 1) the degrees of freedom with the exact zeros, over those without: a factor on a test's variance.
    _inflation: Host | float = 1.0

    @property
    def _tested(self) -> Host:
        return np.isin(self._status, _TESTED)

    def _masked(self, values: Host) -> Host:
        """NaN for the genes whose fit cannot be tested."""
        return np.where(_by_gene(self._tested, values), values, np.nan)

    @cached_property
    def _unweighted_gram(self) -> Array:
        """Which hypothesis a sequential test is of depends on the samples present, not on their weights."""
        if self._responses.weights is None and (self._design.roots == 1).all():
            return self._solved.gram
        return self._responses.stack(_presence_gram, self._design)

    def _over_genes(
        self, step: _Test, *args: object, caution: Callable[[list[Host]], Host], gram: Array | None = None
    ) -> list[Host]:
        """Tests from the genes' own fits, or from their posteriors.

        A posterior that the grid cuts short has too large a residual variance and too small a random one. Such a
        gene takes, test by test, whichever of the two answers has the more `caution`.
        """
        if self._moderated is None:
            return self._over_fits(self._mixed, step, args, gram)
        found = self._over_fits(self._moderated.posterior, step, args, gram)
        if not self._moderated.cut_short.any():
            return found
        own = self._over_fits(self._mixed, step, args, gram)
        is_safer = caution(own) > caution(found)
        takes_own = _by_gene(self._moderated.cut_short, is_safer) & is_safer
        return [np.where(takes_own, *pair) for pair in zip(own, found, strict=True)]

    def _over_fits(
        self, fit: Mixed | Posterior, step: _Test, args: tuple[object, ...], gram: Array | None
    ) -> list[Host]:
        """``step(mixed, gram, inverse, *args)``, for the response itself rather than the centred one."""
        space, solved = self._responses.space, self._solved
        coordinates = space.xp.where(space.adopt(self._status == CONSTANT)[:, None], 0.0, fit.coordinates)
        coordinates = with_mean(coordinates, solved.mean, self._responses.basis(self._design))
        mixed = fit._replace(coordinates=coordinates)
        matrices: tuple[Array, Array] = (solved.gram if gram is None else gram, solved.inverse)

        def block(span: slice) -> tuple[Array, ...]:
            own = (matrix if matrix.shape[0] == 1 else matrix[span, ...] for matrix in matrices)
            return step(cut_each(mixed, span), *own, *args)

        cost = 4 * math.prod(mixed.slopes.shape[1:])
        if isinstance(fit, Posterior):
            cost += 2 * fit.shares.shape[1] * coordinates.shape[1]
        least = max(min(256, largest_block(space) // cost), 1)
        return fetch(*stack_blocks(block, len(self._status), space, cost=cost, least=least))

    def _estimate(self, contrasts: Host, threshold: float = 0.0) -> Estimates:
        found = self._estimate_from_all(contrasts, threshold)
        for rule, reads in self._without_zeros:
            found = rule.estimates(contrasts, found, reads._estimate(contrasts, threshold))
        return found._replace(se=self._masked(found.se), df=self._masked(found.df))

    def _estimate_from_all(self, contrasts: Host, threshold: float = 0.0) -> Estimates:
        with self._responses.space.active():
            placed = self._responses.space.floats(contrasts)
            estimate, variance, df = self._over_genes(contrast_block, placed, threshold, caution=_larger_variance)
            variance, df = variance * self._inflation, df / self._inflation
            lost = np.isnan(estimate)
            return Estimates(estimate, np.where(lost, np.nan, np.sqrt(variance)), np.where(lost, np.nan, df))

    def _sums(self, kind: int) -> Sums:
        with self._responses.space.active():
            parts = [self._test(term, kind) for term in self._design.tested_terms]
            f, df, df_residual = (np.stack(values, axis=1) for values in zip(*parts, strict=True))
            fit = self._mixed if self._moderated is None else self._moderated.posterior
            variance = to_host(fit.variance)
            sum_sq = np.where(self._status[:, None] > BOUNDARY, 0.0, f * df * variance[:, None])
        found = Sums(df, sum_sq, f / self._inflation, df_residual / self._inflation)
        for rule, reads in self._without_zeros:
            found = rule.sums(term_hypotheses(self._design, kind), found, reads._sums(kind), self._estimate_from_all)
        return found._replace(f=self._masked(found.f), df_residual=self._masked(found.df_residual))

    def _test(self, term: Term, kind: int) -> list[Host]:
        """The degrees of freedom depend on how a hypothesis is written, so it is written as in lmerTest."""
        design, space = self._design, self._responses.space
        columns = design.in_basis(design.coded("treatment")[0])
        given, own = term_order(design, term, kind)
        contained = design.is_margin(term)
        if kind == 3 and contained:
            summed = design.in_basis(design.coded("sum")[0])
            rows = np.full((len(own), len(summed)), np.nan)
            # With an empty cell the matrix is not square, and the hypothesis cannot be tested.
            if summed.shape[0] == summed.shape[1]:
                rows = np.linalg.inv(summed)[own]
                rows = np.linalg.solve(rows @ columns[:, own], rows)
            return self._over_genes(fixed_hypothesis, space.floats(rows), caution=_smaller_f)
        ordered, lengths = unit_columns(columns[:, np.append(given, own)])
        placed = map_arrays(space.floats, (ordered, lengths[len(given) :]))
        stepwise = kind == 1 or contained
        return self._over_genes(
            sequential_hypothesis, *placed, len(given), stepwise, caution=_smaller_f, gram=self._unweighted_gram
        )

    def _covariances(self, component: Component) -> Host:
        """(genes, effects, effects) on the scale of the data."""
        entries, variance = to_host(self._mixed.entries), to_host(self._mixed.variance)
        fitted = np.empty((len(variance), *component.back.shape))
        for (row, column), k in zip(cells(component), component.entries, strict=True):
            fitted[:, row, column] = fitted[:, column, row] = entries[:, k] * variance
        return self._masked(component.back @ fitted @ component.back.T)

    def variances(self) -> Frame:
        """``gene, term, variance``, for each grouping factor, each slope (``x | group``), and ``residual``.

        All are in the squared unit of `y`. With weights, the residual variance is therefore its mean over the
        gene's samples, where lme4 gives its value at a weight of 1. They are from all the values, even the
        `zeros` that the tests leave out.
        """
        names: list[str] = []
        columns = []
        for component in self._random.components:
            names += map(component.name, range(len(component.effects)))
            columns.append(np.diagonal(self._covariances(component), axis1=1, axis2=2))
        columns.append(self._masked(self._residual_variance())[:, None])
        return long_table(self.genes, [*names, "residual"], {"variance": np.hstack(columns)})

    def variance_shares(self) -> Frame:
        """``gene, term, share``: what each grouping factor and the residual add to a sample's variance."""
        parts: dict[str, Host] = {}
        for component in self._random.components:
            added = np.sum(self._covariances(component) * component.moments, axis=(1, 2))
            parts[component.group] = parts.get(component.group, 0) + added
        values = np.column_stack([*parts.values(), self._residual_variance()])
        return long_table(self.genes, [*parts, "residual"], {"share": values / values.sum(axis=1, keepdims=True)})

    def _residual_variance(self) -> Host:
        with self._responses.space.active():
            return to_host(
                self._mixed.variance * self._responses.stack(_mean_inverse_weight, self._design, shared=True)
            )

    def correlations(self) -> Frame:
        """``gene, term, correlation`` between the random effects of one grouping factor."""
        names = []
        columns = [np.empty((len(self._status), 0))]
        for component in self._random.components:
            matrix = self._covariances(component)
            for row, column in cells(component):
                if row == column:
                    continue
                names.append(f"{component.effects[column]}, {component.effects[row]} | {component.group}")
                with np.errstate(all="ignore"):
                    correlation = matrix[:, row, column] / np.sqrt(matrix[:, row, row] * matrix[:, column, column])
                columns.append(correlation[:, None])
        return long_table(self.genes, names, {"correlation": np.hstack(columns)})

    def random_effects(self) -> Frame:
        """``gene, term, level, effect``: the predicted effects (BLUPs)."""
        effects = to_host(self._mixed.effects)
        names, levels, columns = [], [], []
        for component in self._random.components:
            columns.append((component.back @ effects[:, component.columns]).reshape(len(effects), -1))
            names += [component.name(e) for e in range(len(component.effects)) for _ in component.levels]
            levels += component.levels * len(component.effects)
        table = long_table(self.genes, names, {"effect": self._masked(np.hstack(columns))})
        table.insert(2, "level", levels * len(effects))
        return table

    def criteria(self) -> Frame:
        """Per gene: the (restricted) log-likelihood, AIC and BIC, as in lme4."""
        design, responses = self._design, self._responses
        with responses.space.active():
            weighting = responses.stack(log_weights, design, shared=True)
            deviance, n, rank, weighting = fetch(self._mixed.deviance, self._solved.n, self._solved.rank, weighting)
            deviance = self._masked(deviance - weighting)
            if self.method == "reml":
                deviance += design.log_determinant
            count = rank + len(self._random.diagonal) + 1
            columns = {
                "log_likelihood": -deviance / 2,
                "aic": deviance + 2 * count,
                "bic": deviance + np.log(n) * count,
            }
        return make_frame(columns, self.genes)


def _by_gene(mask: Host, values: Host) -> Host:
    """A (genes) mask, shaped to broadcast against values whose first axis is the genes'."""
    return np.expand_dims(mask, tuple(range(1, values.ndim)))


def _larger_variance(contrasts: list[Host]) -> Host:
    return contrasts[1]


def _smaller_f(test: list[Host]) -> Host:
    return -test[0]


def _mean_inverse_weight(y: Array, weights: Array | None, basis: Basis) -> Array:
    space = space_of(basis.q)
    xp, weights = space.xp, used_weights(y, weights, basis.roots) * basis.roots**2
    count = xp.sum(space.floats(weights > 0), axis=1)
    return xp.sum(xp.where(weights > 0, 1 / weights, 0.0), axis=1) / xp.maximum(count, 1.0)


def _presence_gram(y: Array, weights: Array | None, basis: Basis) -> Array:
    """(genes, r, r) the design's products over each gene's samples, with all weights taken out."""
    space = space_of(basis.q)
    roots = basis.roots[:, None]
    unweighted = space.xp.where(roots > 0, basis.q / roots, 0.0)
    return weighted_gram(space.floats(has_value(y, weights)), unweighted)
