"""What the readers of tools' tables share: the columns that hold amounts, and the matrix around them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.io.expression.opened import find_column
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.aliases import Frame

#: No logarithm of an intensity is this large, and some intensity always is.
_ABOVE_ANY_LOG = 64


def numbers_in(grid: Grid, columns: Sequence[int]) -> Host:
    """(rows, columns) numbers, with NaN for those missing."""
    return np.column_stack(list(grid.numeric(columns, required=True).values()))


def amounts_in(grid: Grid, columns: Sequence[int]) -> Host:
    """`numbers_in`, where a tool writes a number of 0 or more in every cell."""
    values = numbers_in(grid, columns)
    if len(bad := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
        row, column = int(bad[0, 0]), columns[bad[0, 1]]
        raise InputError(
            f"{grid.quote(row, column)} stands where this format has a number of 0 or "
            "more. The file may be cut short or edited."
        )
    return values


def annotation_in(grid: Grid, *keys: str) -> Frame | None:
    """Those of these columns that the table has."""
    columns = [column for key in keys if (column := find_column(grid, key)) is not None]
    return pd.DataFrame({grid.names[j]: grid.text(j) for j in columns}) if columns else None


def are_whole(values: Host) -> bool:
    """Whether the values bear out a format that promises counts. People keep a layout and replace its numbers."""
    if values.dtype.kind in "iu":
        return bool(values.min(initial=0) >= 0)
    present = values[np.isfinite(values)]
    return bool(((present >= 0) & (present == np.round(present))).all())


def are_unlogged(values: Host) -> bool:
    """Whether the values bear out a format that promises intensities."""
    return bool((values > _ABOVE_ANY_LOG).any())
