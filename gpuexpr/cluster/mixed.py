"""The course's mixed strategy for large tables."""

from dataclasses import replace

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host
from gpuexpr.cluster.kmeans import KMeansProblem, KMeansResult
from gpuexpr.cluster.lloyd import lloyd
from gpuexpr.cluster.tree import Hierarchy, cut_linkage
from gpuexpr.cluster.ward import ward_linkage
from gpuexpr.errors import InputError, check_count
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import computing

#: The small classes need only be rough: this is the `tol` and the `max_iter` of their k-means.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-3, 12
_FINAL_ITERATIONS = 300


def mixed_clustering(
    x: Data, k: int | None = None, *, n_small_classes: int | None = None, seed: int = 0, device: str | None = None
) -> KMeansResult:
    """The course's strategy for large tables: k-means into many small classes, Ward on their weighted
    centres, then k-means from the cut. `n_small_classes` defaults to a tenth of the rows, at most 1,000;
    `k` defaults to the tree's `suggest_k`.
    """
    with computing(x, device) as table:
        least = 2 if k is None else check_count("k", k)
        if n_small_classes is None:
            n = table.shape[0]
            n_small_classes = max(least, min(n // 10, 1000), min(n, 10))
        problem = KMeansProblem(table, None, check_count("n_small_classes", n_small_classes, least))
        sums = _small_classes(problem, n_small_classes, seed)
        if len(sums) < max(least, 2):
            raise InputError(
                f"Only {len(sums)} small classes are not empty; raise n_small_classes, or ask for fewer classes."
            )
        linkage = ward_linkage(table.space.floats(sums[:, :-1] / sums[:, -1:]), sums[:, -1])
        tree = Hierarchy(linkage=linkage, method="ward", metric="euclidean")
        k = k or tree.suggest_k()
        members = cut_linkage(linkage, k) == np.arange(k)[:, None]
        merged = members @ sums
        centres = merged[:, :-1] / merged[:, -1:]
        return replace(problem.by_lloyd(centres[None], tol=0.0, max_iter=_FINAL_ITERATIONS), hierarchy=tree)


def _small_classes(problem: KMeansProblem, count: int, seed: int) -> Host:
    """The `class_totals` of a rough k-means, without the classes that are empty."""
    seeds = problem.seeds("forgy", count, 1, generator(seed))
    small = lloyd(problem.rows, None, seeds, shift=_ROUGH_TOLERANCE * problem.variance, max_iter=_ROUGH_ITERATIONS)
    sums = problem.class_totals(problem.coefficients(small.centres))
    return sums[sums[:, -1] > 0]
