"""Partitioning around medoids."""

from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import block_values, spans
from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import one_hot
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.distance.filling import square_distances
from gpuexpr.errors import InputError, check_count
from gpuexpr.table.aliases import Data, Frame, Index
from gpuexpr.table.containers import computing
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result, make_frame, tally

#: BUILD looks at every pair k times, which beyond this many rows costs more than the swaps.
_BUILD_UP_TO = 1000
_CANDIDATES_PER_SWAP = 128
#: A random start takes each medoid as the best of this many draws.
_DRAWS_PER_MEDOID = 16


@dataclass(frozen=True, repr=False, eq=False)
class PAMResult(Result):
    """`medoids` (k) are increasing row positions, `labels` (n) index them, and `cost` sums the distances."""

    labels: Array
    medoids: Array
    cost: float
    row_names: Names = None

    @property
    def medoid_names(self) -> Index | Host:
        """(k) the medoids' row names, or their positions if the rows have none."""
        return to_host(self.medoids) if self.row_names is None else self.row_names[to_host(self.medoids)]

    def row_table(self) -> Frame:
        """Each row's ``label`` and ``medoid``, under the rows' names."""
        medoids = np.asarray(self.medoid_names)[to_host(self.labels)]
        return make_frame({"label": self.labels, "medoid": medoids.tolist()}, self.row_names)

    def _headline(self) -> str:
        return f"with {self.medoids.shape[0]} classes"

    def _answer(self) -> dict[str, object]:
        return {"labels": tally(self.labels), "medoid_names": to_host(self.medoid_names).tolist()}


def pam(
    x: Data, k: int, *, metric: str = "euclidean", n_starts: int = 1, seed: int = 0, device: str | None = None
) -> PAMResult:
    """Choose k rows of (n, p) as medoids, such that no swap with another row lowers the summed distance.

    `metric` is one of `pdist`'s, or ``"precomputed"``. Up to 1,000 rows the first start is Kaufman
    and Rousseeuw's BUILD, as in R; other starts are spread-out random rows, and may do better.
    """
    check_count("k", k)
    rng = generator(seed)
    with computing(x, device) as table:
        distances, names = square_distances(table, metric)
        n = distances.shape[0]
        if k > n:
            raise InputError(f"{k} medoids cannot be chosen among {n} rows.")
        best = None
        for start in range(check_count("n_starts", n_starts)):
            by_build = start == 0 and n <= _BUILD_UP_TO
            found = _swap(distances, _first_medoids(distances, k, None if by_build else rng))
            # Of starts that tie within rounding the first stays, so that every device keeps the same one.
            if best is None or found.cost < best.cost * (1 - 64 * table.space.eps):
                best = found
        assert best is not None
        medoids = np.sort(best.medoids)
        labels = np.array(to_host(table.space.xp.argmin(take_rows(distances, medoids), axis=0)))
        # Of medoids that coincide, each stays in its own class.
        labels[medoids] = np.arange(k)
        return PAMResult(table.home.index(labels), table.home.index(medoids), best.cost, names)


def _summed_minima(block: Array, nearest: Array) -> Array:
    return namespace(block).sum(namespace(block).minimum(block, nearest), axis=1)


def _first_medoids(distances: Array, k: int, rng: np.random.Generator | None) -> Host:
    """Add the best of all rows each time, or with `rng` the best of a few drawn far from those chosen."""
    space, n = space_of(distances), distances.shape[0]
    nearest, medoids = space.full(np.inf, n), np.empty(0, int)
    for _ in range(k):
        candidates = np.setdiff1d(np.arange(n), medoids)
        if rng is not None:
            odds = to_host(nearest)[candidates].astype(float) if medoids.size else np.zeros(len(candidates))
            candidates = rng.choice(candidates, _DRAWS_PER_MEDOID, p=odds / odds.sum() if odds.any() else None)
        costs = to_host(Rows(take_rows(distances, candidates)).stack(_summed_minima, nearest))
        medoids = np.append(medoids, candidates[np.argmin(costs)])
        nearest = space.xp.minimum(nearest, distances[int(medoids[-1]), :])
    return medoids


class _Assignment(NamedTuple):
    medoids: Host
    cost: float
    #: (n) distances to the nearest medoid and to the next, and (n, k) indicators of the nearest.
    first: Array
    second: Array
    members: Array


def _assign(distances: Array, medoids: Host) -> _Assignment:
    xp, own = namespace(distances), take_rows(distances, medoids)
    members = one_hot(xp.argmin(own, axis=0), len(medoids), own)
    first = xp.min(own, axis=0)
    second = xp.min(xp.where(members.T > 0, xp.inf, own), axis=0)
    cost = float(to_host(xp.sum(space_of(own).wide.floats(first))))
    return _Assignment(medoids, cost, first, second, members)


def _costs_after_swaps(block: Array, state: _Assignment) -> Array:
    """(candidates, k): rows keep their medoid or take the candidate; the leaver's fall back on their second."""
    xp = namespace(block)
    staying = xp.minimum(block, state.first) @ state.members
    orphaned = xp.minimum(block, state.second) @ state.members
    return xp.sum(staying, axis=1, keepdims=True) - staying + orphaned


def _swap(distances: Array, medoids: Host) -> _Assignment:
    """Take the best swap of each group of candidates, until a whole round of groups brings none."""
    space, n = space_of(distances), distances.shape[0]
    groups = spans(0, n, max(_CANDIDATES_PER_SWAP, block_values(space) // n))
    state = _assign(distances, medoids)
    turns, idle = cycle(groups), 0
    while idle < len(groups):
        group = next(turns)
        idle += 1
        costs = to_host(Rows(distances[group, :]).stack(_costs_after_swaps, state))
        candidate, leaving = np.unravel_index(np.argmin(costs), costs.shape)
        entering = group.start + candidate
        if costs[candidate, leaving] < state.cost and entering not in state.medoids:
            swapped = state.medoids.copy()
            swapped[leaving] = entering
            trial = _assign(distances, swapped)
            # The gain is confirmed in float64, or rounding could swap for ever.
            if trial.cost < state.cost * (1 - 4 * space.wide.eps):
                state, idle = trial, 0
    return state
