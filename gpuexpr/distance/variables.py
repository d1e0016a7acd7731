"""Distances that come from similarities, and distances between variables of mixed kinds."""

from itertools import combinations

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import InputError, name_some
from gpuexpr.stats.association import correlation, correlation_ratio
from gpuexpr.stats.contingency import contingency
from gpuexpr.stats.prepare import table_like
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import computing
from gpuexpr.table.frames import as_pandas, with_named_rows
from gpuexpr.table.labels import is_pandas


def similarity_to_distance(similarities: Data, *, device: str | None = None) -> Array | Frame:
    """``sqrt(s_ii + s_jj - 2 s_ij)`` of a symmetric (n, n) table; Euclidean if the table is positive."""
    with computing(similarities, device, "similarities") as table:
        table.reject_non_finite()
        xp, values = table.space.xp, table.array()
        slack = table.space.eps**0.5 * xp.max(xp.abs(values))
        if table.shape[0] != table.shape[1] or to_host(xp.any(xp.abs(values - values.T) > slack)):
            raise InputError("similarities must be square and symmetric.")
        own = linalg.diagonal(values)
        squares = own[:, None] + own - (values + values.T)
        odd = np.flatnonzero(to_host(xp.any(squares < -slack, axis=1)))
        if odd.size:
            raise InputError(f"Nothing can be more like a row than the row itself; see {table.name_rows(odd)}.")
        return table_like(table, xp.sqrt(xp.maximum(squares, 0.0)))


def variable_distances(frame: Frame) -> Frame:
    """Distances ``sqrt(2 (1 - s^2))`` between a DataFrame's columns, numeric or not.

    s is the correlation of two numeric columns, Tschuprow's T of two qualitative ones, and the
    correlation ratio of one of each.
    """
    import pandas as pd

    # Text is a variable here, unless it differs in every row as names do.
    named = with_named_rows(frame)
    frame = named if is_pandas(named) and named.index.is_unique else as_pandas(frame)
    if not is_pandas(frame) or frame.ndim != 2 or not frame.columns.is_unique:
        raise InputError("frame must be a DataFrame with distinct column names.")
    unusable = frame.columns[(frame.nunique() < 2) | frame.isna().any()]
    if len(unusable):
        raise InputError(f"Column {name_some(unusable)} is constant or has missing values; drop or fill it.")
    numeric = [name for name in frame if frame[name].dtype.kind in "fiu"]
    factors = [name for name in frame if name not in numeric]
    links = pd.DataFrame(np.eye(frame.shape[1]), frame.columns, frame.columns)
    if numeric:
        links.loc[numeric, numeric] = correlation(frame[numeric].astype(float))
        for name in factors:
            links.loc[name, numeric] = links.loc[numeric, name] = correlation_ratio(frame[numeric], frame[name])
    for first, second in combinations(factors, 2):
        links.loc[first, second] = links.loc[second, first] = contingency(frame[first], frame[second]).tschuprow
    return similarity_to_distance(links**2)
