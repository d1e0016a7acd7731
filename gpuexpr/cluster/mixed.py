"""The course's mixed strategy for large tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.kernels.assignment import class_sums
from gpuexpr.backend.space import to_host
from gpuexpr.cluster.kmeans import KMeansResult, Problem
from gpuexpr.cluster.lloyd import lloyd
from gpuexpr.cluster.tree import Hierarchy, cut_linkage
from gpuexpr.cluster.ward import ward_linkage
from gpuexpr.errors import InputError, check_count
from gpuexpr.table.containers import computing


def mixed_clustering(
    x: Any, k: int | None = None, *, n_small_classes: int | None = None, seed: int = 0, device: str | None = None
) -> KMeansResult:
    """The course's strategy for large tables: k-means into many small classes, Ward on their weighted
    centres, then k-means from the cut. `n_small_classes` defaults to a tenth of the rows, at most 1,000;
    `k` defaults to the tree's `suggest_k`.
    """
    with computing(x, device) as table:
        least = 2 if k is None else check_count("k", k)
        many = (
            max(least, min(table.shape[0] // 10, 1000), min(table.shape[0], 10))
            if n_small_classes is None
            else n_small_classes
        )
        problem = Problem(table, None, check_count("n_small_classes", many, least))
        seeds = problem.seeds("forgy", many, 1, generator(seed))
        small = lloyd(problem.rows, None, seeds, shift=1e-3 * problem.variance, max_iter=12)
        sums = to_host(problem.rows.sum(class_sums, problem.coefficients(small.centres), beside=(None,), cost=many))[0]
        if len(sums := sums[sums[:, -1] > 0]) < max(least, 2):
            raise InputError(
                f"Only {len(sums)} small classes are not empty; raise n_small_classes, or ask for fewer classes."
            )
        linkage = ward_linkage(table.space.floats(sums[:, :-1] / sums[:, -1:]), sums[:, -1])
        tree = Hierarchy(linkage=linkage, method="ward", metric="euclidean")
        k = k or tree.suggest_k()
        merged = (cut_linkage(linkage, k) == np.arange(k)[:, None]) @ sums
        return replace(problem.by_lloyd((merged[:, :-1] / merged[:, -1:])[None], 0.0, 300), hierarchy=tree)
