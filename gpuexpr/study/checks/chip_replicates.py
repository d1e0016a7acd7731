"""Checks on the noise of a ChIP comparison: that replicates agree, or without them that most rows do."""

from functools import cache
from itertools import combinations

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.differences import LN2
from gpuexpr.chip.differential.offsets import Samples
from gpuexpr.chip.differential.trend import UNLIKE, fit_trend
from gpuexpr.chip.robust import at_most
from gpuexpr.errors import InputError
from gpuexpr.study.checks.samples import misplaced_samples
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.design.layout import SampleLayout
from gpuexpr.study.record import Record
from gpuexpr.study.subsample import HostSubsample, evenly

#: In log2: the scatter that the best of replicates have, and one that is never blamed.
_GOOD_SCATTER, _FAIR_SCATTER = 0.25, 0.6
#: A sample may scatter from its fellows so many times as much as from the other side, and as the best pair does.
_TIMES_OTHER_SIDE, _TIMES_BEST_PAIR = 1.6, 2.5
#: In log2. A row that differs by more counts as differing by this much.
_LARGEST_GAP = 3.0
_MOST_PER_SIDE, _MOST_ROWS, _FEWEST_READS, _FEWEST_ROWS = 5, 100_000, 20, 20


def check_likeness(scatter: float, record: Record) -> None:
    """Without replicates, the noise is that of most rows, which must then be unchanged."""
    fault = (
        f"The two samples differ {2**scatter:.1f}-fold at a typical strong row. With no replicates that "
        "is taken for noise, so only the most extreme changes are called. Give replicates; if the reference is an "
        "input, use --against-input; and check that the samples are of one mark."
    )
    record.check("likeness", [fault] if scatter >= UNLIKE else [], "Most rows are alike in the two samples.")


def refuse_copies(seen: Samples, names: list[str]) -> None:
    """A copy would pass for a replicate without noise."""
    first_with: dict[bytes, str] = {}
    for name, column in zip(names, seen.values[at_most(len(seen.values), _MOST_ROWS)].T, strict=True):
        if (twin := first_with.setdefault(column.tobytes(), name)) != name:
            raise InputError(f"{twin} and {name} are copies of each other. Check the files, or leave one of them out.")


def check_chip_replicates(seen: Samples, experiment: ChipExperiment, record: Record) -> None:
    """Each sample is nearer its fellows than the other side, and about as near as other samples are to theirs."""
    # Under a pairing or batches, a sample is rightly nearer one of the other side.
    faults = [] if experiment.covariates else _unlike_their_fellows(seen, experiment)
    advice = "A sample may be mislabelled or have failed, which hides changes. Check the labels, or leave it out."
    if len(faults) > 0.75 * len(experiment.samples):
        advice += " If the samples come in pairs or batches, say so with --samples and --formula."
    faults = faults or _on_the_wrong_side(seen, experiment)
    record.check("replicates", faults and [*faults, advice], "The replicates agree with one another.")


def _on_the_wrong_side(seen: Samples, experiment: ChipExperiment) -> list[str]:
    """Judged on the rows that vary most, since a change in a few of them hardly shows in the scatter of all."""
    totals, names = seen.values.sum(axis=1), experiment.sheet.index
    least = max(np.median(totals), _FEWEST_READS * len(names)) if seen.are_counts else -np.inf
    strong = np.flatnonzero(totals >= least)
    if not strong.size:
        return []
    values = seen.values[strong[evenly(len(strong), _MOST_ROWS)]]
    subsample = HostSubsample((np.log2(values + 0.5) if seen.are_counts else values).T, np.arange(len(names)), names)
    centred = subsample.centred()
    if centred is None:
        return []
    misplaced = misplaced_samples(centred, subsample, SampleLayout.of_design(experiment.design))
    return [said if factor in experiment.factors else f"By {factor}: {said}" for factor, said in misplaced.items()]


def _unlike_their_fellows(seen: Samples, experiment: ChipExperiment) -> list[str]:
    """The other side is the reference, and for the reference it is the second condition."""
    names, groups = experiment.samples, [group[:_MOST_PER_SIDE] for group in experiment.groups]
    values = seen.values[at_most(len(seen.values), _MOST_ROWS)]

    @cache
    def scatter(pair: frozenset[int]) -> float:
        return _scatter(values[:, min(pair)], values[:, max(pair)], seen.are_counts)

    best_pair = min(scatter(frozenset(pair)) for side in groups for pair in combinations(side, 2))
    faults = []
    for side in (side for side in groups if len(side) > 1):
        opposite = groups[1] if side is groups[0] else groups[0]
        for column in side:
            to_fellows = np.median([scatter(frozenset((column, other))) for other in side if other != column])
            if to_fellows <= _FAIR_SCATTER:
                continue
            to_others = [scatter(frozenset((column, other))) for other in opposite]
            if to_fellows > _TIMES_OTHER_SIDE * min(to_others):
                nearest = names[opposite[int(np.argmin(to_others))]]
                faults.append(
                    f"{names[column]} is far more like {nearest}, of the other side, than like its replicates."
                )
            elif to_fellows > _TIMES_BEST_PAIR * best_pair:
                faults.append(
                    f"{names[column]} differs from its replicates {2**to_fellows:.1f}-fold at a typical strong row."
                )
    return faults


def _scatter(first: Host, second: Host, are_counts: bool) -> float:
    """The log2 deviation of two samples about their trend, beyond counting, over their stronger rows."""
    try:
        trend = fit_trend(first, second, are_counts)
    except InputError:
        return _GOOD_SCATTER
    strong = first + second >= np.quantile(first + second, 0.75)
    if are_counts:
        strong &= first + second >= _FEWEST_READS
    if np.count_nonzero(strong) < _FEWEST_ROWS:
        return _GOOD_SCATTER
    first, second = first[strong], second[strong]
    gaps = np.log2((second + 0.5) / (first + 0.5)) if are_counts else second - first
    counting = (1 / (first + 2) + 1 / (second + 2)) / LN2**2 if are_counts else 0.0
    squares = np.minimum((gaps - trend.offset_at(trend.ruler.level(first, second, None))) ** 2, _LARGEST_GAP**2)
    return float(np.sqrt(max(np.mean(squares - counting), _GOOD_SCATTER**2)))
