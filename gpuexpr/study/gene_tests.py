"""One model fitted to every gene of a table, with its tests and the checks on their outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.factor.pca import PCAResult, pca
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import as_python, split_formula, variables_of
from gpuexpr.linear.mixed import MixedFit, lmm
from gpuexpr.linear.ordinary import LinearFit, lm
from gpuexpr.linear.quality import span_for_weights
from gpuexpr.linear.voom import Voom
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.study import annotation, cell_tests, outcome, sheets, weighting
from gpuexpr.study.inputs import on_workers
from gpuexpr.study.neighbours import check_neighbours
from gpuexpr.study.record import Check, Record
from gpuexpr.study.responses import Responses, prepare_responses
from gpuexpr.study.transforms import CELLS, choose_transform
from gpuexpr.table.containers import Labelled
from gpuexpr.table.result import Frame, Result

if TYPE_CHECKING:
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
    sample_weights: Frame | None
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
        t, p, p_adjusted, status``. The limits are of a 95% interval, and ``mean`` is on the fitted scale."""
        import pandas as pd

        effects = self._effects
        ranked = effects.iloc[np.lexsort((effects["log10_p"], effects["term"].factorize()[0]))].reset_index(drop=True)
        positions = ranked["position"].to_numpy()
        ranked = ranked.assign(ci_low=ranked["lower"], ci_high=ranked["upper"], mean=self._means[positions])
        facts = self.genes.iloc[positions].reset_index(drop=True)
        facts = facts.rename(columns={name: f"input_{name}" for name in ("gene", *_TOP_COLUMNS)})
        return pd.concat([ranked[["gene"]], facts, ranked[list(_TOP_COLUMNS)]], axis=1)

    def ranks(self, *, by: str = "auto") -> dict[str, Frame]:
        """For each term of `top`, a Series of the tested genes' t statistics in decreasing order: a ``.rnk`` file.

        Genes are named `by` a column of their annotation, by ``"gene"``, or with ``"auto"`` by their symbols if
        they have any. Of those that share a name, the most expressed is kept. The t is always that against 0.
        """
        if not isinstance(by, str) or by not in ("auto", "gene", *self.genes):
            raise InputError(f"by is {by!r}; choose one of {name_some(['auto', 'gene', *self.genes], 20)}.")
        column = annotation.symbols_of(self.genes) if by == "auto" else None if by == "gene" else by
        return annotation.ranked_lists(self._effects, self.genes, self._means, column)

    def _headline(self) -> str:
        return f"of {len(self.genes):,} genes by {self.formula!r}"


@dataclass(frozen=True, kw_only=True)
class Asked:
    """The options of `differential_expression` that say how to test a table."""

    reference: Mapping[str, Any] | None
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
    client: Any
    #: Whether the rows are sums of cells, however few counts they have.
    are_sums: bool = False


def fit_and_test(
    data: "Expression", formula: str | None, asked: Asked, record: Record | None = None
) -> DifferentialExpression:
    record, transform, are_cells = record or Record(list(data.notes)), asked.transform, False
    reference, coding, device, alpha = asked.reference, asked.coding, asked.device, asked.alpha
    if not asked.are_sums:
        data, are_cells = cell_tests.as_replicates(
            data, transform, asked.normalize, asked.min_counts, formula, record, device
        )
    formula, sheet = model_of(data.samples, formula, reference or {}, record)
    fixed, random = split_formula(formula)
    design = build_design(fixed, sheet, [], coding=coding, reference=reference)
    sheets.check_reading(data, [] if are_cells else design.categorical, record)
    if not random and not are_cells and not asked.are_sums:
        sheets.check_independence(sheet, design, record)
    sheets.check_slopes(design, record)
    sheets.note_other_controls(design, reference or {}, record.notes)

    facts = annotation.annotated_genes(data, asked.genes, asked.options, record)

    y, transform = (data, "none") if are_cells else choose_transform(data, data._stated, transform, record)
    span = span_for_weights(formula, sheet, design)
    responses = prepare_responses(
        y, design, transform, asked.normalize, span if asked.sample_weights else None, record.notes, device
    )
    quality = _named_weights(responses, sheet, span, record)
    y = on_workers(responses.logs, asked.client, axis=1)
    moderation = _moderation(
        asked.moderated and y.shape[1] > 1, asked.trend, asked.robust, CELLS if are_cells else transform, bool(random)
    )
    fitting: dict[str, Any] = {"weights": responses.weights, "coding": coding, "reference": reference, "device": device}
    fit: LinearFit | MixedFit = (
        lmm(y, formula, sheet, **moderation, **fitting) if random else lm(y, formula, sheet, **moderation, **fitting)
    )
    record.notes += [*_how_fitted(fit, moderation, asked.min_log2_fold), *fit.notes, *fit.baselines()]

    testing: dict[str, Any] = {"adjust": asked.adjust, "family": asked.family, "log10": True}
    anova = fit.anova(asked.type, **testing)
    testing["min_log2_fold"] = asked.min_log2_fold
    coefficients = _with_positions(fit.coefficients(confidence=_CONFIDENCE, **testing), len(fit.status))
    specs = [asked.contrast] if isinstance(asked.contrast, str) else list(asked.contrast or ())
    contrasts = _contrasts(fit, specs, testing) if specs else None
    slopes = coefficients[coefficients["term"] != "Intercept"]
    effects = _stacked([slopes] if contrasts is None else [contrasts, slopes])
    if not are_cells:
        _check_outcome(responses, design, span, anova, effects, alpha, transform, record)
    notes, checks = record.close()
    added = ["position", "lower", "upper"]
    return DifferentialExpression(
        fit=fit,
        formula=formula,
        transform=CELLS if are_cells else transform,
        coefficients=coefficients.drop(columns=added),
        anova=anova,
        contrasts=None if contrasts is None else contrasts.drop(columns=added),
        values=responses.logs,
        samples=sheet,
        genes=facts,
        voom=responses.voom,
        sample_weights=quality,
        pvalue_map=_map_pvalues(slopes if contrasts is None else contrasts, data.columns, alpha),
        notes=notes,
        checks=checks,
        _effects=effects,
        _means=responses.means(),
    )


