"""Transforms of an (n, p) table. Each returns a new one: a DataFrame if the input had labels."""

import math
from collections.abc import Callable

from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.errors import InputError, check_between, check_choice
from gpuexpr.stats.moments import centre_rows
from gpuexpr.stats.ranks import rank_rows
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.result import labelled_like

_SIDES = ("columns", "rows")
#: Names the rows or columns at some positions, for a message.
_Namer = Callable[[Host], str]


def table_like(table: Table, values: Array, kept: Host | None = None) -> Array | Frame:
    """New values under a table's labels, in the caller's library."""
    columns = table.column_names
    if kept is not None and columns is not None:
        columns = columns[kept]
    return labelled_like(table.deliver(values), table.row_names, columns)


def _along(x: Data, by: str, device: str | None, step: Callable[[Array, _Namer], Array]) -> Array | Frame:
    """Apply a function of rows to the rows or to the columns. Missing values are allowed."""
    check_choice("by", by, _SIDES)
    with computing(x, device) as table:
        table.reject_non_finite(allow_missing=True)
        if by == "rows":
            return table_like(table, step(table.array(), table.name_rows))
        return table_like(table, step(table.array().T, table.name_columns).T)


def centre_present(x: Array) -> tuple[Array, Array, Array]:
    """Centred rows that keep their missing values, their variances, and which are flat."""
    xp = namespace(x)
    present = ~xp.isnan(x)
    centred, squares, flat = centre_rows(x, present)
    variances = squares / xp.sum(space_of(x).floats(present), axis=1)
    return xp.where(present, centred, xp.nan), variances, flat


def log_transform(x: Data, *, base: float = 2.0, offset: float = 0.0, device: str | None = None) -> Array | Frame:
    """``log(x + offset)``. A value that has no log is an error, not a NaN."""
    check_between("offset", offset, -math.inf, math.inf)
    check_between("base", base, 1.001, math.inf)
    with computing(x, device) as table:
        xp, shifted = table.space.xp, table.array() + float(offset)
        if (bad := positions(xp.any(shifted <= 0, axis=0))).size:
            raise InputError(f"{table.name_columns(bad)} has values of {0 - offset:g} or less; raise offset.")
        return table_like(table, xp.log2(shifted) / math.log2(base))


def center(x: Data, *, by: str = "columns", device: str | None = None) -> Array | Frame:
    """Remove the means of ``"columns"``, ``"rows"`` or ``"both"``, over the values that are present."""
    check_choice("by", by, (*_SIDES, "both"))
    if by == "both":
        return _along(x, "rows", device, lambda rows, _: _centred(_centred(rows.T).T))
    return _along(x, by, device, lambda rows, _: _centred(rows))


def _centred(rows: Array) -> Array:
    return centre_present(rows)[0]


def standardize(x: Data, *, by: str = "columns", device: str | None = None) -> Array | Frame:
    """Centre, and scale to variance 1 with divisor n."""

    def step(rows: Array, name: _Namer) -> Array:
        centred, variances, flat = centre_present(rows)
        if (constant := positions(flat)).size:
            raise InputError(f"Cannot scale constant {name(constant)}; drop them with gpuexpr.filter_variables.")
        return centred / namespace(rows).sqrt(variances)[:, None]

    return _along(x, by, device, step)


def unit_margins(x: Data, *, by: str = "rows", device: str | None = None) -> Array | Frame:
    """Divide each row, or each column, by its total, to give profiles that sum to 1."""

    def step(rows: Array, name: _Namer) -> Array:
        xp = namespace(rows)
        totals = xp.sum(xp.where(xp.isnan(rows), 0.0, rows), axis=1)
        if (bad := positions(xp.any(rows < 0, axis=1) | (totals == 0))).size:
            raise InputError(f"Profiles need values of 0 or more and a positive total; see {name(bad)}.")
        return rows / totals[:, None]

    return _along(x, by, device, step)


def rank(x: Data, *, by: str = "columns", device: str | None = None) -> Array | Frame:
    """Ranks from 1. Ties share their mean rank, and missing values stay missing."""
    return _along(x, by, device, lambda rows, _: rank_rows(rows))
