"""The trees of the rows and of the columns together, for a heat map."""

from dataclasses import dataclass, replace

from gpuexpr.backend.space import Array
from gpuexpr.cluster.hierarchical import hclust
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.distance.metrics import METRICS
from gpuexpr.errors import check_choice
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class DoubleClustering(Result):
    """The trees of the `rows` and of the `columns`, and the table's `values` in its own order."""

    rows: Hierarchy
    columns: Hierarchy
    values: Array

    def _headline(self) -> str:
        return f"of {self.values.shape[0]:,} rows and {self.values.shape[1]:,} columns"


def double_clustering(
    x: Data,
    *,
    method: str = "ward",
    metric: str = "euclidean",
    column_metric: str | None = None,
    device: str | None = None,
) -> DoubleClustering:
    """Cluster samples and genes, for a heat map. `column_metric` defaults to `metric`."""
    check_choice("metric", metric, METRICS)
    with computing(x, device) as table:
        values = table.array()
        rows = hclust(Labelled(values, table.row_names, None), method, metric)
        columns = hclust(Labelled(values.T, table.column_names, None), method, column_metric or metric)
        home = table.home.wide
        return DoubleClustering(
            rows=replace(rows, linkage=home.floats(rows.linkage)),
            columns=replace(columns, linkage=home.floats(columns.linkage)),
            values=table.deliver(table.space.xp.asarray(values, copy=True)),
        )
