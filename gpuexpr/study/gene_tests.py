"""One model fitted to every gene of a table, with its tests and the checks on their outcome."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.counts.voom import Voom
from gpuexpr.errors import InputError, name_some
from gpuexpr.factor.pca import PCAResult, pca
from gpuexpr.linear import quoting
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import as_python, split_formula, variables_of
from gpuexpr.linear.mixed import MixedFit, lmm
from gpuexpr.linear.ordinary import LinearFit, lm
from gpuexpr.linear.quality import span_for_weights
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.study import annotation, cell_tests, levels, sheets, weighting
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.checks.layout import Layout
from gpuexpr.study.inputs import on_workers
from gpuexpr.study.portion import portion_of
from gpuexpr.study.record import Check, Record
from gpuexpr.study.responses import Responses, prepare_responses
from gpuexpr.study.transforms import CELLS, choose_transform
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.containers import Labelled
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io import Expression, ReadOptions

_CONFIDENCE = 0.95
_TOP_COLUMNS = ("term", "estimate", "ci_low", "ci_high", "mean", "t", "p", "p_adjusted", "status")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DifferentialExpression(Result):
    """See `differential_expression`. `coefficients`, `anova` and `contrasts` are the command's tables, with
    ``log10_p``. `values` is samples x genes on the scale that was fitted, and `genes` their annotation."""

    fit: LinearFit | MixedFit
    formula: str
    transform: str
    coefficients: Frame
    anova: Frame
    contrasts: Frame | None
    values: Labelled
    samples: Frame
    genes: Frame
    #: For counts, the weights and the trend behind them.
    voom: Voom | None
    #: A Series by sample, whose product is 1, if the samples were weighted.
    sample_weights: Series | None
    #: The PCA of -log10 p over the effects, of the genes that show any; None if there are too few.
    pvalue_map: PCAResult | None
    notes: tuple[str, ...]
    checks: tuple[Check, ...]
    #: The contrasts and the coefficients but the intercept, with their limits and each gene's ``position``.
    _effects: Frame
    _means: Host
    #: For single cells, the table that `pseudobulk` made of them.
    sums: "Expression | None" = None

    def top(self) -> Frame:
        """The effects by term, then by p-value: ``gene``, its annotation, ``term, estimate, ci_low, ci_high, mean,
        t, p, p_adjusted, status``. The limits are of a 95% interval, and ``mean`` is on the fitted scale.

        Contrasts come first, then the factors that were given a `reference`.
        """
        import pandas as pd

        order = np.lexsort((self._effects["log10_p"], self._effects["term"].factorize()[0]))
        ranked = self._effects.iloc[order].reset_index(drop=True)
        positions = ranked["position"].to_numpy()
        ranked = ranked.assign(ci_low=ranked["lower"], ci_high=ranked["upper"], mean=self._means[positions])
        facts = self.genes.iloc[positions].reset_index(drop=True)
        facts = facts.rename(columns={name: f"input_{name}" for name in ("gene", *_TOP_COLUMNS)})
        return pd.concat([ranked[["gene"]], facts, ranked[list(_TOP_COLUMNS)]], axis=1)

    def ranks(self, *, by: str = "auto") -> dict[str, Series]:
        """For each term of `top`, a Series of the tested genes' t statistics in decreasing order: a ``.rnk`` file.

        Genes are named `by` a column of their annotation, by ``"gene"``, or with ``"auto"`` by their symbols if
        they have any. Of those that share a name, the most expressed is kept. The t is always that against 0.
        """
        if not isinstance(by, str) or by not in ("auto", "gene", *self.genes):
            raise InputError(f"by is {by!r}; choose one of {name_some(['auto', 'gene', *self.genes], 20)}.")
        column = None if by == "gene" else by
        if by == "auto":
            column = annotation.symbols_of(self.genes)
        return annotation.ranked_lists(self._effects, self.genes, self._means, column)

    def _headline(self) -> str:
        return f"of {len(self.genes):,} genes by {self.formula!r}"


@dataclass(frozen=True, kw_only=True)
class Asked:
    """The options of `differential_expression` that say how to test a table."""

    reference: Mapping[str, object] | None
    contrast: str | Sequence[str] | None
    moderated: bool
    trend: bool
    robust: bool
    sample_weights: bool
    min_log2_fold: float
    transform: str
    normalize: str
    type: int
    coding: str
    adjust: str
    family: str
    alpha: float
    genes: Path | None
    min_counts: float
    options: "ReadOptions | None"
    device: str | None
    client: "Client | None"
    #: Whether the rows are sums of cells, however few counts they have.
    are_sums: bool = False


class _TestOptions(TypedDict):
    """What the tests of coefficients and of contrasts both take."""

    adjust: str
    family: str
    min_log2_fold: float
    confidence: float
    log10: bool


def fit_and_test(
    data: "Expression", formula: str | None, asked: Asked, record: Record | None = None
) -> DifferentialExpression:
    record = record or Record(list(data.notes))
    reference = asked.reference or {}
    are_cells = False
    if not asked.are_sums:
        data, are_cells = cell_tests.as_replicates(
            data, asked.transform, asked.normalize, asked.min_counts, formula, record, asked.device
        )
    formula, sheet = model_of(data.samples, formula, reference, record)
    fixed, random = split_formula(formula)
    design = build_design(fixed, sheet, [], coding=asked.coding, reference=asked.reference)
    run_checks(stages.Files(data, factors=[] if are_cells else list(design.categorical)), record)
    run_checks(
        stages.Model(sheet, design, has_random_terms=bool(random), is_of_cells=are_cells or asked.are_sums), record
    )
    levels.note_other_controls(design, reference, record.notes)

    facts = annotation.annotated_genes(data, asked.genes, asked.options, record)

    y: Labelled
    if are_cells:
        y, transform = data, "none"
    else:
        y, transform = choose_transform(data, data._stated, asked.transform, record)
    span = span_for_weights(formula, sheet, design)
    responses = prepare_responses(
        y, design, transform, asked.normalize, span if asked.sample_weights else None, record.notes, asked.device
    )
    quality = _named_weights(responses, sheet, span, record)
    if are_cells:
        transform = CELLS
    fit = _fit(responses, formula, sheet, transform, asked, record.notes, is_mixed=bool(random))

    anova = fit.anova(asked.type, adjust=asked.adjust, family=asked.family, log10=True)
    coefficients = _coefficients(fit, asked)
    contrasts = _contrasts(fit, asked)
    slopes = coefficients[coefficients["term"] != "Intercept"]
    asked_first = _by_interest(slopes, design, reference)
    effects = _stacked(asked_first if contrasts is None else [contrasts, *asked_first])
    if not are_cells:
        tested = _tested_genes(anova, responses.logs.shape[1])
        fitted = stages.FittedGenes(responses, design, span, tested, anova, effects, asked.alpha, transform)
        _check_outcome(fitted, record)
    notes, checks = record.close()
    added = ["position", "lower", "upper"]
    return DifferentialExpression(
        fit=fit,
        formula=formula,
        transform=transform,
        coefficients=coefficients.drop(columns=added),
        anova=anova,
        contrasts=None if contrasts is None else contrasts.drop(columns=added),
        values=responses.logs,
        samples=sheet,
        genes=facts,
        voom=responses.voom,
        sample_weights=quality,
        pvalue_map=_map_pvalues(slopes if contrasts is None else contrasts, data.columns, asked.alpha),
        notes=notes,
        checks=checks,
        _effects=effects,
        _means=responses.means(),
    )


def columns_in(formula: str, sheet: Frame) -> list[str]:
    fixed, random = split_formula(formula)
    used = [*variables_of(as_python(fixed, sheet), sheet), *(name for term in random for name in term.groups)]
    return [name for name in dict.fromkeys(used) if name in sheet]


def model_of(sheet: Frame, formula: str | None, reference: Mapping[str, object], record: Record) -> tuple[str, Frame]:
    """The formula, and the sheet with the levels that it uses made ready."""
    if formula is not None:
        return formula, levels.with_one_spelling(sheet, columns_in(formula, sheet), record)
    factor = sheets.only_factor(sheet)
    formula = f"~ {quoting.term(factor)}"
    record.notes.append(f"The model is {formula!r}, the sheet's only factor; see --formula.")
    sheet = levels.with_one_spelling(sheet, [factor], record)
    sheet[factor] = levels.with_control_first(sheet[factor], [] if factor in reference else record.notes).array
    return formula, sheet


def _named_weights(responses: Responses, sheet: Frame, span: Host, record: Record) -> Series | None:
    import pandas as pd

    if responses.sample_weights is None:
        return None
    weights = pd.Series(responses.sample_weights, sheet.index, name="weight").rename_axis("sample")
    weighting.note_weights(weights, span, record.notes)
    return weights


def _fit(
    responses: Responses, formula: str, sheet: Frame, transform: str, asked: Asked, notes: list[str], *, is_mixed: bool
) -> LinearFit | MixedFit:
    y = on_workers(responses.logs, asked.client, axis=1)
    moderated = asked.moderated and y.shape[1] > 1
    for flag, given in (("--trend", asked.trend), ("--robust", asked.robust)):
        if given and not moderated:
            raise InputError(f"{flag} needs moderation, which takes several genes; leave out --no-moderated or {flag}.")
    if asked.robust and is_mixed:
        raise InputError("--robust is for fixed effects only. Leave it out, or write the random term as a fixed one.")
    # Abundances have no weights to carry their trend of variance, so the prior does.
    trend = moderated and (asked.trend or transform in ("normalized", CELLS))
    fit_models: Callable[..., LinearFit | MixedFit] = lmm if is_mixed else partial(lm, robust=asked.robust)
    fit = fit_models(
        y,
        formula,
        sheet,
        moderated=moderated,
        trend=trend,
        weights=responses.weights,
        coding=asked.coding,
        reference=asked.reference,
        device=asked.device,
    )
    notes += [*_how_fitted(fit, asked.robust, trend, asked.min_log2_fold), *fit.notes, *fit.baselines()]
    return fit


def _how_fitted(fit: LinearFit | MixedFit, robust: bool, trend: bool, min_log2_fold: float) -> list[str]:
    is_mixed = isinstance(fit, MixedFit)
    if fit.prior_df is None:
        mixed = "A mixed model was fitted to each gene by REML, with Satterthwaite's degrees of freedom."
        notes = [mixed if is_mixed else "Each gene has its own variance."]
    else:
        what = "A mixed model was fitted to each gene. Its variances" if is_mixed else "Variances"
        how = " robustly" if robust else ""
        if trend:
            how += " along a trend on the mean"
        rounded_df = float(f"{fit.prior_df:.3g}")
        notes = [f"{what} were moderated{how}, with {rounded_df:,g} prior df."]
    if min_log2_fold:
        notes.append(
            f"Coefficients and contrasts were tested for a size above {min_log2_fold:g}. "
            "The analysis of variance still tests for any change."
        )
    return notes


def _with_positions(table: Frame, n_genes: int) -> Frame:
    """Names of genes may repeat, so a long table's rows are tied to them by position."""
    rows_per_gene = len(table) // n_genes
    return table.assign(position=np.arange(len(table)) // rows_per_gene)


def _stacked(tables: list[Frame]) -> Frame:
    import pandas as pd

    return pd.concat(tables, ignore_index=True)


def _by_interest(slopes: Frame, design: Design, with_reference: Collection[str]) -> list[Frame]:
    """The coefficients of the factors that were given a reference level, then the others, which are often batches."""
    factors = {term: levels.factors_behind(term, design) for term in slopes["term"].unique()}
    of_interest = [term for term, names in factors.items() if names and set(names) <= set(with_reference)]
    is_of_interest = slopes["term"].isin(of_interest)
    return [slopes[is_of_interest], slopes[~is_of_interest]]


def _coefficients(fit: LinearFit | MixedFit, asked: Asked) -> Frame:
    return _with_positions(fit.coefficients(**_test_options(asked)), len(fit.status))


def _spec_and_stratum(text: str, design: Design) -> tuple[str, str | None]:
    """``diet | genotype`` in two. A bar within the name of a factor or a coefficient divides nothing."""
    hidden = text
    for name in sorted({*design.categorical, *design.names}, key=len, reverse=True):
        hidden = hidden.replace(name, " " * len(name))
    at = len(hidden.partition("|")[0])
    return text[:at].strip(), text[at + 1 :].strip() or None


def _contrasts(fit: LinearFit | MixedFit, asked: Asked) -> Frame | None:
    texts = [asked.contrast] if isinstance(asked.contrast, str) else list(asked.contrast or ())
    if not texts:
        return None
    parts = []
    for text in texts:
        spec, within = _spec_and_stratum(text, fit._design)
        part = fit.contrast(spec, within=within, **_test_options(asked))
        parts.append(_with_positions(part, len(fit.status)))
    table = _stacked(parts).sort_values("position", kind="stable", ignore_index=True)
    if asked.family == "all":
        table["p_adjusted"] = adjust_pvalues(table["p"], asked.adjust)
    return table


def _test_options(asked: Asked) -> _TestOptions:
    return _TestOptions(
        adjust=asked.adjust, family=asked.family, min_log2_fold=asked.min_log2_fold, confidence=_CONFIDENCE, log10=True
    )


def _tested_genes(anova: Frame, n_genes: int) -> Host:
    has_test = anova["p"].notna().to_numpy().reshape(n_genes, -1)
    return np.flatnonzero(has_test.any(axis=1))


def _check_outcome(fitted: stages.FittedGenes, record: Record) -> None:
    portion = portion_of(fitted.responses.logs, fitted.tested)
    layout = Layout.of_design(fitted.design)
    run_checks(stages.PreparedTable(portion, layout, fitted.transform), record)
    run_checks(fitted, record)
    run_checks(stages.Neighbours(portion, layout, fitted.responses.sample_weights), record)


def _map_pvalues(effects: Frame, genes: Names, alpha: float) -> PCAResult | None:
    """The course's PCA of the log p-values, of the genes that show any effect."""
    import pandas as pd

    logs, adjusted = (effects[column].to_numpy().reshape(len(genes), -1) for column in ("log10_p", "p_adjusted"))
    kept = (adjusted < alpha).any(axis=1) & np.isfinite(logs).all(axis=1)
    if logs.shape[1] < 2 or len(np.unique(logs[kept, 0])) <= 2:
        return None
    terms = effects["term"].iloc[: logs.shape[1]].to_numpy()
    return pca(pd.DataFrame(-logs[kept], genes[kept], terms), 2)
