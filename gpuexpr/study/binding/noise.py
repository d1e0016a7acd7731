"""The choice of what the differences between two sides are judged against."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential import noise
from gpuexpr.chip.differential.differences import Differences
from gpuexpr.chip.differential.offsets import Samples
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.binding.size_factors import Balance
from gpuexpr.study.design.sample_names import have_both_dyes
from gpuexpr.study.design.sides import Adjustment, adjusted_for
from gpuexpr.study.record import Record
from gpuexpr.table.steps import Step, by_how


class NoiseModelled(Step):
    how: str
    METHOD = by_how(
        input="Only enrichment over the input was tested, with differences centred on the background.",
        single="Without replicates, the noise was estimated from the main mode of the differences at each level of "
        "signal.",
        counts="Differences were tested against the replicates by a negative binomial model with moderated "
        "dispersions.",
        logs="Differences were tested against the replicates by moderated t tests (Smyth 2004).",
    )


class ComparisonAdjusted(Step):
    how: str
    terms: str = ""
    NOTE = by_how(
        slides="The samples come in pairs that share a slide, and were compared within those.",
        formula="The comparison is adjusted for {terms}.",
    )
    METHOD = by_how(
        slides="Samples that shared a slide were compared within it.",
        formula="The comparison was adjusted for {terms}.",
    )
    OPTION = "--formula"


def differences_of(samples: Samples, seen: Samples, balance: Balance, plan: ChipPlan, record: Record) -> Differences:
    """`seen` are the complete rows that the noise is estimated from."""
    offsets, adjustment, count = balance.offsets, plan.comparison.adjustment, samples.values.shape[1]
    if count == 2:
        record.add(NoiseModelled("input" if plan.against_input else "single"))
        return noise.unreplicated(samples, offsets)
    dispersion = noise.fit_dispersion(seen, offsets) if samples.are_counts else None
    record.add(
        f"Differences were judged against the variance among replicates ({seen.n_reference} and "
        f"{count - seen.n_reference} samples); --pool would pool them."
    )
    if dispersion is not None and adjustment is None:
        strong = float(np.median(dispersion.values[len(dispersion.values) // 2 :]))
        record.add(f"Their dispersion is {strong:.3g} in strong rows (0 would be pure counting noise).")
        record.add(NoiseModelled("input" if plan.against_input else "counts"))
        return noise.replicated_counts(samples, offsets, dispersion)
    design, contrast, _, _ = _model(plan, balance.partners, record)
    record.add(NoiseModelled("input" if plan.against_input else "logs"))
    differences = noise.replicated_logs(samples, offsets, dispersion, design.formula, design.sheet, contrast)
    if samples.are_counts or plan.factors is not None:
        return differences
    if plan.against_input:
        return noise.at_least_as_noisy(noise.unreplicated(samples, offsets), differences)
    # A dye swap has no bias of the dyes to guard against, so more of its spread is taken to be real.
    swaps_dyes = plan.dye_swap or have_both_dyes(plan.comparison.reference, plan.comparison.other)
    differences, factor = noise.with_empirical_null(differences, 2.0 if swaps_dyes else 1.4)
    if factor > 1:
        record.add(
            f"Most probes differ between the sides {factor:.1f} times as much as the replicates predict, as when a "
            "slide or a dye goes with the sides. The noise was widened by as much."
        )
    return differences


def _model(plan: ChipPlan, partners: Host | None, record: Record) -> Adjustment:
    import pandas as pd

    reference, other, adjustment = plan.comparison
    if adjustment is not None:
        record.add(ComparisonAdjusted("formula", " + ".join(adjustment.covariates)))
        return adjustment
    sheet = pd.DataFrame(index=[*reference, *other])
    if partners is None:
        return adjusted_for("~ 1", sheet, len(reference))
    record.add(ComparisonAdjusted("slides"))
    return adjusted_for("~ C(slide)", sheet.assign(slide=np.append(np.arange(len(partners)), partners)), len(reference))
