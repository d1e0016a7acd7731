"""Checks on where the samples lie from one another: copies, outliers, and samples that sit with another group."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.linear.design import Design, Term
from gpuexpr.study.outcome import FEWEST_GENES, Portion
from gpuexpr.study.record import Record
from gpuexpr.study.weighting import VERY_LOW

_MOST_VARIABLE = 500
#: As shares of the usual squared distance to the nearest sample: that of a copy, and that of an outlier.
_COPY, _OUTLIER = 0.01, 12.0
#: A misplaced sample's squared distance to another group, as a share of that to its own.
_NEARER = 0.4


def check_neighbours(portion: Portion, design: Design | None, record: Record, weights: Host | None = None) -> None:
    """Checks ``samples`` and, given a design, ``groups``. An outlier that has low sample `weights` does no harm."""
    if (values := _centred(portion)) is None:
        return
    _check_samples(values, portion, design, record, weights)
    if design is not None:
        faults = misplaced_samples(portion, design)
        advice = "Labels may have been exchanged, or a batch may outweigh the factor: check the sheet, or --exclude."
        record.check(
            "groups", [*faults, advice] if faults else [], "Every sample is about as near its own group as any other."
        )


def _centred(portion: Portion) -> Host | None:
    """About each gene's mean and each sample's median. None if there is too little to compare."""
    values = portion.values[:, np.isnan(portion.values).mean(axis=0) < 0.2]
    if values.shape[1] < FEWEST_GENES or len(values) < 4:
        return None
    values = np.nan_to_num(values - np.nanmean(values, axis=0))
    return values - np.median(values, axis=1, keepdims=True)


def _squared_distances(values: Host) -> Host:
    lengths = np.einsum("ij,ij->i", values, values)
    return np.maximum(lengths[:, None] + lengths - 2 * values @ values.T, 0)


def _check_samples(values: Host, portion: Portion, design: Design | None, record: Record, weights: Host | None) -> None:
    distances = _squared_distances(values) + np.diag(np.full(len(values), np.inf))
    nearest, gaps = distances.argmin(axis=1), distances.min(axis=1)
    is_copy = gaps <= _COPY * np.quantile(gaps, 0.75)
    faults = []
    if pairs := [(i, j) for i, j in enumerate(nearest) if is_copy[i] and i < j and gaps.any()]:
        listed = "; ".join(f"{portion.names[i]} and {portion.names[j]}" for i, j in pairs[:4])
        faults.append(
            f"These samples are copies of each other: {listed}. A column may have been pasted twice, which makes "
            "the noise look small and findings false. Leave one of each out with --exclude."
        )
    is_outlier = gaps > _OUTLIER * np.median(gaps[~is_copy]) if (~is_copy).any() else ~is_copy
    if design is not None:
        # A sample alone in its group has no reason to be near any other.
        is_outlier &= np.sum(design.basis[portion.rows] ** 2, axis=1) < 0.99
    if weights is not None:
        is_outlier &= weights[portion.rows] > VERY_LOW * np.median(weights)
    if is_outlier.any():
        faults.append(
            f"Far from every other sample: {name_some(portion.names[is_outlier])}, up to "
            f"{np.sqrt(gaps.max() / np.median(gaps[~is_copy])):.1f} times the usual distance. Such a sample has "
            "failed, or its column has slipped against the genes' names, and it hides true changes. Try --exclude."
        )
    record.check("samples", faults, "No sample is a copy of another, or far from all others.")


def misplaced_samples(portion: Portion, design: Design) -> list[str]:
    """A sentence per factor whose samples, on the most variable genes and apart from the other terms, sit elsewhere."""
    if (values := _centred(portion)) is None:
        return []
    matrix, faults = design.matrix[portion.rows], []
    weights = np.linalg.lstsq(np.column_stack([matrix, np.ones(len(matrix))]), values, rcond=1e-9)[0]
    for factor, levels in design.categorical.items():
        labels = design.sheet[factor].to_numpy()[portion.rows]
        others = [j for term in design.terms if factor not in _variables_of(design, term) for j in term.columns]
        misplaced = _misplaced(values - matrix[:, others] @ weights[others], labels, levels)
        if misplaced:
            listed = [
                f"{portion.names[i]} is labelled {labels[i]} but sits with {near}" for i, near in misplaced.items()
            ]
            more = f"; and {len(listed) - 4} more" if len(listed) > 4 else ""
            faults.append(f"By {factor}: {'; '.join(listed[:4])}{more}.")
    return faults


def _variables_of(design: Design, term: Term) -> set[str]:
    return {name for factor in term.factors for name in design.variables_in(factor)}


def _misplaced(values: Host, labels: Host, levels: list[object]) -> dict[int, object]:
    """The samples that are far nearer another group than their own, if few enough to be slips, and those groups."""
    values = values[:, np.argsort(-values.var(axis=0), kind="stable")[:_MOST_VARIABLE]]
    distances = _squared_distances(values)
    members = {level: rows for level in levels if len(rows := np.flatnonzero(labels == level)) > 1}
    found: dict[int, object] = {}
    for level, rows in members.items() if 1 < len(members) <= 30 else ():
        strays = {}
        for sample in rows if len(rows) > 2 else ():
            fellows = rows[rows != sample]
            to_others = {other: np.median(distances[sample, at]) for other, at in members.items() if other != level}
            nearest = min(to_others, key=to_others.__getitem__)
            to_own = np.median(distances[sample, fellows])
            among_fellows = np.median(distances[np.ix_(fellows, fellows)][np.triu_indices(len(fellows), 1)])
            # In a loose group, as of responders and others, being far from the rest says nothing.
            if max(to_others[nearest], among_fellows) < _NEARER * to_own:
                strays[int(sample)] = nearest
        found |= strays
    return found
