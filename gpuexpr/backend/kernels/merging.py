"""The merging loop of a linkage, on the host. Its definition is SciPy's, ties included."""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.space import Host, host_space

#: In the order in which the kernel numbers them.
_BY_CHAIN = ("complete", "average", "ward")
_SECONDS_SAVED_PER_PAIR = 5e-8

CHAIN = CpuKernel("merging.neighbour_chain", "d1 i1 i1 i2 d1 d1 d1 i1 i d1 i1 i1", itemsizes=(8,))
SPANNING = CpuKernel("merging.spanning_tree", "d1 i1 i1 i2 d1 d1 d1 i1", itemsizes=(8,))


def linkage(condensed: Host, n: int, method: str) -> Host:
    """SciPy's matrix from the finite float64 distances between n rows, which the caller gives up."""
    wanted, space = SPANNING if method == "single" else CHAIN if method in _BY_CHAIN else None, host_space()
    pays = n > 1 and wanted is not None and wanted.pays(space, _SECONDS_SAVED_PER_PAIR * len(condensed))
    if not pays or wanted is None or (kernel := wanted.loaded(space)) is None:
        from scipy.cluster import hierarchy

        return hierarchy.linkage(condensed, method)
    rows = np.arange(n, dtype=np.int64)
    offsets, pairs, heights = rows * (2 * n - rows - 3) // 2 - 1, np.empty((n - 1, 2), np.int64), np.empty(n - 1)
    shared = condensed, offsets, rows.copy(), pairs, heights, *np.full((2, n + kernel.width), np.inf), rows.copy()
    if method == "single":
        kernel(*shared)
    else:
        kernel(*shared, _BY_CHAIN.index(method), np.ones(n), rows, np.empty(2 * n, np.int64))
    return _numbered(pairs, heights)


def _numbered(pairs: Host, heights: Host) -> Host:
    """Sort merges that name a row of each class, and name the classes as nodes instead."""
    n, order = len(heights) + 1, np.argsort(heights, kind="stable")
    parents, sizes, children = list(range(2 * n - 1)), [1] * n, []

    def top(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for node, pair in enumerate(pairs[order].tolist(), n):
        left, right = sorted(map(top, pair))
        parents[left] = parents[right] = node
        children.append((left, right))
        sizes.append(sizes[left] + sizes[right])
    return np.column_stack([children, heights[order], sizes[n:]])
