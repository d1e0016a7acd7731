"""Moments of hard classes of a few rows on the host, and of classes that are joined."""

import numpy as np

from gpuexpr.backend.blocks import HOST_BLOCK
from gpuexpr.backend.kernels.whitened import weighted_products
from gpuexpr.backend.space import Host
from gpuexpr.backend.threads import parallel_map
from gpuexpr.mixture import layouts
from gpuexpr.mixture.parameters import Moments

#: Each class gets this share of all rows, so that none starts singular.
_BLUR = 1e-3


def class_means(points: Host, weights: Host, labels: Host, k: int) -> tuple[Host, Host]:
    """(k) weights and (k, d) means. An empty class is at the origin."""
    counts = np.bincount(labels, weights, k)
    return counts, _members(weights, labels, k) @ points / np.where(counts > 0, counts, 1.0)[:, None]


def _members(weights: Host, labels: Host, k: int) -> Host:
    """(k, rows) each row's weight in its class."""
    members = np.zeros((k, len(labels)))
    members[labels, np.arange(len(labels))] = weights
    return members


def partition_moments(points: Host, weights: Host, labels: Host, k: int, layout: str) -> Moments:
    """A start for each column of (rows, starts) labels."""
    weights = weights / weights.sum()
    centre = weights @ points
    gaps = points - centre
    whole = weights @ gaps**2 if layout == layouts.DIAGONAL else (gaps.T * weights) @ gaps

    def classes(own: Host) -> tuple[Host, Host, Host]:
        counts, means = class_means(gaps, weights, own, k)
        return counts[None], means[None], _sums_within(gaps, weights, own, means, layout)

    found = (parallel_map if gaps.size > HOST_BLOCK else map)(classes, list(labels.T))
    counts, means, sums = map(np.concatenate, zip(*found, strict=True))
    blur = np.full(counts.shape, _BLUR / k)
    blurred = counts + blur
    sums += layouts.per_component(blur, layout) * whole + layouts.spread(counts * blur / blurred, means, layout)
    sums /= layouts.per_component(blurred, layout)
    return Moments(blurred / (1 + _BLUR), centre + means * (counts / blurred)[..., None], sums)


def _sums_within(points: Host, weights: Host, labels: Host, means: Host, layout: str) -> Host:
    if layout == layouts.SHARED:
        gaps = points - means[labels]
        return ((gaps.T * weights) @ gaps)[None, None]
    members = _members(weights, labels, len(means))
    return weighted_products(points, means[None], members[None], layout == layouts.DIAGONAL)[2]
