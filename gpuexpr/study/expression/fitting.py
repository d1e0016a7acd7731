"""One model fitted to every gene of a table, with its tests and the checks on their outcome."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.errors import InputError
from gpuexpr.factor.pca import PCAResult, pca
from gpuexpr.linear.design import columns_of
from gpuexpr.linear.inference import NOT_ESTIMABLE, GeneModels
from gpuexpr.linear.mixed import MixedFit, lmm
from gpuexpr.linear.ordinary import LinearFit, lm
from gpuexpr.linear.quality import span_for_weights
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.study.checks.files import check_expression_files
from gpuexpr.study.checks.findings import check_effects, check_p_values, note_trend, note_typical_changes
from gpuexpr.study.checks.model import check_slopes
from gpuexpr.study.checks.normalization import (
    check_depth,
    check_medians,
    check_outside_scaling,
    check_spike_ins,
    less_blocks,
    less_pull_down,
)
from gpuexpr.study.checks.replicates import check_replicates
from gpuexpr.study.checks.samples import VERY_LOW, check_samples
from gpuexpr.study.checks.weights import check_weights
from gpuexpr.study.design.baseline import point_out_other_controls
from gpuexpr.study.design.layout import SampleLayout
from gpuexpr.study.design.model import StudyDesign, factors_behind
from gpuexpr.study.design.vocabulary import names_a_block
from gpuexpr.study.expression.annotation import annotated_genes, names_of_genes
from gpuexpr.study.expression.control_probes import without_control_probes
from gpuexpr.study.expression.detection import PresentInOneGroup, detected_genes
from gpuexpr.study.expression.negative_binomial import fit_negative_binomial
from gpuexpr.study.expression.options import ExpressionOptions
from gpuexpr.study.expression.power import nothing_found
from gpuexpr.study.expression.responses import GeneValues, prepare_responses
from gpuexpr.study.expression.result import DifferentialExpression
from gpuexpr.study.expression.steps import (
    BlocksLeftOut,
    EffectsTested,
    ModelFitted,
    SamplesWeighted,
    VariancesModerated,
)
from gpuexpr.study.inputs import on_workers
from gpuexpr.study.record import Record
from gpuexpr.study.scale.choice import choose_transform
from gpuexpr.study.scale.kinds import CELLS, CT, PROPORTIONS
from gpuexpr.study.scale.normalization import on_log_scale
from gpuexpr.study.scale.outside_factors import OutsideFactors, checked_factors, factors_of_spike_ins
from gpuexpr.study.scale.proportions import shares_of
from gpuexpr.study.subsample import subsample_of
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.labels import Names

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

_CONFIDENCE = 0.95
#: With fewer residual degrees of freedom, samples' weights are unsure.
_FEW_DF = 8
#: More rows of coefficients than this take longer to write than the model takes to fit.
_MOST_ROWS_OF_BLOCKS = 1_000_000


def fit_and_test(
    data: "Expression",
    design: StudyDesign,
    testing: ExpressionOptions,
    record: Record,
    *,
    rows: str = "samples",
    transform: str | None = None,
) -> DifferentialExpression:
    """The `rows` are ``"samples"``, ``"sums"`` of cells, or the logs of ``"cells"``. A `transform` is settled."""
    _check_input(data, design, rows, record)
    genes = annotated_genes(data, testing.genes, testing.options, record)
    y: Labelled = data
    if transform is None:
        y, transform = (data, CELLS) if rows == "cells" else choose_transform(data, testing.transform, record)
    symbols = names_of_genes(genes, data.columns)
    outside = _outside_factors(y, transform, symbols, testing, record)
    if not testing.keep_controls and rows == "samples":
        y = without_control_probes(y, genes, symbols, outside and outside.spike_ins, record, testing.device)
    fit: LinearFit | MixedFit | GLMFit
    if testing.method == "voom":
        values = prepare_responses(y, "none" if rows == "cells" else transform, design, outside, testing, record)
        values = values._replace(transform=transform)
        weights = _named_weights(values, design, record)
        fit = _fit(values, design, testing, record)
    else:
        (values, fit), weights = fit_negative_binomial(y, transform, design, outside, testing, record), None
    tests = _test(fit, design, testing, record)
    if transform == PROPORTIONS:
        tests.effects["proportion_difference"] = _on_proportions(y, design, testing)
    is_tested = tests.anova["p"].notna().to_numpy().reshape(y.shape[1], -1).any(axis=1)
    detected = detected_genes(y, values, is_tested, design, genes, record)
    if rows != "cells":
        unsummed = y if rows == "samples" else None
        _check_outcome(unsummed, values, design, tests, np.flatnonzero(is_tested), symbols, testing, record)
    told = record.close()
    told["notes"] += tuple(
        f"{step.finding()} See .detected." for step in record.steps if isinstance(step, PresentInOneGroup)
    )
    added = ["position", "lower", "upper"]
    return DifferentialExpression(
        fit=fit,
        formula=design.formula,
        transform=values.transform,
        coefficients=tests.coefficients.drop(columns=added),
        anova=tests.anova,
        contrasts=None if tests.contrasts is None else tests.contrasts.drop(columns=added),
        values=values.logs,
        samples=design.sheet,
        genes=genes,
        voom=values.voom,
        sample_weights=weights,
        pvalue_map=_map_pvalues(
            tests.slopes if tests.contrasts is None else tests.contrasts, data.columns, testing.alpha
        ),
        detected=detected,
        _effects=tests.effects,
        _means=values.means(),
        **told,
    )


def _check_input(data: "Expression", design: StudyDesign, rows: str, record: Record) -> None:
    check_expression_files(data, [] if rows == "cells" else design.fixed.categorical, record)
    check_slopes(design.fixed, record)
    point_out_other_controls(design.fixed, design.reference, record)


def _outside_factors(
    y: Labelled, transform: str, symbols: Host, testing: ExpressionOptions, record: Record
) -> OutsideFactors | None:
    if transform == CELLS and testing.is_scaled_from_outside:
        raise InputError("--spike-ins and --scale-factors are for samples; sum single cells with --pseudobulk.")
    if transform == PROPORTIONS and testing.is_scaled_from_outside:
        raise InputError("Proportions have no depth to correct; leave out --spike-ins and --scale-factors.")
    if testing.spike_ins is not None:
        y = on_log_scale(y, CT, "none", Record(), testing.device) if transform == CT else y
        return factors_of_spike_ins(y, transform, testing.spike_ins, symbols, record)
    if testing.scale_factors is None:
        return None
    return OutsideFactors(checked_factors(testing.scale_factors, list(y.index), record), np.zeros(y.shape[1], bool))


def _named_weights(values: GeneValues, design: StudyDesign, record: Record) -> Series | None:
    import pandas as pd

    if values.sample_weights is None:
        return None
    weights = pd.Series(values.sample_weights, design.sheet.index, name="weight").rename_axis("sample")
    relative = (weights / weights.median()).sort_values()
    record.add(
        SamplesWeighted(weights.min(), weights.max(), tuple(relative.index[relative < VERY_LOW]), relative.min())
    )
    n, rank = span_for_weights(design.formula, design.sheet, design.fixed).shape
    if n - rank < _FEW_DF:
        record.add(
            "With so few samples, weights also favour replicates that agree by chance, which can give false findings. "
            "Use them when a sample is poor."
        )
    return weights


def _fit(values: GeneValues, design: StudyDesign, testing: ExpressionOptions, record: Record) -> LinearFit | MixedFit:
    y = on_workers(values.logs, testing.client, axis=1)
    moderated = bool(testing.moderated) and y.shape[1] > 1
    for flag, given in (("--trend", testing.trend), ("--robust", testing.robust)):
        if given and not moderated:
            raise InputError(f"{flag} needs moderation, which takes several genes; leave out --no-moderated or {flag}.")
    if testing.robust and design.is_mixed:
        raise InputError("--robust is for fixed effects only. Leave it out, or write the random term as a fixed one.")
    # Abundances have no weights to carry their trend of variance, so the prior does.
    trend = moderated and bool(testing.trend or values.transform in ("normalized", CELLS))
    fit_models: Callable[..., LinearFit | MixedFit] = lmm if design.is_mixed else partial(lm, robust=testing.robust)
    fit = fit_models(
        y,
        design.formula,
        design.sheet,
        moderated=moderated,
        trend=trend,
        weights=values.weights,
        zeros=None if values.voom is None else values.voom.zeros,
        coding=testing.coding,
        reference=design.reference,
        device=testing.device,
    )
    how = "linear" if not design.is_mixed else "reml" if fit.prior_df is None else "mixed"
    record.add(ModelFitted(how, design.formula, int(np.count_nonzero(fit._status < NOT_ESTIMABLE)), y.shape[0]))
    if fit.prior_df is not None:
        record.add(VariancesModerated(fit.prior_df, design.is_mixed, trend, bool(testing.robust)))
    elif not design.is_mixed:
        record.add("Each gene has its own variance.")
    if moderated and not trend and values.weights is None and isinstance(fit, LinearFit):
        note_trend(to_host(fit._solved.mean), fit.residual_variance, record)
    record.add(*fit.notes, *fit.baselines())
    return fit


class _Tests(NamedTuple):
    """Long tables. `slopes` are the coefficients but the intercept and blocks; `effects` adds the contrasts."""

    anova: Frame
    coefficients: Frame
    slopes: Frame
    contrasts: Frame | None
    effects: Frame


def _test(fit: GeneModels, design: StudyDesign, testing: ExpressionOptions, record: Record) -> _Tests:
    import pandas as pd

    how: dict[str, Any] = {"adjust": testing.adjust, "family": testing.family, "log10": True}
    anova = fit.anova(testing.type, **how)
    how |= {"min_log2_fold": testing.min_log2_fold, "confidence": _CONFIDENCE}
    blocks = [] if testing.all_terms else design.blocks()
    of_blocks = [fit.terms[j] for j in columns_of(blocks)]
    # A negative binomial model is fitted again for each coefficient that is tested.
    are_listed = testing.method == "voom" and len(of_blocks) * len(fit.status) <= _MOST_ROWS_OF_BLOCKS
    terms = [name for name in fit.terms if are_listed or name not in of_blocks]
    coefficients = _with_positions(fit.coefficients(terms=terms, **how), len(fit.status))
    if blocks:
        record.add(BlocksLeftOut("unranked" if are_listed else "unlisted", tuple(term.name for term in blocks)))
    slopes = coefficients[~coefficients["term"].isin(["Intercept", *of_blocks])]
    comes_first = slopes["term"].isin(filter(design.is_of_interest, slopes["term"].unique()))
    texts = [testing.contrast] if isinstance(testing.contrast, str) else testing.contrast or ()
    parts = [fit.contrast(spec, within=within, **how) for spec, within in map(design.contrast, texts)]
    contrasts = None
    if parts:
        contrasts = pd.concat([_with_positions(part, len(fit.status)) for part in parts])
        contrasts = contrasts.sort_values("position", kind="stable", ignore_index=True)
        if testing.family == "all":
            contrasts["p_adjusted"] = adjust_pvalues(contrasts["p"], testing.adjust)
    record.add(
        EffectsTested(
            testing.min_log2_fold, testing.type, testing.adjust, testing.family, testing.alpha, testing.method
        )
    )
    effects = pd.concat([contrasts, slopes[comes_first], slopes[~comes_first]], ignore_index=True)
    record.add(*nothing_found(effects, testing.alpha, testing.adjust, testing.min_log2_fold))
    return _Tests(anova, coefficients, slopes, contrasts, effects)


def _on_proportions(y: Labelled, design: StudyDesign, testing: ExpressionOptions) -> Host:
    """The estimate of each effect by the same model, fitted to the proportions themselves."""
    with computing(y, testing.device) as table:
        shares = GeneValues(Labelled(table.deliver(shares_of(table)[0]), y.index, y.columns), "none")
    return _test(_fit(shares, design, testing, Record()), design, testing, Record()).effects["estimate"].to_numpy()


def _with_positions(table: Frame, n_genes: int) -> Frame:
    """Names of genes may repeat, so a long table's rows are tied to them by position."""
    rows_per_gene = len(table) // n_genes
    return table.assign(position=np.arange(len(table)) // rows_per_gene)


def _check_outcome(
    unsummed: Labelled | None,
    values: GeneValues,
    design: StudyDesign,
    tests: _Tests,
    tested: Host,
    symbols: Host,
    testing: ExpressionOptions,
    record: Record,
) -> None:
    """Causes come before their symptoms. `unsummed` has the values as they were given, unless they are cells' sums."""
    subsample, layout = subsample_of(values.logs, tested), SampleLayout.of_design(design.fixed)
    if unsummed is not None:
        counts = subsample_of(unsummed, tested) if values.transform == "counts" else None
        check_replicates(design, subsample, counts, record)
    check_samples(subsample, layout, values.sample_weights, record)
    if values.sample_weights is None and testing.method == "voom":
        span = span_for_weights(design.formula, design.sheet, design.fixed)
        check_weights(values.logs, values.weights, tested, span, record)
    if testing.is_scaled_from_outside:
        # A shift of all genes is then the finding, and no fault.
        note_typical_changes(tests.effects, design.fixed, record)
        check_outside_scaling(subsample, layout, testing.spike_ins is not None, record)
    else:
        check_spike_ins(values.logs, tested, symbols, record)
        levelled, pulled = less_pull_down(less_blocks(subsample, layout), layout, values.transform, record)
        check_depth(levelled, layout, values.transform, record)
        check_medians(levelled, values.transform, record)
        expected = {pulled, *(filter(names_a_block, layout.groups) if len(layout.effects) > 1 else ())}
        others = [
            term for term in tests.effects["term"].unique() if expected.isdisjoint(factors_behind(term, design.fixed))
        ]
        effects = tests.effects[tests.effects["term"].isin(others)]
        check_effects(effects, design.fixed, testing.alpha, values.transform, record)
    check_p_values(tests.anova, record)


def _map_pvalues(effects: Frame, genes: Names, alpha: float) -> PCAResult | None:
    """The course's PCA of the log p-values, of the genes that show any effect."""
    import pandas as pd

    logs, adjusted = (effects[column].to_numpy().reshape(len(genes), -1) for column in ("log10_p", "p_adjusted"))
    kept = (adjusted < alpha).any(axis=1) & np.isfinite(logs).all(axis=1)
    if logs.shape[1] < 2 or len(np.unique(logs[kept, 0])) <= 2:
        return None
    terms = effects["term"].iloc[: logs.shape[1]].to_numpy()
    return pca(pd.DataFrame(-logs[kept], genes[kept], terms), 2)
