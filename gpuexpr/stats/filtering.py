"""Dropping the variables that are constant, too often missing, or the least variable."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.backend.sparse import keep_columns
from gpuexpr.errors import InputError, check_between, check_count, counted
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.stats.prepare import centre_present, table_like
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import noun_of
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Filtered(Result):
    """The columns that are left as `values`, their positions `kept`, and `notes` on the others."""

    values: Array | Frame
    kept: Host
    notes: tuple[str, ...]


def _spread(columns: Array) -> tuple[Array, Array, Array]:
    space = space_of(columns)
    _, variances, flat = centre_present(columns)
    return variances, flat, space.xp.mean(space.floats(space.xp.isnan(columns)), axis=1)


def _spreads(table: Table) -> tuple[Array, Array, Array]:
    """Each column's variance, whether it is flat, and its share of missing values."""
    if table.rows.sparse and not table.has_missing():
        mean, variance = column_moments(table)
        return variance, is_flat(variance, mean, table.space), np.zeros(table.shape[1])
    table.reject_non_finite(allow_missing=True)
    spreads: tuple[Array, Array, Array] = table.rows.transposed().stack(_spread)
    return spreads


def filter_variables(
    x: Data, *, top: int | None = None, min_variance: float = 0.0, max_missing: float = 1.0, device: str | None = None
) -> Filtered:
    """Drop columns that are constant, below `min_variance`, or missing in over `max_missing` of the rows.

    With `top`, only that many of the most variable are kept, in their original order.
    """
    with computing(x, device) as table:
        index, notes = choose_variables(table, top=top, min_variance=min_variance, max_missing=max_missing)
        return Filtered(table_like(table, take_columns(table, index), index), index, tuple(notes))


def choose_variables(
    table: Table, *, top: int | None = None, min_variance: float = 0.0, max_missing: float = 1.0
) -> tuple[Host, list[str]]:
    """The positions that `filter_variables` keeps, and its notes."""
    check_between("min_variance", min_variance, 0, np.inf)
    check_between("max_missing", max_missing, 0, 1)
    variances, flat, missing = map(to_host, _spreads(table))
    noun = noun_of(table.column_names, "variable")
    row_noun = noun_of(table.row_names, "row")
    rules = {
        # The slack is for a share that was computed in float32.
        f"missing in over {max_missing:.0%} of the {row_noun}s": missing > max_missing + 1e-6,
        "constant or empty": flat,
        f"of variance below {min_variance:g}": variances < min_variance,
    }
    kept, notes = np.ones(table.shape[1], bool), []
    for reason, failing in rules.items():
        if (dropped := np.flatnonzero(kept & failing)).size:
            notes.append(f"Dropped {counted(len(dropped), noun)} as {reason}: {table.name_columns(dropped)}.")
        kept &= ~failing
    index = np.flatnonzero(kept)
    if top is not None and check_count("top", top) < len(index):
        notes.append(f"Kept the {top:,} most variable of {len(index):,} {noun}s.")
        index = np.sort(index[np.argsort(-variances[index], kind="stable")[:top]])
    if not index.size:
        raise InputError(f"No {noun} is left. {' '.join(notes)}")
    return index, notes


def with_columns(rows: Rows, index: Host) -> Rows:
    """The columns at increasing positions, taken from each block as it is passed over."""
    return rows.derive(keep_columns, rows.space.index(index), width=len(index))


def take_columns(table: Table, index: Host) -> Array:
    return with_columns(table.rows, index).whole()
