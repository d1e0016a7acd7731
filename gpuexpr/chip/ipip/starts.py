"""Starts for the IP/IP model."""

from itertools import cycle, islice

import numpy as np

from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, IPModel
from gpuexpr.chip.robust import core, weighted_quantile
from gpuexpr.mixture.parameters import each
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.starts import FIRST_KINDS, FURTHER_KINDS, Heat, Partitions, Starts, combine, draw_heat

#: Half-widths of the diagonal band, in noise deviations, and shares of it given to the background.
_PARTITIONS = ((2.0, 0.5), (3.0, 0.3), (1.2, 0.7), (4.5, 0.6), (2.5, 0.85), (1.5, 0.15), (7.0, 0.4))
_GENERAL_SHARE = 0.4
#: A differential group starts with at least this many rows, however wide the band.
_FEWEST_ROWS = 5


def ip_starts(data: Prepared, model: IPModel, count: int, rng: np.random.Generator) -> Starts:
    """Partitions of the plane as in the paper's figure 1, then starts of the general kinds."""
    general = int(_GENERAL_SHARE * count)
    difference, level = data.points[:, 1] - data.points[:, 0], data.points.sum(axis=1)
    centre, deviation = core(difference, data.weights)
    standard = (difference - centre) / (deviation or 1.0)
    labels = []
    for i, (width, share) in enumerate(islice(cycle(_PARTITIONS), count - general)):
        if i >= len(_PARTITIONS):
            width *= rng.uniform(0.7, 1.4)
        groups = np.full(len(level), IDENTICAL)
        if BACKGROUND in model.slots:
            groups[level <= weighted_quantile(level, data.weights, share)] = BACKGROUND
        for group, away in ((ENRICHED, standard), (DEPLETED, -standard)):
            if group in model.slots:
                furthest = np.sort(away)[-_FEWEST_ROWS:]
                groups[away >= min(width, furthest[0])] = group
        labels.append(np.searchsorted(model.slots, groups))
    k = len(model.slots)
    parts = [Partitions(("plane partition",) * len(labels), np.stack(labels, axis=1), k).starts(data)]
    if general:
        parts.append(in_slots(general_starts(data, k, general, rng), model))
    return combine(parts)


def general_starts(data: Prepared, k: int, count: int, rng: np.random.Generator) -> Starts:
    """Of all the kinds in turn. The two channels have one scale, so none needs to keep it."""
    kinds = [*FIRST_KINDS, *islice(cycle(FURTHER_KINDS), count)][:count]
    return draw_heat(data, k, Heat(kinds), rng).starts(data)


def in_slots(starts: Starts, model: IPModel) -> Starts:
    """Put the components that lie furthest off the diagonal in the differential slots."""
    orders = []
    for means in starts.moments.means:
        rest = np.argsort(means[:, 1] - means[:, 0], kind="stable").tolist()
        differential = []
        if ENRICHED in model.slots:
            differential.append(rest.pop())
        if DEPLETED in model.slots:
            differential.append(rest.pop(0))
        weakest_first = np.argsort(means[rest].sum(axis=1), kind="stable")
        orders.append([rest[place] for place in weakest_first] + differential)
    index = (np.arange(len(orders))[:, None], np.array(orders))
    return Starts(starts.kinds, each(lambda part: part[index], starts.moments))
