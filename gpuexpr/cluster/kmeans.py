"""k-means from many starts at once."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels.assignment import class_sums, lowest_score
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.cluster.lloyd import Centres, linear_scores, lloyd, with_ones
from gpuexpr.cluster.seeding import random_rows, spread_rows
from gpuexpr.cluster.tree import Hierarchy, by_first_appearance
from gpuexpr.cluster.variants import dynamic_clouds, macqueen
from gpuexpr.errors import InputError, check_between, check_choice, check_count, warn
from gpuexpr.stats.moments import column_moments
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing, computing_like
from gpuexpr.table.deferred import Deferred
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, align_columns
from gpuexpr.table.result import Result, class_table, make_frame

#: Starts are drawn from a sample of this many rows, or of so many for each class if that is more.
_SEEDING_ROWS, _SEEDING_ROWS_PER_CLASS = 8192, 20
#: For judging whether a kernel will pay.
_USUAL_ITERATIONS = 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class KMeansResult(Result):
    """`centers` (k, p) are in increasing order of their first coordinate. `inertia` is the summed
    squared distance of the rows to their centres, and `total_inertia` that to the overall mean."""

    centers: Array
    inertia: float
    total_inertia: float
    sizes: Array
    converged: bool
    starts: Frame
    row_names: Names = None
    column_names: Names = None
    #: With `mixed_clustering`, the tree of the small classes.
    hierarchy: Hierarchy | None = None
    #: For each class, the place among its start's first centres of the one that it grew from.
    _seeds: tuple[int, ...]
    _labels: Deferred
    _all_labels: Deferred

    @property
    def labels(self) -> Array:
        """(n) classes, numbered from 0."""
        return self._labels.get()

    def predict(self, x: Data, *, device: str | None = None) -> Array:
        """(m) nearest centres of new rows."""
        with computing_like(x, self.column_names, self.centers.shape[1], device) as table:
            centres = table.space.floats(self.centers)
            origin = table.space.xp.mean(centres, axis=0)
            rows = table.rows.derive(with_ones, origin)
            coefficients = linear_scores((centres - origin)[None, ...])
            return table.deliver(rows.stack(lowest_score, coefficients)[:, 0])

    def stable_groups(self, min_size: int = 2) -> Array:
        """(n) groups of rows that every start put together (*formes fortes*), largest first; -1 for others."""
        _, patterns = np.unique(to_host(self._all_labels.get()), axis=0, return_inverse=True)
        groups = by_first_appearance(patterns.ravel())
        sizes = np.bincount(groups)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return space_of(self.centers).index(np.where(sizes[groups] >= min_size, ranks[groups], -1))

    def row_table(self) -> Frame:
        """Each row's ``label`` and ``stable_group``, under the rows' names."""
        return make_frame({"label": self.labels, "stable_group": self.stable_groups()}, self.row_names)

    def _headline(self) -> str:
        return f"with {self.centers.shape[0]} classes"

    def _answer(self) -> dict[str, object]:
        return {"centers": class_table("size", self.sizes, self.centers, self.column_names)}


def kmeans(
    x: Data,
    k: int,
    *,
    n_starts: int = 11,
    init: str | Data = "k-means++",
    method: str = "lloyd",
    core_size: int = 5,
    weights: Vector | None = None,
    tol: float = 1e-4,
    max_iter: int = 300,
    seed: int = 0,
    device: str | None = None,
) -> KMeansResult:
    """Partition the rows of (n, p) into k classes of least inertia.

    `init` is ``"k-means++"``, ``"forgy"`` for random rows, or (k, p) centres for a single start.
    `method` is ``"lloyd"``, ``"macqueen"``, or ``"clouds"`` with `core_size` members per class.
    Starts stop when their centres' squared move is below `tol` times the variables' mean variance;
    the best then goes on until no row changes class.
    """
    check_choice("method", method, ("lloyd", "macqueen", "clouds"))
    check_between("tol", tol, 0, np.inf)
    for name, value in (("k", k), ("n_starts", n_starts), ("max_iter", max_iter), ("core_size", core_size)):
        check_count(name, value)
    if weights is not None and method != "lloyd":
        raise InputError("weights can only be used with method='lloyd'.")
    with computing(x, device) as table:
        problem = KMeansProblem(table, table.weights(weights), k)
        centres = problem.seeds(init, k, n_starts, generator(seed))
        if method == "lloyd":
            return problem.by_lloyd(centres, tol, max_iter)
        if method == "macqueen":
            found = macqueen(problem.rows.whole(), centres, max_iter)
            return problem.result(found, problem.coefficients(found.centres))
        return problem.result(*dynamic_clouds(problem.rows.whole(), centres, core_size, max_iter))


class KMeansProblem:
    """One table, centred, and the steps that all variants share."""

    def __init__(self, table: Table, weights: Host | None, k: int) -> None:
        if k > table.shape[0]:
            raise InputError(f"{k} classes cannot be made from {table.shape[0]} rows.")
        self.table, self.space, self.host_weights = table, table.space, weights
        self.weights = None if weights is None else self.space.floats(weights)
        mean, variances = column_moments(table, self.weights)
        self.origin = self.space.floats(mean)
        self.variance = float(to_host(variances).mean())
        total_weight = float(table.shape[0] if weights is None else weights.sum())
        #: The sum of squares about the mean.
        self.total = self.variance * table.shape[1] * total_weight
        self.rows = table.rows.derive(with_ones, self.origin, width=table.shape[1] + 1).cached()

    def coefficients(self, centres: Host) -> Array:
        return self.space.floats(linear_scores(centres))

    def seeds(self, init: str | Data, k: int, n_starts: int, rng: np.random.Generator) -> Host:
        """(starts, k, p) first centres, about the origin."""
        if not isinstance(init, str):
            return self._given_centres(init, k)
        check_choice("init", init, ("k-means++", "forgy"))
        n, p = self.table.shape
        index = np.arange(n) if self.host_weights is None else np.flatnonzero(self.host_weights)
        sample_size = max(_SEEDING_ROWS, _SEEDING_ROWS_PER_CLASS * k)
        if len(index) > sample_size:
            index = np.sort(rng.choice(index, sample_size, replace=False))
        weights = np.ones(len(index)) if self.host_weights is None else self.host_weights[index]
        points = self.rows.take(index)[:, :-1]
        if init == "forgy":
            chosen = random_rows(weights, k, n_starts, rng)
        else:
            chosen = spread_rows(points, self.space.floats(weights), k, n_starts, rng)
        return to_host(take_rows(points, chosen.ravel())).astype(np.float64).reshape(n_starts, k, p)

    def _given_centres(self, init: Data, k: int) -> Host:
        p = self.table.shape[1]
        aligned = align_columns(with_named_rows(init), self.table.column_names, "init")
        given = as_numbers(aligned, "init").astype(np.float64)
        if given.size != k * p or len(given) != k or not np.isfinite(given).all():
            raise InputError(f"init must hold {k} x {p} finite centres; it has shape {given.shape}.")
        return given.reshape(1, k, p) - to_host(self.origin)

    def class_totals(self, coefficients: Array) -> Host:
        """(k, p + 1) for a single start: each class's weighted sums, and last its weight."""
        k = coefficients.shape[1]
        return to_host(self.rows.sum(class_sums, coefficients, beside=(self.weights,), cost=k))[0]

    def by_lloyd(self, centres: Host, tol: float, max_iter: int) -> KMeansResult:
        """Run all the starts to `tol`, then the best until no row changes class."""
        starts, k, p = centres.shape
        class_sums.expect(self.space, _USUAL_ITERATIONS * self.table.shape[0] * starts * k, p + 1)
        found = lloyd(self.rows, self.weights, centres, shift=tol * self.variance, max_iter=max_iter)
        best = int(self.best_starts(found.loss))
        final = self._settled(found.centres[best : best + 1], max_iter)
        found.centres[best] = final.centres[0]
        found.converged[best] = final.converged[0]
        found.loss[best] = min(found.loss[best], final.loss[0])
        return self.result(found, self.coefficients(found.centres))

    def _settled(self, centres: Host, max_iter: int) -> Centres:
        """Iterate one start to its end. Each pass gives one empty class the row that lies furthest from its centre."""
        k = centres.shape[1]
        for _ in range(k):
            final = lloyd(self.rows, self.weights, centres, shift=0.0, max_iter=max_iter)
            centres = final.centres
            coefficients = self.coefficients(centres)
            sizes = self.class_totals(coefficients)[:, -1]
            if sizes.all():
                break
            gaps = to_host(self.rows.stack(_gaps, coefficients, self.space.floats(centres[0]), beside=(self.weights,)))
            if gaps.max() <= 100 * self.space.eps**2 * self.total:
                raise InputError(f"x has fewer than {k} distinct rows; ask for fewer classes.")
            furthest = to_host(self.rows.take(np.array([gaps.argmax()])))
            centres[0, np.argmin(sizes)] = furthest[0, :-1]
        return final

    def _in_order(self, centres: Host) -> Host:
        """The order of (k, p) centres by their coordinates, rounded so that every device finds the same."""
        rounded = (centres / (self.variance**0.5 or 1.0)).round(4)
        return np.lexsort(rounded.T[::-1])

    def best_starts(self, losses: Host) -> Host:
        """Along the last axis. Of those that tie within rounding the first, so that every device keeps the same."""
        return np.argmax(losses <= losses.min(axis=-1, keepdims=True) + 64 * self.space.eps * self.total, axis=-1)

    def result(self, found: Centres, coefficients: Array) -> KMeansResult:
        """The best start's partition. `coefficients` (starts, k, p + 1) assign the rows of every start."""
        table, rows = self.table, self.rows
        n_starts, k, _ = found.centres.shape
        best = int(self.best_starts(found.loss))
        order = self._in_order(found.centres[best])
        centres = self.space.floats(found.centres[best][order])
        kept = take_rows(coefficients[best, ...], order)[None, ...]
        inertia, sizes = map(to_host, rows.sum(_inertia_and_sizes, kept, centres, beside=(self.weights,), cost=k))
        if not sizes.all():
            raise InputError(f"A class ended up empty: x may have fewer than {k} distinct rows.")
        if not found.converged[best]:
            warn("Rows were still changing class at the iteration limit; raise max_iter.")
        starts = {
            "start": np.arange(1, n_starts + 1),
            "inertia": np.maximum(found.loss + self.total, 0),
            "iterations": found.iterations,
            "converged": found.converged,
        }

        def labels() -> Array:
            return rows.stack(lowest_score, kept, cost=k)[:, 0]

        def labels_of_all_starts() -> Array:
            return rows.stack(lowest_score, coefficients, cost=n_starts * k, least=1024)

        return KMeansResult(
            centers=table.deliver(centres + self.origin),
            inertia=float(inertia[0]),
            total_inertia=self.total,
            sizes=table.deliver(sizes),
            converged=bool(found.converged[best]),
            starts=make_frame(starts),
            row_names=table.row_names,
            column_names=table.column_names,
            _seeds=tuple(order.tolist()),
            _labels=Deferred(table, labels, values_per_row=1),
            _all_labels=Deferred(table, labels_of_all_starts, values_per_row=n_starts),
        )


def _gaps(block: Array, weights: Array | None, coefficients: Array, centres: Array) -> Array:
    """Weighted squared distances to the assigned centres, from differences."""
    gaps = block[:, :-1] - take_rows(centres, lowest_score(block, coefficients)[:, 0])
    return row_dots(gaps, gaps) if weights is None else row_dots(gaps, gaps) * weights


def _inertia_and_sizes(block: Array, weights: Array | None, coefficients: Array, centres: Array) -> tuple[Array, Array]:
    inertia = namespace(block).sum(_gaps(block, weights, coefficients, centres), keepdims=True)
    return inertia, class_sums(block, weights, coefficients)[0, :, -1]
