"""Transforms of an (n, p) table. Each returns a new one: a DataFrame if the input had labels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuexpr.backend.ops import positions
from gpuexpr.backend.result import Result, labelled_like
from gpuexpr.backend.rows import take_rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.backend.table import Table, computing
from gpuexpr.errors import InputError, check_between, check_choice, check_count, counted
from gpuexpr.stats.moments import centre_rows
from gpuexpr.stats.ranks import rank_rows

_SIDES = ("columns", "rows")


def table_like(table: Table, values: Array, kept: Host | None = None) -> Any:
    """New values under a table's labels, in the caller's library."""
    columns = table.column_names if kept is None or table.column_names is None else table.column_names[kept]
    return labelled_like(table.deliver(values), table.row_names, columns)


def _along(x: Any, by: str, device: str | None, step: Callable[[Array, Callable[[Any], str]], Array]) -> Any:
    """Apply a function of rows to the rows or to the columns. Missing values are allowed."""
    check_choice("by", by, _SIDES)
    with computing(x, device) as table:
        table.reject_non_finite(allow_missing=True)
        if by == "rows":
            return table_like(table, step(table.array(), table.name_rows))
        return table_like(table, step(table.array().T, table.name_columns).T)


def _centred(x: Array) -> tuple[Array, Array, Array]:
    """Centred rows that keep their missing values, their variances, and which are flat."""
    xp = namespace(x)
    present = ~xp.isnan(x)
    centred, squares, flat = centre_rows(x, present)
    return xp.where(present, centred, xp.nan), squares / xp.sum(space_of(x).floats(present), axis=1), flat


def log_transform(x: Any, *, base: float = 2.0, offset: float = 0.0, device: str | None = None) -> Any:
    """``log(x + offset)``. A value that has no log is an error, not a NaN."""
    check_between("base", base, 1.001, math.inf)
    with computing(x, device) as table:
        xp, shifted = table.space.xp, table.array() + float(offset)
        if (bad := positions(xp.any(shifted <= 0, axis=0))).size:
            raise InputError(f"{table.name_columns(bad)} has values of {0 - offset:g} or less; raise offset.")
        return table_like(table, xp.log2(shifted) / math.log2(base))


def center(x: Any, *, by: str = "columns", device: str | None = None) -> Any:
    """Remove the means of ``"columns"``, ``"rows"`` or ``"both"``, over the values that are present."""
    check_choice("by", by, (*_SIDES, "both"))
    if by == "both":
        return _along(x, "rows", device, lambda rows, _: _centred(_centred(rows.T)[0].T)[0])
    return _along(x, by, device, lambda rows, _: _centred(rows)[0])


def standardize(x: Any, *, by: str = "columns", device: str | None = None) -> Any:
    """Centre, and scale to variance 1 with divisor n."""

    def step(rows: Array, name: Callable[[Any], str]) -> Array:
        centred, variances, flat = _centred(rows)
        if (constant := positions(flat)).size:
            raise InputError(f"Cannot scale constant {name(constant)}; drop them with gpuexpr.filter_variables.")
        return centred / namespace(rows).sqrt(variances)[:, None]

    return _along(x, by, device, step)


def unit_margins(x: Any, *, by: str = "rows", device: str | None = None) -> Any:
    """Divide each row, or each column, by its total, to give profiles that sum to 1."""

    def step(rows: Array, name: Callable[[Any], str]) -> Array:
        xp = namespace(rows)
        totals = xp.sum(xp.where(xp.isnan(rows), 0.0, rows), axis=1)
        if (bad := positions(xp.any(rows < 0, axis=1) | (totals == 0))).size:
            raise InputError(f"Profiles need values of 0 or more and a positive total; see {name(bad)}.")
        return rows / totals[:, None]

    return _along(x, by, device, step)


def rank(x: Any, *, by: str = "columns", device: str | None = None) -> Any:
    """Ranks from 1. Ties share their mean rank, and missing values stay missing."""
    return _along(x, by, device, lambda rows, _: rank_rows(rows))


@dataclass(frozen=True, repr=False, eq=False)
class Filtered(Result):
    """The columns that are left as `values`, their positions `kept`, and `notes` on the others."""

    values: Any
    kept: Host
    notes: tuple[str, ...]


def _spread(columns: Array) -> tuple[Array, Array, Array]:
    space = space_of(columns)
    _, variances, flat = _centred(columns)
    return variances, flat, space.xp.mean(space.floats(space.xp.isnan(columns)), axis=1)


def filter_variables(
    x: Any, *, top: int | None = None, min_variance: float = 0.0, max_missing: float = 1.0, device: str | None = None
) -> Filtered:
    """Drop columns that are constant, below `min_variance`, or missing in over `max_missing` of the rows.

    With `top`, only that many of the most variable are kept, in their original order.
    """
    check_between("max_missing", max_missing, 0, 1)
    with computing(x, device) as table:
        table.reject_non_finite(allow_missing=True)
        variances, flat, missing = map(to_host, table.rows.transposed().stack(_spread))
        rules = {
            f"missing in over {max_missing:.0%} of the rows": missing > max_missing + 1e-6,
            "constant or empty": flat,
            f"of variance below {min_variance:g}": variances < min_variance,
        }
        kept, notes = np.ones(table.shape[1], bool), []
        for reason, failing in rules.items():
            if (dropped := np.flatnonzero(kept & failing)).size:
                notes.append(f"Dropped {counted(len(dropped), 'variable')} as {reason}: {table.name_columns(dropped)}.")
            kept &= ~failing
        index = np.flatnonzero(kept)
        if top is not None and check_count("top", top) < len(index):
            notes.append(f"Kept the {top:,} most variable of {len(index):,} variables.")
            index = np.sort(index[np.argsort(-variances[index], kind="stable")[:top]])
        if not index.size:
            raise InputError(f"No variable is left. {' '.join(notes)}")
        values = table.rows.stack(_take_columns, table.space.index(index))
        return Filtered(table_like(table, values, index), index, tuple(notes))


def _take_columns(block: Array, index: Array) -> Array:
    return take_rows(block.T, index).T
