"""Links of a quantitative variable with another, or with a qualitative one."""

from gpuexpr.backend import linalg
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.ops import long_product, one_hot, positions, row_dots
from gpuexpr.backend.space import Array, space_of
from gpuexpr.backend.threads import threaded_blas
from gpuexpr.errors import check_choice, warn
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.stats.ranks import rank_rows
from gpuexpr.table.aliases import Data, Frame, Series, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels
from gpuexpr.table.result import labelled_like


def _covariance(table: Table, shares: Array) -> tuple[Array, Array]:
    """The matrix, and which variables are flat."""
    space, p = table.space, table.shape[1]
    require_memory(2 * p * p * space.itemsize, space, f"A matrix of {p:,} variables", "Keep fewer of them.")
    mean, variance = column_moments(table, shares)
    weighted = (table.array() - space.floats(mean)) * space.xp.sqrt(shares)[:, None]
    with threaded_blas():
        matrix = long_product(weighted.T, weighted)
    return matrix, is_flat(variance, mean, space)


def covariance(x: Data, *, weights: Vector | None = None, device: str | None = None) -> Array | Frame:
    """The (p, p) covariance of the columns, with divisor n."""
    with computing(x, device) as table:
        matrix = table.deliver(_covariance(table, table.shares(table.weights(weights)))[0])
        return labelled_like(matrix, table.column_names, table.column_names)


def correlation(
    x: Data, *, method: str = "pearson", weights: Vector | None = None, device: str | None = None
) -> Array | Frame:
    """The (p, p) ``"pearson"`` or ``"spearman"`` correlations. A constant column gives NaN and a warning.

    With missing values, use ``1 - squareform(pdist(x.T, "correlation"))``, which works pairwise.
    """
    check_choice("method", method, ("pearson", "spearman"))
    with computing(x, device) as table:
        xp, shares = table.space.xp, table.shares(table.weights(weights))
        if method == "spearman":
            table.reject_non_finite()
            table = table.holding(rank_rows(table.array().T, None if weights is None else shares).T)
        matrix, flat = _covariance(table, shares)
        if (constant := positions(flat)).size:
            warn(f"The correlation is undefined for constant {table.name_columns(constant)}, and is NaN.")
        deviations = xp.where(flat, xp.nan, xp.sqrt(linalg.diagonal(matrix)))
        matrix = xp.maximum(xp.minimum(matrix / linalg.outer(deviations), 1.0), -1.0)
        on_diagonal = table.space.eye(table.shape[1]) > 0
        matrix = xp.where(on_diagonal & ~flat, 1.0, matrix)
        return labelled_like(table.deliver(matrix), table.column_names, table.column_names)


def explained_shares(columns: Array, members: Array) -> Array:
    """Per row of (p, n), the share of its variance between classes. `members` (n, m) holds weights."""
    space = space_of(columns)
    xp = space.xp
    weights = xp.sum(members, axis=1)
    present = ~xp.isnan(columns)
    sizes = space.floats(present) @ members
    total = xp.sum(sizes, axis=1)
    mean = xp.where(present, columns, 0.0) @ weights / total
    gaps = xp.where(present, columns - mean[:, None], 0.0)
    sums = gaps @ members
    spread = (gaps * gaps) @ weights
    between = row_dots(sums, xp.where(sizes > 0, sums / sizes, 0.0))
    return xp.where(is_flat(spread / total, mean, space), xp.nan, xp.minimum(between / spread, 1.0))


def correlation_ratio(
    x: Data, labels: Vector, *, weights: Vector | None = None, device: str | None = None
) -> Array | Series:
    """(p) values of sqrt(between-class variance / total variance). NaN for a constant column."""
    with computing(x, device) as table:
        table.reject_non_finite(allow_missing=True)
        codes, levels = encode_labels(table.per_row(labels, "labels"), "labels")
        shares = table.shares(table.weights(weights))
        members = one_hot(table.space.index(codes), len(levels), shares) * shares[:, None]
        ratios = table.deliver(table.space.xp.sqrt(table.rows.transposed().stack(explained_shares, members)))
        return ratios if table.column_names is None else labelled_like(ratios, table.column_names, ["ratio"])["ratio"]
