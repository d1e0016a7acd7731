"""Where samples lie from one another, and which of them sit with another group than their own."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.distance.metrics import squared_gaps
from gpuexpr.study.checks.layout import Layout
from gpuexpr.study.portion import Portion

_MOST_VARIABLE, _MOST_GROUPS, _MOST_NAMED = 500, 30, 4
#: A misplaced sample's squared distance to another group, as a share of that to its own.
_NEARER = 0.4


def squared_distances(values: Host) -> Host:
    lengths = np.einsum("ij,ij->i", values, values)
    return np.maximum(squared_gaps(values, lengths, values, lengths), 0)


def misplaced_samples(centred: Host, portion: Portion, layout: Layout) -> dict[str, str]:
    """A sentence for each factor whose samples, on the most variable genes and apart from other terms, sit elsewhere.

    `centred` is what `portion.centred` gives.
    """
    matrix = layout.matrix[portion.rows]
    weights = np.linalg.lstsq(np.column_stack([matrix, np.ones(len(matrix))]), centred, rcond=1e-9)[0]
    sentences = {}
    for factor, (all_labels, levels) in layout.groups.items():
        labels = all_labels[portion.rows]
        others = [column for effect in layout.effects if factor not in effect.variables for column in effect.columns]
        misplaced = _misplaced(centred - matrix[:, others] @ weights[others], labels, levels)
        if not misplaced:
            continue
        listed = [f"{portion.names[i]} is labelled {labels[i]} but sits with {near}" for i, near in misplaced.items()]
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
