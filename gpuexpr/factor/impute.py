"""Filling in missing values."""

from dataclasses import dataclass

from gpuexpr.backend.ops import column_sums, positions
from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import InputError, check_between, check_choice, check_count, counted, warn
from gpuexpr.factor.pca import decompose
from gpuexpr.stats.changes import Change, MeanFill, PCAFill
from gpuexpr.stats.prepare import table_like
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import noun_of
from gpuexpr.table.result import Result
from gpuexpr.table.steps import Step, by_how, notes_of

_AXES, _TOLERANCE, _ITERATIONS = 2, 1e-5, 500


@dataclass(frozen=True, repr=False, eq=False)
class Imputed(Result):
    """The completed table as `values`, the mask of the cells that were `missing`, and `notes`."""

    values: Array | Frame
    missing: Array
    notes: tuple[str, ...]

    def _headline(self) -> str:
        return f"in {counted(int(to_host(self.missing).sum()), 'cell')}"


class Filled(Step):
    how: str
    count: int
    noun: str
    n_axes: int
    NOTE = by_how(
        mean="Filled {count:#missing value} from their {noun}'s mean.",
        pca="Filled {count:#missing value} from a PCA of {n_axes} axes.",
    )
    METHOD = by_how(
        mean="We imputed {count:#missing value} by the {noun}'s mean.",
        pca="We imputed {count:#missing value} by a PCA of {n_axes} axes (Josse and Husson 2012).",
    )
    OPTION = "--missing"


def impute(
    x: Data,
    *,
    method: str = "mean",
    n_components: int = _AXES,
    tol: float = _TOLERANCE,
    max_iter: int = _ITERATIONS,
    device: str | None = None,
) -> Imputed:
    """Fill each missing cell of (n, p) with its column's ``"mean"``, or by iterative ``"pca"``.

    The second alternates a PCA with the reconstruction of the missing cells from `n_components`
    axes, shrunk by the noise of the others so as not to overfit (Josse and Husson 2012).
    """
    check_choice("method", method, ("mean", "pca"))
    check_between("tol", tol, 0, 1)
    with computing(x, device) as table:
        filled, missing, steps, _ = fill_missing(table, method, n_components, tol, max_iter)
        return Imputed(table_like(table, filled), table.deliver(missing), notes_of(steps))


def fill_missing(
    table: Table, method: str, n_components: int = _AXES, tol: float = _TOLERANCE, max_iter: int = _ITERATIONS
) -> tuple[Array, Array, tuple[Step, ...], Change]:
    """The fields of `Imputed`, left on the table's device, and the change that fills other rows alike."""
    table.reject_non_finite(allow_missing=True)
    space, values = table.space, table.array()
    xp, missing = space.xp, space.xp.isnan(values)
    present = column_sums(space.floats(~missing))
    if (empty := positions(present == 0)).size:
        raise InputError(f"{table.name_columns(empty)} has no value at all; drop it with filter_variables.")
    means = column_sums(xp.where(missing, 0.0, values)) / present
    filled = xp.where(missing, means, values)
    change: Change = MeanFill(to_host(means))
    count = int(to_host(xp.count_nonzero(missing)))
    if not count:
        return filled, missing, (), change
    if method == "pca":
        if check_count("n_components", n_components) >= min(table.shape[0] - 1, table.shape[1]):
            raise InputError(f"n_components is {n_components}, which would rebuild any table; ask for fewer.")
        filled, change = _iterate(table, filled, missing, n_components, tol, max_iter)
    return filled, missing, (Filled(method, count, noun_of(table.column_names, "column"), n_components),), change


def _iterate(table: Table, filled: Array, missing: Array, q: int, tol: float, max_iter: int) -> tuple[Array, PCAFill]:
    space, xp = table.space, table.space.xp
    n, p = table.shape
    tol = max(tol, 100 * space.eps)
    for _ in range(check_count("max_iter", max_iter)):
        fit = decompose(table.holding(filled), q)
        noise = xp.maximum(fit.total_inertia - xp.sum(fit.eigenvalues), 0.0) / (min(n - 1, p) - q)
        shrinkage = space.floats(1 - noise / fit.eigenvalues)
        previous = filled
        filled = xp.where(missing, (fit.scores * shrinkage) @ fit.axes.T + space.floats(fit.mean), filled)
        usual_deviation = (fit.total_inertia / p) ** 0.5
        if to_host(xp.max(xp.abs(filled - previous))) < tol * usual_deviation:
            break
    else:
        warn(f"The imputed values were still moving after {max_iter} iterations; raise max_iter.")
    return filled, PCAFill(to_host(fit.mean), to_host(fit.axes), to_host(shrinkage))
