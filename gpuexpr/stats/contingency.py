"""The link between two qualitative variables."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import align, encode_labels, is_pandas
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Contingency(Result):
    """A table of `counts`, its profiles, Pearson's test without continuity correction, and the indices
    that derive from it: phi2 = chi2 / n, Tschuprow's T and Cramér's V."""

    counts: Frame
    expected: Frame
    row_profiles: Frame
    column_profiles: Frame
    chi2: float
    df: int
    p: float
    phi2: float
    tschuprow: float
    cramer: float

    def _headline(self) -> str:
        return f"of {self.counts.shape[0]:,} x {self.counts.shape[1]:,}: p = {self.p:.3g}"


def _cross_counts(first: Vector, second: Vector, weights: Vector | None) -> Frame:
    import pandas as pd

    first, second = as_pandas(first), as_pandas(second)
    second = align(second, first.index, "second") if is_pandas(first) else second
    rows, row_levels = encode_labels(to_host(first), "first")
    columns, column_levels = encode_labels(to_host(second), "second")
    if len(rows) != len(columns):
        raise InputError(f"first has {len(rows):,} labels and second has {len(columns):,}.")
    with computing(rows) as table:
        shape = (len(row_levels), len(column_levels))
        counts = np.bincount(rows * shape[1] + columns, table.weights(weights), shape[0] * shape[1])
    return pd.DataFrame(counts.reshape(shape), row_levels, column_levels)


def checked_counts(table: Table) -> Array:
    """A contingency table's values, which must have no negative cell and no empty margin."""
    table.reject_non_finite()
    xp, counts = table.space.xp, table.array()
    if (negative := positions(xp.any(counts < 0, axis=1))).size:
        raise InputError(f"A table of counts cannot be negative; see {table.name_rows(negative)}.")
    for axis, name in ((1, table.name_rows), (0, table.name_columns)):
        if (empty := positions(xp.sum(counts, axis=axis) == 0)).size:
            raise InputError(f"The table has no count in {name(empty)}; drop them.")
    if min(table.shape) < 2:
        raise InputError(f"The table is {table.shape[0]} x {table.shape[1]}; each variable needs two levels.")
    return counts


def contingency(first: Vector | Data, second: Vector | None = None, *, weights: Vector | None = None) -> Contingency:
    """The link between two qualitative variables, given as labels or as one table of counts."""
    import pandas as pd
    from scipy.special import chdtrc

    given = first if second is None else _cross_counts(first, second, weights)
    with computing(given, None, "table") as table:
        counts = to_host(checked_counts(table)).astype(np.float64)

    def labelled(values: Host) -> Frame:
        return pd.DataFrame(values, table.row_names, table.column_names)

    rows, columns, n = counts.sum(axis=1, keepdims=True), counts.sum(axis=0), counts.sum()
    expected = rows * columns / n
    chi2 = float(((counts - expected) ** 2 / expected).sum())
    df = (len(rows) - 1) * (len(columns) - 1)
    phi2 = chi2 / float(n)
    return Contingency(
        counts=labelled(counts),
        expected=labelled(expected),
        row_profiles=labelled(counts / rows),
        column_profiles=labelled(counts / columns),
        chi2=chi2,
        df=df,
        p=float(chdtrc(df, chi2)),
        phi2=phi2,
        tschuprow=(phi2 / df**0.5) ** 0.5,
        cramer=(phi2 / (min(counts.shape) - 1)) ** 0.5,
    )
