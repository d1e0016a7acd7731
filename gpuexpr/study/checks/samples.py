"""Checks on where the samples lie: none is a copy, an outlier, or among another group than its own."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.distance.metrics import squared_gaps
from gpuexpr.errors import name_some
from gpuexpr.study.design.layout import SampleLayout
from gpuexpr.study.record import NOISE, Record
from gpuexpr.study.subsample import HostSubsample
from gpuexpr.table.labels import Names

#: Below this share of the median weight, a sample hardly counts.
VERY_LOW = 0.125
#: As shares of the usual squared distance to the nearest sample: that of a copy, and that of an outlier.
_COPY, _OUTLIER = 0.01, 12.0
_MOST_VARIABLE, _MOST_GROUPS, _MOST_NAMED = 500, 30, 4
#: A misplaced sample's squared distance to another group, as a share of that to its own.
_NEARER = 0.4


def check_samples(subsample: HostSubsample, layout: SampleLayout | None, weights: Host | None, record: Record) -> None:
    """`weights` has one for each sample of the whole table, if they were weighted."""
    centred = subsample.centred()
    if centred is None:
        return
    # As an outlier, a sample alone in its group has no reason to be near any other, and a light one hardly counts.
    matters = np.ones(len(centred), bool)
    if layout is not None:
        matters &= layout.leverages[subsample.rows] < 0.99
    if weights is not None:
        matters &= weights[subsample.rows] > VERY_LOW * np.median(weights)
    _check_copies_and_outliers(centred, subsample.names, matters, record)
    if layout is None:
        return
    strays: list[object] = []
    faults = [f"By {factor}: {said}" for factor, said in misplaced_samples(centred, subsample, layout, strays).items()]
    advice = "Labels may have been exchanged, or a batch may outweigh the factor: check the sheet, or --exclude."
    passed = "Every sample is about as near its own group as any other."
    record.check("groups", faults and [*faults, advice], passed, causes=strays, blames=[NOISE])


def _check_copies_and_outliers(centred: Host, names: Names, matters: Host, record: Record) -> None:
    distances = squared_distances(centred)
    np.fill_diagonal(distances, np.inf)
    nearest, gaps = distances.argmin(axis=1), distances.min(axis=1)
    is_copy = gaps <= _COPY * np.quantile(gaps, 0.75)
    faults = []
    pairs = [f"{names[i]} and {names[j]}" for i, j in enumerate(nearest) if is_copy[i] and i < j]
    if pairs and gaps.any():
        faults.append(
            f"These samples are copies of each other: {'; '.join(pairs[:4])}. A column may have been pasted twice, "
            "which makes the noise look small and findings false. Leave one of each out with --exclude."
        )
    usual_gap = np.inf if is_copy.all() else np.median(gaps[~is_copy])
    is_outlier = (gaps > _OUTLIER * usual_gap) & matters
    if is_outlier.any():
        faults.append(
            f"Far from every other sample: {name_some(names[is_outlier])}, up to "
            f"{np.sqrt(gaps.max() / usual_gap):.1f} times the usual distance. Such a sample has "
            "failed, or its column has slipped against the genes' names, and it hides true changes. Try --exclude."
        )
    passed = "No sample is a copy of another, or far from all others."
    record.check("samples", faults, passed, causes=names[is_outlier | is_copy], blames=[NOISE])


def squared_distances(values: Host) -> Host:
    lengths = np.einsum("ij,ij->i", values, values)
    return np.maximum(squared_gaps(values, lengths, values, lengths), 0)


def misplaced_samples(
    centred: Host, subsample: HostSubsample, layout: SampleLayout, strays: list[object] | None = None
) -> dict[str, str]:
    """A sentence for each factor whose samples, on the most variable genes and apart from other terms, sit elsewhere.

    `centred` is what `subsample.centred` gives. Those samples' names are added to `strays`.
    """
    matrix = layout.matrix[subsample.rows]
    weights = np.linalg.lstsq(np.column_stack([matrix, np.ones(len(matrix))]), centred, rcond=1e-9)[0]
    sentences = {}
    for factor, (all_labels, levels) in layout.groups.items():
        labels = all_labels[subsample.rows]
        others = [column for effect in layout.effects if factor not in effect.variables for column in effect.columns]
        misplaced = _misplaced(centred - matrix[:, others] @ weights[others], labels, levels)
        if not misplaced:
            continue
        if strays is not None:
            strays.extend(subsample.names[list(misplaced)])
        listed = [f"{subsample.names[i]} is labelled {labels[i]} but sits with {near}" for i, near in misplaced.items()]
        more = f"; and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
        sentences[factor] = f"{'; '.join(listed[:_MOST_NAMED])}{more}."
    return sentences


def _misplaced(values: Host, labels: Host, levels: list[object]) -> dict[int, object]:
    """The samples that are far nearer another group than their own, and those groups."""
    members = {level: np.flatnonzero(labels == level) for level in levels}
    members = {level: rows for level, rows in members.items() if len(rows) > 1}
    if not 1 < len(members) <= _MOST_GROUPS:
        return {}
    most_variable = np.argsort(-values.var(axis=0), kind="stable")[:_MOST_VARIABLE]
    distances = squared_distances(values[:, most_variable])
    found: dict[int, object] = {}
    for level, rows in members.items():
        # Of two samples, either could be the stray one.
        if len(rows) == 2:
            continue
        for sample in rows:
            fellows = rows[rows != sample]
            to_others = {other: np.median(distances[sample, at]) for other, at in members.items() if other != level}
            nearest = min(to_others, key=to_others.__getitem__)
            to_own = np.median(distances[sample, fellows])
            among_fellows = np.median(distances[np.ix_(fellows, fellows)][np.triu_indices(len(fellows), 1)])
            # In a loose group, as of responders and others, being far from the rest says nothing.
            if max(to_others[nearest], among_fellows) < _NEARER * to_own:
                found[int(sample)] = nearest
    return found
