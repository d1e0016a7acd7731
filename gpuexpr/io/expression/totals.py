"""The rows in which read counters total what they gave to no gene."""

import re
from dataclasses import replace

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, keep_rows
from gpuexpr.io.expression.measured import are_whole
from gpuexpr.table.containers import Stated

#: HTSeq's (bare before 0.5.4, and with R's X in front), STAR's and DEXSeq's.
_TOTAL = re.compile(
    r"(X?__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|X?__?ambiguous(_readpair_position)?"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|_(empty|lowaqual|notaligned)",
    re.IGNORECASE,
)


def without_totals(matrix: Matrix) -> Matrix:
    """Without those rows, which also show that the table holds counts, and without rows that are blank."""
    names = matrix.row_names
    if names is None:
        return matrix
    totals = np.asarray(names.str.fullmatch(_TOTAL), bool)
    if totals.any():
        totals |= names == "ambiguous"
    unnamed = names == ""
    dropped = totals.copy()
    dropped[unnamed] = np.isnan(matrix.values[unnamed]).all(axis=1)
    if not dropped.any():
        return matrix
    if dropped.all():
        raise InputError(f"The table has no genes, only the rows {name_some(names)}; it may be cut short.")
    matrix.notes.append(f"Left out rows that are totals or empty: {name_some(names[dropped])}.")
    if matrix.stated is None and totals.any() and are_whole(matrix.values):
        matrix = replace(matrix, stated=Stated("counts", f"the row {names[totals][0]} comes from a read counter"))
    return keep_rows(matrix, ~dropped)
