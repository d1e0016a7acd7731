"""Starts for the IP/IP model."""

from itertools import cycle, islice

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, IPModel
from gpuexpr.chip.robust import core, weighted_quantile
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.starts import Starts, combine, from_partitions, general_starts

#: Half-widths of the diagonal band, in noise deviations, and shares of it given to the background.
_PARTITIONS = ((2.0, 0.5), (3.0, 0.3), (1.2, 0.7), (4.5, 0.6), (2.5, 0.85), (1.5, 0.15), (7.0, 0.4))
_GENERAL_SHARE = 0.4


def ip_starts(data: Prepared, model: IPModel, count: int, rng: np.random.Generator) -> Starts:
    """Partitions of the plane as in the paper's figure 1, then starts of the general kinds."""
    general = int(_GENERAL_SHARE * count)
    difference, level = data.points[:, 1] - data.points[:, 0], data.points.sum(axis=1)
    centre, deviation = core(difference, data.weights)
    standard = (difference - centre) / (deviation or 1.0)
    labels = []
    for i, (width, share) in enumerate(islice(cycle(_PARTITIONS), count - general)):
        width *= 1.0 if i < len(_PARTITIONS) else rng.uniform(0.7, 1.4)
        groups = np.where(level <= weighted_quantile(level, data.weights, share), BACKGROUND, IDENTICAL)
        groups = groups if BACKGROUND in model.slots else np.full(len(level), IDENTICAL)
        for group, away in ((ENRICHED, standard), (DEPLETED, -standard)):
            if group in model.slots:
                groups[away >= min(width, np.sort(away)[-min(5, len(away))])] = group
        labels.append(np.searchsorted(model.slots, groups))
    k = len(model.slots)
    parts = [from_partitions(data, ["plane partition"] * len(labels), np.stack(labels, axis=1), k)]
    if general:
        parts.append(in_slots(general_starts(data, k, general, rng), model))
    return combine(parts)


def in_slots(starts: Starts, model: IPModel) -> Starts:
    """Put the components that lie furthest off the diagonal in the differential slots."""
    orders = []
    for means in starts.moments.means:
        rest = np.argsort(means[:, 1] - means[:, 0], kind="stable").tolist()
        ends = [rest.pop(end) for slot, end in ((ENRICHED, -1), (DEPLETED, 0)) if slot in model.slots]
        orders.append(sorted(rest, key=means.sum(axis=1).__getitem__) + ends)
    index: Host = (np.arange(len(orders))[:, None], np.array(orders))
    return Starts(starts.kinds, Gaussians(*(part[index] for part in starts.moments)))
