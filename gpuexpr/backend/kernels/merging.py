"""The merging loop of a linkage, on the host. Its definition is SciPy's, ties included."""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded
from gpuexpr.backend.space import Host, host_space

#: In the order in which the kernel numbers them.
_BY_CHAIN = ("complete", "average", "ward")
_SECONDS_SAVED_PER_PAIR = {"single": 1e-8} | dict.fromkeys(_BY_CHAIN, 1e-7)

CHAIN = CpuKernel("merging.neighbour_chain", "d1 i1 i1 i2 d1 d1 d1 i1 i d1 i1 i1", itemsizes=(8,))
SPANNING = CpuKernel("merging.spanning_tree", "d1 i1 i1 i2 d1 d1 d1 i1", itemsizes=(8,))


def _kernel_for(method: str, pairs: int) -> Loaded | None:
    """Centroids have none: their merges can come nearer, which a chain of neighbours cannot follow."""
    if method == "centroid" or not pairs:
        return None
    kernel = SPANNING if method == "single" else CHAIN
    space = host_space()
    return kernel.loaded(space) if kernel.pays(space, _SECONDS_SAVED_PER_PAIR[method] * pairs) else None


def linkage(condensed: Host, n: int, method: str) -> Host:
    """SciPy's matrix from the finite float64 distances between n rows, which the caller gives up."""
    if (kernel := _kernel_for(method, len(condensed))) is None:
        from scipy.cluster import hierarchy

        return hierarchy.linkage(condensed, method)
    rows = np.arange(n, dtype=np.int64)
    # Pair i < j lies at ``offsets[i] + j``.
    offsets = rows * (2 * n - rows - 3) // 2 - 1
    pairs, heights = np.empty((n - 1, 2), np.int64), np.empty(n - 1)
    alive, last_rows = rows.copy(), rows.copy()
    two_rows_of_distances = np.full((2, n + kernel.width), np.inf)
    shared = condensed, offsets, alive, pairs, heights, *two_rows_of_distances, last_rows
    if method == "single":
        kernel(*shared)
    else:
        sizes = np.ones(n)
        chain = np.empty(2 * n, np.int64)
        kernel(*shared, _BY_CHAIN.index(method), sizes, rows, chain)
    return _numbered(pairs, heights)


def _numbered(pairs: Host, heights: Host) -> Host:
    """Sort merges that name a row of each class, and name the classes as nodes instead."""
    n = len(heights) + 1
    order = np.argsort(heights, kind="stable")
    parents = list(range(2 * n - 1))
    sizes = [1] * n
    children = []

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
