"""No sample is a copy of another, or far from all others."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.study.checks.distances import squared_distances
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Neighbours
from gpuexpr.study.weighting import VERY_LOW

#: As shares of the usual squared distance to the nearest sample: that of a copy, and that of an outlier.
_COPY, _OUTLIER = 0.01, 12.0


def check(samples: Neighbours) -> Finding | None:
    if samples.centred is None:
        return None
    names = samples.portion.names
    distances = squared_distances(samples.centred)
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
    is_outlier = (gaps > _OUTLIER * usual_gap) & _would_do_harm(samples)
    if is_outlier.any():
        faults.append(
            f"Far from every other sample: {name_some(names[is_outlier])}, up to "
            f"{np.sqrt(gaps.max() / usual_gap):.1f} times the usual distance. Such a sample has "
            "failed, or its column has slipped against the genes' names, and it hides true changes. Try --exclude."
        )
    return failed(*faults) if faults else passed("No sample is a copy of another, or far from all others.")


def _would_do_harm(samples: Neighbours) -> Host:
    """As an outlier. A sample alone in its group has no reason to be near any other, and a light one hardly counts."""
    rows, weights = samples.portion.rows, samples.sample_weights
    matters = np.ones(len(rows), bool)
    if samples.layout is not None:
        matters &= samples.layout.leverages[rows] < 0.99
    if weights is not None:
        matters &= weights[rows] > VERY_LOW * np.median(weights)
    return matters