def columns_in(formula: str, sheet: Frame) -> list[str]:
    fixed, random = split_formula(formula)
    used = [*variables_of(as_python(fixed, sheet), sheet), *(name for term in random for name in term.groups)]
    return [name for name in dict.fromkeys(used) if name in sheet]


def model_of(sheet: Frame, formula: str | None, reference: Mapping[str, Any], record: Record) -> tuple[str, Frame]:
    """The formula, and the sheet with the levels that it uses made ready."""
    if formula is not None:
        return formula, sheets.with_one_spelling(sheet, columns_in(formula, sheet), record)
    factor = sheets.only_factor(sheet)
    formula = f"~ {sheets.term(factor)}"
    record.notes.append(f"The model is {formula!r}, the sheet's only factor; see --formula.")
    sheet = sheets.with_one_spelling(sheet, [factor], record)
    sheet[factor] = sheets.with_control_first(sheet[factor], [] if factor in reference else record.notes).array
    return formula, sheet


def _named_weights(responses: Responses, sheet: Frame, span: Host, record: Record) -> Frame | None:
    import pandas as pd

    if responses.sample_weights is None:
        return None
    weights = pd.Series(responses.sample_weights, sheet.index, name="weight").rename_axis("sample")
    weighting.note_weights(weights, span, record.notes)
    return weights


def _moderation(moderated: bool, trend: bool, robust: bool, transform: str, is_mixed: bool) -> dict[str, Any]:
    """The options of `lm` or `lmm`. Abundances have no weights to carry their trend of variance, so the prior does."""
    for flag, given in (("--trend", trend), ("--robust", robust)):
        if given and not moderated:
            raise InputError(f"{flag} needs moderation, which takes several genes; leave out --no-moderated or {flag}.")
    if robust and is_mixed:
        raise InputError("--robust is for fixed effects only. Leave it out, or write the random term as a fixed one.")
    options = {"moderated": moderated, "trend": moderated and (trend or transform in ("normalized", CELLS))}
    return options if is_mixed else options | {"robust": robust}


def _how_fitted(fit: LinearFit | MixedFit, moderation: dict[str, Any], min_log2_fold: float) -> list[str]:
    is_mixed = isinstance(fit, MixedFit)
    if fit.prior_df is None:
        mixed = "A mixed model was fitted to each gene by REML, with Satterthwaite's degrees of freedom."
        notes = [mixed if is_mixed else "Each gene has its own variance."]
    else:
        what = "A mixed model was fitted to each gene. Its variances" if is_mixed else "Variances"
        how = " robustly" * moderation.get("robust", False) + " along a trend on the mean" * moderation["trend"]
        notes = [f"{what} were moderated{how}, with {float(f'{fit.prior_df:.3g}'):,g} prior df."]
    if min_log2_fold:
        notes.append(
            f"Coefficients and contrasts were tested for a size above {min_log2_fold:g}. "
            "The analysis of variance still tests for any change."
        )
    return notes


def _with_positions(table: Frame, n_genes: int) -> Frame:
    """Names of genes may repeat, so a long table's rows are tied to them by position."""
    return table.assign(position=np.arange(len(table)) // (len(table) // n_genes))


def _stacked(tables: list[Frame]) -> Frame:
    import pandas as pd

    return pd.concat(tables, ignore_index=True)


def _contrasts(fit: LinearFit | MixedFit, specs: list[str], testing: dict[str, Any]) -> Frame:
    parts = []
    for spec, _, within in (text.partition("|") for text in specs):
        part = fit.contrast(spec.strip(), within=within.strip() or None, confidence=_CONFIDENCE, **testing)
        parts.append(_with_positions(part, len(fit.status)))
    table = _stacked(parts).sort_values("position", kind="stable", ignore_index=True)
    if testing["family"] == "all":
        table["p_adjusted"] = adjust_pvalues(table["p"], testing["adjust"])
    return table


def _check_outcome(
    responses: Responses,
    design: Design,
    span: Host,
    anova: Frame,
    effects: Frame,
    alpha: float,
    transform: str,
    record: Record,
) -> None:
    logs = responses.logs
    tested = np.flatnonzero(anova["p"].notna().to_numpy().reshape(logs.shape[1], -1).any(axis=1))
    portion = outcome.portion_of(logs, tested)
    outcome.check_levels_of_samples(portion, design, transform, record)
    outcome.check_effects(effects, design, alpha, transform, record)
    outcome.check_pvalues(anova, record)
    if responses.sample_weights is None:
        weighting.check_weights(logs, responses.weights, tested, span, record)
    check_neighbours(portion, design, record, responses.sample_weights)


def _map_pvalues(effects: Frame, genes: Any, alpha: float) -> PCAResult | None:
    """The course's PCA of the log p-values, of the genes that show any effect."""
    import pandas as pd

    logs, adjusted = (effects[column].to_numpy().reshape(len(genes), -1) for column in ("log10_p", "p_adjusted"))
    kept = (adjusted < alpha).any(axis=1) & np.isfinite(logs).all(axis=1)
    if logs.shape[1] < 2 or len(np.unique(logs[kept, 0])) <= 2:
        return None
    return pca(pd.DataFrame(-logs[kept], genes[kept], effects["term"].iloc[: logs.shape[1]].to_numpy()), 2)
