"""Moments of hard classes of a few rows on the host, and of classes that are joined."""

import numpy as np

from gpuexpr.backend.kernels.whitened import weighted_products
from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Host
from gpuexpr.backend.threads import parallel_map
from gpuexpr.mixture import layouts
from gpuexpr.mixture.parameters import Moments, concatenate

#: Each class gets this share of all rows, so that none starts singular.
_BLUR = 1e-3


def class_means(points: Host, weights: Host, labels: Host, k: int) -> tuple[Host, Host]:
    """(k) weights and (k, d) means. An empty class is at the origin."""
    counts = np.bincount(labels, weights, k)
    sums = group_sums(labels[:, None], k, points * weights[:, None])[0]
    return counts, sums / np.where(counts > 0, counts, 1.0)[:, None]


def partition_moments(points: Host, weights: Host, labels: Host, k: int, layout: str, fused: bool) -> Moments:
    """A start for each column of (rows, starts) labels."""
    weights = weights / weights.sum()
    centre = weights @ points
    gaps = points - centre
    whole = weights @ gaps**2 if layout == layouts.DIAGONAL else (gaps.T * weights) @ gaps

    def moments(own: Host) -> Moments:
        counts, means = class_means(gaps, weights, own, k)
        sums = _sums_within(gaps, weights, own, means, layout, fused)
        counts, blur = counts[None], np.full((1, k), _BLUR / k)
        blurred = counts + blur
        sums = (
            sums
            + layouts.per_component(blur, layout) * whole
            + layouts.spread(counts * blur / blurred, means[None], layout)
        )
        scatter = sums / layouts.per_component(blurred, layout)
        return Moments(blurred / (1 + _BLUR), centre + means * (counts / blurred)[..., None], scatter)

    return concatenate(parallel_map(moments, list(np.ascontiguousarray(labels.T))))


def _sums_within(points: Host, weights: Host, labels: Host, means: Host, layout: str, fused: bool) -> Host:
    if layout == layouts.FULL:
        members = (labels == np.arange(len(means))[:, None]) * weights
        return weighted_products(points, means[None], members[None], False, fused)[2]
    gaps = points - means[labels]
    if layout == layouts.SHARED:
        return ((gaps.T * weights) @ gaps)[None, None]
    return group_sums(labels[:, None], len(means), gaps * gaps * weights[:, None])
