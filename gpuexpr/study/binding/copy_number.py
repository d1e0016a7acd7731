"""How the inputs of two conditions differ, as they do where the copy number does. That much of a change is none."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.differences import LN2
from gpuexpr.counts.shrinkage import shrunken
from gpuexpr.intervals.sorting import sort_rows
from gpuexpr.stats.moments import SD_PER_MAD
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.design.experiment import LevelContrast
from gpuexpr.study.record import Record
from gpuexpr.table.steps import Step

#: A change of copy number spans many rows. The median of this many, at ten reads each, shows a two-fold one.
_NEIGHBOURS = 25
#: The variance of a median of normal values, over that of their mean.
_OF_A_MEDIAN = np.pi / 2
#: Inputs that differ two-fold in more of the rows than this decide the result, and the user must know. A choice.
_MOST_ALTERED = 0.25


class InputsAllowedFor(Step):
    control_of: dict[str, str]
    NOTE = "What the inputs differ by, as from copy number, is not counted as a change ({listed}); see {OPTION}."
    METHOD = "The log ratio of the conditions' inputs, shrunk by empirical Bayes, was taken as each row's null value."
    OPTION = "--no-against-input"

    @property
    def listed(self) -> str:
        return ", ".join(f"{control} for {name}" for name, control in self.control_of.items())


def input_differences(plan: ChipPlan, contrast: LevelContrast, record: Record) -> Host | None:
    """(n, 2) in log2: the difference that the inputs show beyond noise, and its variance. Checks ``inputs``."""
    from scipy.ndimage import median_filter, uniform_filter1d

    if (found := _log_ratios(plan, contrast)) is None:
        return None
    ratios, variances = found
    shift, spread = np.zeros((2, len(ratios)))
    if plan.table.intervals is not None and plan.table.intervals["chrom"].notna().all():
        order = sort_rows(plan.table.intervals).order
        chromosomes = plan.table.intervals["chrom"].factorize()[0][order]
        around, unsure = np.zeros((2, len(ratios)))
        for rows in np.split(order, np.flatnonzero(np.diff(chromosomes)) + 1):
            size = min(_NEIGHBOURS, len(rows))
            around[rows] = median_filter(ratios[rows], size)
            unsure[rows] = uniform_filter1d(variances[rows], size) * _OF_A_MEDIAN / size
        shift, spread = _posterior(around, unsure)
    own, own_spread = _posterior(ratios - shift, variances)
    shift += own
    _check_inputs(shift, contrast, record)
    # However unsure the neighbourhood, a row's own input bounds the error.
    return np.column_stack([shift, np.minimum(spread + own_spread, variances + (ratios - shift) ** 2)])


def _check_inputs(shift: Host, contrast: LevelContrast, record: Record) -> None:
    if (share := np.mean(np.abs(shift) > 1)) > _MOST_ALTERED and "inputs" not in (
        check.name for check in record.checks
    ):
        fault = (
            f"The inputs of {' and '.join(contrast.names)} differ over two-fold in {share:.0%} of the rows, and that "
            "much was not counted as a change. If it is open chromatin and not copy number, true changes are hidden; "
            "--no-against-input leaves the inputs out."
        )
        record.check("inputs", [fault], "")


def _log_ratios(plan: ChipPlan, contrast: LevelContrast) -> tuple[Host, Host] | None:
    """The contrast among the inputs, which are pooled by condition, and its variance. None if they cancel."""
    table, experiment = plan.table, plan.experiment
    weights: dict[frozenset[str], float] = {}
    for names, group in zip(experiment.conditions.values(), experiment.groups, strict=True) if table.controls else ():
        pool = frozenset(table.control_of[name] for name in names)
        weights[pool] = weights.get(pool, 0) + contrast.weights[group].sum()
    if not (weights := {pool: weight for pool, weight in weights.items() if not np.isclose(weight, 0)}):
        return None
    ratios, variances = np.zeros((2, len(table.rows)))
    pooled = {pool: np.mean([table.controls[name] for name in sorted(pool)], axis=0) * len(pool) for pool in weights}
    least = min(np.nanmean(values) for values in pooled.values())
    for pool, weight in weights.items():
        values = pooled[pool]
        if plan.are_counts:
            # Half a read at the least depth, so that rows without reads do not differ.
            ratios += weight * np.log2(values * least / np.nanmean(values) + 0.5)
            variances += weight**2 / (values + 0.5) / LN2**2
        else:
            ratios += weight * (np.log2(values) if plan.transform == "log2" else values / len(pool))
    is_known = np.isfinite(ratios)
    ratios = np.where(is_known, ratios - np.median(ratios[is_known]), 0)
    if not plan.are_counts:
        variances += (SD_PER_MAD * np.median(np.abs(ratios[is_known]))) ** 2
    return ratios, np.where(is_known, variances, np.max(variances[is_known]))


def _posterior(estimates: Host, variances: Host) -> tuple[Host, Host]:
    """The mean, and the variance that goes with it if a row is either unchanged or as estimated."""
    means = np.nan_to_num(shrunken(estimates, np.sqrt(variances)))
    shares = np.divide(means, estimates, out=np.zeros(len(means)), where=estimates != 0)
    return means, means * (estimates - means) + shares * variances
