"""A hierarchy of classes: SciPy's linkage matrix, its cuts and its order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError, check_count
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result, make_frame, tally


def to_linkage(children: Host, heights: Host) -> Host:
    """SciPy's matrix from merges in the order of their making, which need not be that of height."""
    n = len(heights) + 1
    tops = [0.0] * n + heights.tolist()
    sizes = [1] * (2 * n - 1)
    for node, (left, right) in enumerate(children.tolist(), n):
        # Rounding must not put a parent below its child.
        tops[node] = max(tops[node], tops[left], tops[right])
        sizes[node] = sizes[left] + sizes[right]
    order = np.argsort(tops[n:], kind="stable")
    renamed = np.arange(2 * n - 1)
    renamed[n + order] = np.arange(n, 2 * n - 1)
    pairs = np.sort(renamed[children[order]], axis=1)
    return np.column_stack([pairs, np.array(tops[n:])[order], np.array(sizes[n:])[order]])


def by_first_appearance(labels: Host) -> Host:
    """The same classes, numbered from 0 as they first appear."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def cut_linkage(linkage: Host, k: int) -> Host:
    """Undo the last k - 1 merges. Unlike a cut at a height, ties and inversions still leave k classes."""
    n = len(linkage) + 1
    parent = np.arange(2 * n - 1)
    parent[linkage[: n - k, :2].astype(int)] = np.arange(n, 2 * n - k)[:, None]
    # Each jump doubles the reach, until every node points at the top of its class.
    while not np.array_equal(grandparent := parent[parent], parent):
        parent = grandparent
    return by_first_appearance(parent[:n])


def leaf_spans(linkage: Host) -> tuple[Host, Host]:
    """Where each of the 2n - 1 nodes starts among the ordered leaves, and its size. No recursion."""
    n = len(linkage) + 1
    sizes = [1] * n + linkage[:, 3].astype(int).tolist()
    starts = [0] * (2 * n - 1)
    children = linkage[:, :2].astype(int).tolist()
    for node in reversed(range(n, 2 * n - 1)):
        left, right = children[node - n]
        starts[left], starts[right] = starts[node], starts[node] + sizes[left]
    return np.array(starts), np.array(sizes)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Hierarchy(Result):
    """`linkage` is SciPy's (n - 1, 4) matrix, in float64: two nodes, their height, and their size."""

    linkage: Array
    method: str
    metric: str
    row_names: Names = None
    notes: tuple[str, ...] = ()
    #: What each merge takes from the between-class sum of squares, if known. Ward's heights tell their own.
    _losses: Host | None = None

    @cached_property
    def _matrix(self) -> Host:
        return to_host(self.linkage).astype(np.float64)

    @cached_property
    def order(self) -> Array:
        """(n) rows in the order of the dendrogram's leaves."""
        starts = leaf_spans(self._matrix)[0][: len(self._matrix) + 1]
        return space_of(self.linkage).index(np.argsort(starts))

    def cut(self, k: int) -> Array:
        """(n) labels of exactly k classes, numbered from 0 as they first appear."""
        if check_count("k", k) > len(self._matrix) + 1:
            raise InputError(f"k is {k}, but there are only {len(self._matrix) + 1} rows.")
        return space_of(self.linkage).index(cut_linkage(self._matrix, k))

    def variance_curve(self, max_classes: int = 20) -> Frame:
        """For k = 2, 3...: the ``height`` of the merge that ends k classes, and their share of ``between`` variance.

        The share needs Euclidean geometry, and is NaN for a bare table of distances unless by Ward.
        """
        count = min(check_count("max_classes", max_classes, 2) - 1, len(self._matrix))
        losses = self._matrix[:, 2] ** 2 / 2 if self.method == "ward" else self._losses
        losses = np.full(len(self._matrix), np.nan) if losses is None else losses
        between = np.cumsum(losses[::-1]) / (losses.sum() or 1.0)
        return make_frame(
            {"k": np.arange(2, count + 2), "height": self._matrix[::-1, 2][:count], "between": between[:count]}
        )

    def suggest_k(self, max_classes: int = 10) -> int:
        """The number of classes with the largest ratio of heights between its merge and the next."""
        heights = self._matrix[::-1, 2][: min(max_classes, len(self._matrix) // 2 + 1)]
        # Copies of a row merge at a height of zero, which cannot divide.
        heights = np.maximum(heights, 1e-9 * heights.max() + 1e-300)
        if len(heights) < 2:
            return 2
        return int(np.argmax(heights[:-1] / heights[1:])) + 2

    def _headline(self) -> str:
        return f"of {len(self._matrix) + 1:,} rows"

    def _answer(self) -> dict[str, object]:
        k = self.suggest_k() if len(self._matrix) > 1 else len(self._matrix) + 1
        return {"last heights": self._matrix[::-1, 2][:8], "suggested k": k, "sizes": tally(self.cut(k))}
