"""The merging loop of a linkage, on the host. Its definition is SciPy's, ties included."""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import Host, host_space

#: In the order in which the kernel numbers them.
_BY_CHAIN = ("complete", "average", "ward")


def _by_scipy(condensed: Host, n: int, method: str) -> Host:
    from scipy.cluster import hierarchy

    return hierarchy.linkage(condensed, method)


_spanning_tree, _neighbour_chain = Primitive(_by_scipy), Primitive(_by_scipy)


def linkage(condensed: Host, n: int, method: str) -> Host:
    """SciPy's matrix from the finite float64 distances between n rows, which the caller gives up."""
    # Merges of centroids can come nearer, which a chain of neighbours cannot follow.
    if method == "centroid" or n < 2:
        return _by_scipy(condensed, n, method)
    merge = _spanning_tree if method == "single" else _neighbour_chain
    merge.expect(host_space(), len(condensed))
    return merge(condensed, n, method)


@_spanning_tree.on_cpu(CpuKernel("merging.spanning_tree", itemsizes=(8,)), saves=1e-8)
@_neighbour_chain.on_cpu(CpuKernel("merging.neighbour_chain", itemsizes=(8,)), saves=1e-7)
def _on_cpu(kernel: Loaded, condensed: Host, n: int, method: str) -> Host:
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
