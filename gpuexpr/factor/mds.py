"""Classical multidimensional scaling."""

from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.blocks import run_blocks
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.krylov import krylov_eigh
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.distance.filling import square_distances
from gpuexpr.errors import InputError, check_choice, check_count
from gpuexpr.factor.aids import RowMap
from gpuexpr.factor.decomposition import axis_signs
from gpuexpr.factor.pca import decompose
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.result import make_frame

#: All the eigenvalues are computed up to this many rows, or with fewer than so many rows per axis wanted.
_FULL_UP_TO, _ROWS_PER_AXIS = 1500, 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MDSResult(RowMap):
    """`eigenvalues` are as R's ``cmdscale``: n times the axes' variances, and all n of them, negative
    ones included. For a large table only those of the q axes are computed.

    `explained` (q) is a share of `total_inertia`, the sum of the positive eigenvalues.
    `negative_inertia` is the size of the others' sum, zero when the distances are Euclidean. For a
    large table it is a lower bound, so that `explained` is an upper one.
    """

    negative_inertia: float
    _KEY = "mds"

    @property
    def explained(self) -> Array:
        with self._space.active():
            return self.eigenvalues[: self.scores.shape[1]] / self.total_inertia

    @property
    def explained_absolute(self) -> Array:
        """(q) shares of the sum of all eigenvalues' sizes."""
        with self._space.active():
            return self.explained * (self.total_inertia / (self.total_inertia + self.negative_inertia))

    def eigenvalue_table(self) -> Frame:
        values = to_host(self.eigenvalues)
        axes = np.arange(1, len(values) + 1)
        return make_frame({"axis": axes, "eigenvalue": values, "explained": values / self.total_inertia})

    def _dimension(self) -> int:
        return int(self.scores.shape[0]) - 1


def mds(
    x: Data,
    n_components: int = 2,
    *,
    metric: str = "euclidean",
    weights: Vector | None = None,
    solver: str = "auto",
    seed: int = 0,
    device: str | None = None,
) -> MDSResult:
    """Place the rows of (n, p) on axes that best keep their distances under any metric of `pdist`.

    With ``metric="precomputed"``, `x` is a square or condensed table of distances. Euclidean MDS of
    complete data is PCA, and is computed as such. `solver` is ``"full"``, ``"iterative"``, or
    ``"auto"`` for the first up to 1,500 rows. On each axis the largest coordinate is positive.
    """
    check_choice("solver", solver, ("auto", "full", "iterative"))
    count = check_count("n_components", n_components)
    with computing(x, device) as table:
        if metric == "euclidean" and not table.has_missing():
            fit = _from_coordinates(table, count, table.weights(weights), solver, seed)
        else:
            distances, names = square_distances(table, metric)
            square = Table(Rows(distances), names, None, table.home, table.argument)
            fit = _from_distances(square, count, square.weights(weights), solver, seed)
        return table.deliver(_with_notes(fit, count))


def _in_full(solver: str, n: int, count: int) -> bool:
    if solver == "auto":
        return n <= _FULL_UP_TO or n < _ROWS_PER_AXIS * count
    return solver == "full"


def _with_notes(fit: MDSResult, asked: int) -> MDSResult:
    n, q = fit.scores.shape
    notes = []
    if q < asked:
        notes.append(f"{asked} axes were asked for, but only {q} have a positive eigenvalue.")
    share = fit.negative_inertia / fit.total_inertia
    if share > 0:
        bound = "" if fit.eigenvalues.shape[0] == n else "at least "
        notes.append(
            f"The distances are not Euclidean: negative eigenvalues sum to {bound}{share:.1%} of the positive."
        )
    return replace(fit, notes=tuple(notes))


def _from_coordinates(table: Table, count: int, weights: Host | None, solver: str, seed: int) -> MDSResult:
    n = table.shape[0]
    full = _in_full(solver, n, count)
    fit = decompose(table, None if full else count, weights=weights, seed=seed)
    zeros = table.space.wide.zeros(n - fit.eigenvalues.shape[0] if full else 0)
    scores = fit.scores[:, : min(count, fit.scores.shape[1])]
    return MDSResult(
        scores=scores * axis_signs(scores),
        row_names=table.row_names,
        eigenvalues=table.space.xp.concat([n * fit.eigenvalues, zeros]),
        total_inertia=n * fit.total_inertia,
        negative_inertia=0.0,
        weights=fit.weights,
        squared_distances=fit.squared_distances,
    )


def _squares_times(distances: Array, vectors: Array) -> Array:
    """``distances**2 @ vectors``. Reading the table is most of the time, so only its upper triangle is read."""
    space, n = space_of(distances), distances.shape[0]

    def step(span: slice) -> tuple[slice, Array, Array]:
        upper = distances[span, span.start :]
        upper = upper * upper
        return span, upper @ vectors[span.start :, :], vectors[span, :].T @ upper

    images = space.zeros(vectors.shape[1], n)
    for span, own, mirrored in run_blocks(step, n, space, cost=n, least=128):
        images[:, span] += own.T
        if span.stop < n:
            images[:, span.stop :] += mirrored[:, span.stop - span.start :]
    return images.T


def _from_distances(table: Table, count: int, weights: Host | None, solver: str, seed: int) -> MDSResult:
    space, n = table.space, table.shape[0]
    xp = space.xp
    shares = table.shares(weights)
    roots = xp.sqrt(shares)[:, None]
    distances = table.array()

    def inner_products(vectors: Array) -> Array:
        """``B D^1/2 vectors``, where B is the doubly centred table of ``-d^2 / 2`` and is never formed."""
        weighted = roots * vectors
        images = _squares_times(distances, weighted - shares[:, None] * xp.sum(weighted, axis=0))
        return (shares @ images - images) / 2

    mean_squares = _squares_times(distances, shares[:, None])[:, 0]
    # Squared distances to the centre.
    lengths = mean_squares - shares @ mean_squares / 2
    trace = float(to_host(shares @ lengths))
    if not trace > 0:
        raise InputError("All the distances are zero, so there is no axis.")
    if _in_full(solver, n, count):
        require_memory(5 * n * n * space.itemsize, space, f"All {n:,} eigenvalues", "Use solver='iterative'.")
        products = (lengths[:, None] + lengths - distances**2) / 2
        values, vectors = linalg.eigh(space.wide.floats(roots * products * roots.T))
        lowest = to_host(values)
    else:
        found = krylov_eigh(lambda v: roots * inner_products(v), n, min(count, n), space, seed=seed)
        if not found.converged:
            raise InputError("The iterative solver did not converge on this table; use solver='full'.")
        values, vectors, lowest = found.values, found.vectors, np.array([found.lowest])
    noise = max(n**0.5, 16) * space.eps * trace
    values = xp.where(xp.abs(values) > noise, values, 0.0)
    negative = abs(float(lowest[lowest < -noise].sum()))
    q = min(count, int(to_host(xp.count_nonzero(values > 0))))
    scores = inner_products(space.floats(vectors[:, :q] / xp.sqrt(values[:q])))
    return MDSResult(
        scores=scores * axis_signs(scores),
        row_names=table.row_names,
        eigenvalues=n * values,
        total_inertia=n * (trace + negative),
        negative_inertia=n * negative,
        weights=shares,
        squared_distances=lengths,
    )
