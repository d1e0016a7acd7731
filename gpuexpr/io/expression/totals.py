"""Rows that are totals: of the others, or of the reads that a counter gave to no gene."""

import re
from dataclasses import replace

import numpy as np

from gpuexpr.backend.space import Host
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
_NAMED_SUM = re.compile(r"(?i)(.*[\W_])?(totals?|sum|lib(rary)?[\W_]*size|mapped)([\W_].*|reads|counts?)?")
#: A sum of rounded numbers is this close. Among fewer rows, or in one column, a gene may be so by chance.
_ROUNDING, _FEWEST_SUMMED = 1e-4, 5


def without_totals(matrix: Matrix) -> Matrix:
    """Without those rows, which also show that the table holds counts, and without rows that are blank."""
    names = matrix.row_names
    if names is None:
        return matrix
    totals = np.asarray(names.str.fullmatch(_TOTAL), bool)
    if totals.any():
        totals |= names == "ambiguous"
    sums = _sums(matrix, totals) | _sums(matrix, np.zeros_like(totals))
    unnamed = names == ""
    dropped = totals.copy()
    dropped[unnamed] = np.isnan(matrix.values[unnamed]).all(axis=1)
    dropped |= sums
    if not dropped.any():
        return matrix
    if dropped.all():
        raise InputError(f"The table has no genes, only the rows {name_some(names)}; it may be cut short.")
    matrix.notes.append(f"Left out rows that are totals or empty: {name_some(names[dropped])}.")
    if matrix.stated is None and totals.any() and are_whole(matrix.values):
        matrix = replace(matrix, stated=Stated("counts", f"the row {names[totals][0]} comes from a read counter"))
    return keep_rows(matrix, ~dropped)


def _sums(matrix: Matrix, ignored: Host) -> Host:
    """A row that is the sum of the others, whatever its name; or those named like totals that are at least that."""
    names, values = matrix.row_names, matrix.values
    found = np.zeros(len(names), bool)
    if len(names) - ignored.sum() <= _FEWEST_SUMMED:
        return found
    named = np.asarray(names.str.fullmatch(_NAMED_SUM), bool) & ~ignored
    counted = np.isfinite(values) & ~ignored[:, None]
    rest = np.sum(values, axis=0, where=counted & ~named[:, None])
    if not (rest > 0).any():
        return found
    found[named] = (values[named] >= (1 - _ROUNDING) * rest).all(axis=1) & (rest >= 0).all()
    column = int(np.argmax(rest))
    largest = int(np.argmax(np.where(counted[:, column] & ~named, values[:, column], -np.inf)))
    found[largest] = values.shape[1] > 1 and np.allclose(2 * values[largest], rest, rtol=_ROUNDING, atol=0)
    return found
