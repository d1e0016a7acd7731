"""The samples' overall level goes with no term of the model."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.study.checks.common import how_to_normalize
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.layout import Layout
from gpuexpr.study.checks.stages import PreparedTable
from gpuexpr.study.portion import FEWEST_GENES

#: Groups may lie this far apart: in log2, or in standard errors if that is more.
_MOST_SHIFT, _MOST_ERRORS = 0.2, 3


def check(table: PreparedTable) -> Finding | None:
    if table.layout is None or table.portion.values.shape[1] < FEWEST_GENES:
        return None
    offsets, error = table.offsets
    remedy = how_to_normalize(table.transform)
    shifts = _shifts_with_terms(offsets, table.layout, table.portion.rows, max(_MOST_SHIFT, _MOST_ERRORS * error))
    faults = [
        f"The samples' overall level goes with {name}: it differs by {shift:.2f} on the log scale across it, so "
        f"every gene will seem to respond. Depth or brightness was probably not corrected. {remedy}"
        for name, shift in shifts.items()
    ]
    return failed(*faults) if faults else passed("The samples' overall level goes with no term of the model.")


def _shifts_with_terms(offsets: Host, layout: Layout, rows: Host, least: float) -> dict[str, float]:
    """For each term that explains the offsets beyond chance, the range of what it explains if above `least`."""
    matrix = np.column_stack([np.ones(len(rows)), layout.matrix[rows]])

    def fit(columns: Host) -> tuple[Host, int]:
        weights, _, rank, _ = np.linalg.lstsq(matrix[:, columns], offsets, rcond=1e-9)
        return matrix[:, columns] @ weights, int(rank)

    everything = np.arange(matrix.shape[1])
    full, rank = fit(everything)
    df = len(rows) - rank
    if df <= 0:
        return {}
    noise = max(np.sum((offsets - full) ** 2) / df, 1e-12)
    shifts = {}
    for term in layout.effects:
        reduced, lower_rank = fit(np.delete(everything, term.columns + 1))
        explained, term_df = full - reduced, rank - lower_rank
        shift = float(np.ptp(explained))
        if term_df > 0 and shift > least and _is_beyond_chance(np.sum(explained**2) / noise, term_df, df):
            shifts[term.name] = shift
    return shifts


def _is_beyond_chance(squares: float, term_df: int, df: int) -> bool:
    """By the F test of a sum of squares in units of the noise."""
    from scipy.special import fdtrc

    return bool(fdtrc(term_df, df, squares / term_df) < 0.05)
