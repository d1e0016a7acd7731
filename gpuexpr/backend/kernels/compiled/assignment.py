"""The kernel of `kernels.assignment`. Lanes run along the rows."""

from typing import Any

from gpuexpr.backend.kernels.compiled.lanes import everywhere, if_less
from gpuexpr.backend.kernels.compiled.memory import load_some, store
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def add_to_lowest(scores: Any, rows: Any, sums: Any, labels: Any) -> None:
    """Add each of the (n, p) `rows` to the (starts, k, p) `sums`, where its (starts, k, n) score is lowest."""
    (starts, count, n), p = scores.shape, rows.shape[1]
    for first in range(0, n, WIDTH):
        for start in range(starts):
            lowest, label = load_some(scores, start, 0, first), everywhere(0.0)
            for k in range(1, count):
                score = load_some(scores, start, k, first)
                label, lowest = if_less(score, lowest, k, label), if_less(score, lowest, score, lowest)
            store(label, labels, 0)
            for lane in range(min(WIDTH, n - first)):
                row, total = rows[first + lane], sums[start, int(labels[lane])]
                for v in range(p):
                    total[v] += row[v]
