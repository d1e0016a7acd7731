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
from gpuexpr.table.steps import Step, notes_of


@dataclass(frozen=True, repr=False, eq=False)
class Filtered(Result):
    """The columns that are left as `values`, their positions `kept`, and `notes` on the others."""

    values: Array | Frame
    kept: Host
    notes: tuple[str, ...]

    def _headline(self) -> str:
        return f"to {counted(len(self.kept), 'variable')}"


class VariablesDropped(Step):
    count: int
    noun: str
    reason: str
    examples: str
    NOTE = "Dropped {count:#{noun}} as {reason}: {examples}."
    METHOD = "We removed {count:#{noun}} as {reason}."


class MostVariableKept(Step):
    count: int
    total: int
    noun: str
    NOTE = "Kept the {count:,} most variable of {total:,} {noun}s."
    METHOD = "We kept the {count:,} most variable of {total:,} {noun}s."
    OPTION = "--top"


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
        index, steps = choose_variables(table, top=top, min_variance=min_variance, max_missing=max_missing)
        return Filtered(table_like(table, take_columns(table, index), index), index, notes_of(steps))


def choose_variables(
    table: Table, *, top: int | None = None, min_variance: float = 0.0, max_missing: float = 1.0
) -> tuple[Host, list[Step]]:
    """The positions that `filter_variables` keeps, and its steps."""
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
    kept = np.ones(table.shape[1], bool)
    steps: list[Step] = []
    for reason, failing in rules.items():
        if (dropped := np.flatnonzero(kept & failing)).size:
            steps.append(VariablesDropped(len(dropped), noun, reason, table.name_columns(dropped)))
        kept &= ~failing
    index = np.flatnonzero(kept)
    if top is not None and check_count("top", top) < len(index):
        steps.append(MostVariableKept(top, len(index), noun))
        index = np.sort(index[np.argsort(-variances[index], kind="stable")[:top]])
    if not index.size:
        raise InputError(f"No {noun} is left. {' '.join(notes_of(steps))}")
    return index, steps


def with_columns(rows: Rows, index: Host) -> Rows:
    """The columns at increasing positions, taken from each block as it is passed over."""
    return rows.derive(keep_columns, rows.space.index(index), width=len(index))


def take_columns(table: Table, index: Host) -> Array:
    return with_columns(table.rows, index).whole()
