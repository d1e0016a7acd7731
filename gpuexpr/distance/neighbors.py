"""`neighbors`: the nearest rows of each row, and the graph that scanpy makes of them."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.kernels.products import product_tile
from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.backend.sparse import SciPyMatrix
from gpuexpr.distance.condensed import given_distances
from gpuexpr.distance.filling import defined_points
from gpuexpr.distance.metrics import metric_named
from gpuexpr.distance.nearest import GivenScorer, ProductScorer, Scorer, TileScorer, nearest
from gpuexpr.errors import InputError, check_count
from gpuexpr.table.aliases import AnnData, Data
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import Names, check_same_rows
from gpuexpr.table.result import Result

#: Steps of the bisection for the log of each row's bandwidth.
_HALVINGS = 40
#: UMAP's floor for a row's bandwidth, as a share of its mean distance.
_NARROWEST = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Neighbors(Result):
    """`indices` and `distances` are (n, k), nearest first. No row is its own neighbour."""

    indices: Array
    distances: Array
    metric: str
    row_names: Names = None

    def graph(self) -> SciPyMatrix:
        """The distances as a sparse (n, n) matrix, with k entries in each row."""
        return self._as_matrix(to_host(self.distances))

    def connectivities(self) -> SciPyMatrix:
        """The symmetric (n, n) weights of McInnes et al. (2018), which scanpy's UMAP and Leiden start from."""
        directed = self._as_matrix(_memberships(to_host(self.distances).astype(np.float64)))
        either = directed + directed.T - directed.multiply(directed.T)
        either = either.astype(np.float32).tocsr()
        either.eliminate_zeros()
        return either

    def write_to(self, adata: AnnData, *, use_rep: str = "X_pca") -> None:
        """Store the graph in an AnnData as ``scanpy.pp.neighbors`` does, whose ``n_neighbors`` is k + 1.

        `use_rep` names the entry of ``obsm`` that the neighbours were found in, or is ``"X"``.
        """
        n, k = self.indices.shape
        check_same_rows(self.row_names, adata.obs_names, n)
        if use_rep != "X" and use_rep not in adata.obsm:
            raise InputError(f"The AnnData has no obsm[{use_rep!r}]. Write the PCA to it first, or give use_rep='X'.")
        adata.obsp["distances"], adata.obsp["connectivities"] = self.graph(), self.connectivities()
        adata.uns["neighbors"] = {
            "connectivities_key": "connectivities",
            "distances_key": "distances",
            "params": {"n_neighbors": k + 1, "method": "umap", "metric": self.metric, "use_rep": use_rep},
        }

    def _as_matrix(self, values: Host) -> SciPyMatrix:
        from scipy.sparse import csr_matrix

        n, k = values.shape
        row_starts = k * np.arange(n + 1)
        return csr_matrix((values.ravel(), to_host(self.indices).ravel(), row_starts), (n, n), copy=True)

    def _headline(self) -> str:
        return f"of {self.indices.shape[0]:,} rows, {self.indices.shape[1]} each"

    def _answer(self) -> dict[str, object]:
        return {"median distances": np.median(to_host(self.distances), axis=0)}


def neighbors(x: Data, k: int, metric: str = "euclidean", *, device: str | None = None) -> Neighbors:
    """The exact `k` nearest rows of each row of (n, p), under any metric of `pdist`.

    Of rows at the same distance, the earlier comes first. Memory follows n (p + k), and time n^2 p.
    """
    k = check_count("k", k)
    with computing(x, device) as table:
        scorer, n, names = _scorer(table, metric)
        if k >= n:
            raise InputError(f"k is {k:,}, but each row of x has only {n - 1:,} others.")
        indices, distances = nearest(scorer, n, k, table.space)
        lacking = positions(~table.space.xp.isfinite(distances[:, -1]))
        if lacking.size:
            raise InputError(
                f"Fewer than {k} rows can be compared with {table.name_rows(lacking)}: the others share too few "
                "columns with it, or are too far to square. Fill missing values with gpuexpr.impute, or rescale."
            )
        return table.deliver(Neighbors(indices, distances, metric, names))


def _scorer(table: Table, name: str) -> tuple[Scorer, int, Names]:
    if name == "precomputed":
        square, names = given_distances(table)
        return GivenScorer(square), square.shape[0], names
    n = table.shape[0]
    # A product is scored by the search's own kernel, so the metric's is not asked for.
    cells = 0 if metric_named(name).primitive(incomplete=False) is product_tile else n * n
    metric, points = defined_points(table, name, cells)
    scorer = ProductScorer.of(metric, points) or TileScorer(metric, points, points)
    return scorer, n, table.row_names


def _memberships(distances: Host) -> Host:
    """``exp(-(d - nearest) / bandwidth)``, with each row's bandwidth such that they add up to log2(k + 1)."""
    k = distances.shape[1]
    nearest_apart = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
    beyond = np.maximum(distances - nearest_apart, 0.0)
    # The means count the row's own distance of 0, as UMAP's do.
    narrowest = _NARROWEST * distances.sum(axis=1, keepdims=True) / (k + 1)
    low = np.log(np.maximum(narrowest, 1e-150))
    high = low + np.log(1e6 * k / _NARROWEST)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_too_wide = np.exp(-beyond * np.exp(-middle)).sum(axis=1, keepdims=True) > np.log2(k + 1)
        low, high = np.where(is_too_wide, low, middle), np.where(is_too_wide, middle, high)
    return np.exp(-beyond * np.exp(-high))
