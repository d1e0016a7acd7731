"""Tail probabilities of t and F, on the host and in float64."""

from collections.abc import Callable

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.space import Host, host_space
from gpuexpr.table.aliases import Data
from gpuexpr.table.intake import as_numbers

#: Below this, the log of a tail comes from a series.
_UNDERFLOWING = 1e-280
#: The spline of the log of t's tail, from 0 to its end.
_KNOTS, _SPLINE_END = 3000, 8.0


def _threaded(function: Callable[..., Host], *arrays: Host) -> Host:
    """An elementwise function of arrays that broadcast, by blocks on threads."""
    flat = [array.ravel() for array in np.broadcast_arrays(*arrays)]
    tails = stack_blocks(lambda span: function(*(a[span] for a in flat)), flat[0].size, host_space(), cost=8)
    return tails.reshape(np.broadcast_shapes(*map(np.shape, arrays)))


def t_tail(t: Host, df: Host) -> Host:
    """Two-sided p-values.

    Many with the same degrees of freedom are read off a spline through exact ones, to 1e-11.
    """
    from scipy.special import stdtr

    sizes, df = np.broadcast_arrays(np.abs(t), df)
    is_worth_a_spline = sizes.size >= 10 * _KNOTS
    if is_worth_a_spline and df.min() == df.max() and df.flat[0] >= 1:
        return _t_tail_by_spline(sizes, df.flat[0])
    return 2 * _threaded(stdtr, df, -sizes)


def _t_tail_by_spline(sizes: Host, df: float) -> Host:
    from scipy.interpolate import CubicSpline
    from scipy.special import stdtr

    knots = np.linspace(0, _SPLINE_END, _KNOTS)
    pieces = CubicSpline(knots, np.log(2 * stdtr(df, -knots))).c

    def tail(size: Host) -> Host:
        place = np.fmin(size, _SPLINE_END)
        index = np.minimum((place / knots[1]).astype(int), _KNOTS - 2)
        step = place - index * knots[1]
        # Horner's rule, in place.
        p = pieces[0].take(index)
        for piece in pieces[1:]:
            p *= step
            p += piece.take(index)
        np.exp(p, out=p)
        far = np.flatnonzero(~(size < _SPLINE_END))
        p[far] = 2 * stdtr(df, -size[far])
        return p

    return _threaded(tail, sizes)


def f_tail(f: Host, df1: Host, df2: Host) -> Host:
    from scipy.special import fdtrc

    return _threaded(fdtrc, df1, df2, np.maximum(f, 0))


def log10_f_tail(f: Host, df1: Host | float, df2: Host) -> Host:
    """The log of the tail, which keeps its order after the tail itself has underflowed."""
    from scipy.special import betaln

    f, df1, df2 = np.broadcast_arrays(f, df1, np.minimum(df2, 1e9))
    tail = f_tail(f, df1, df2)
    with np.errstate(all="ignore"):
        logs = np.log(tail)
        if (far := tail < _UNDERFLOWING).any():
            a, b, odds = df2[far] / 2, df1[far] / 2, (df1 * f / df2)[far]
            # The incomplete beta is its leading term times a series; so far out, two ratios sum it.
            ratios = [(a + b + k) / (a + 1 + k) / (1 + odds) for k in (0, 1)]
            series = 1 / (1 - ratios[0]) + ratios[0] * (ratios[1] - ratios[0]) / (1 - ratios[0]) ** 3
            logs[far] = b * np.log(odds) - (a + b) * np.log1p(odds) - np.log(a) - betaln(a, b) + np.log(series)
    return logs / np.log(10)


def log10_pvalues(t: Data, df: Data | float = np.inf) -> Host:
    """log10 of the two-sided p-values of t statistics, or of z scores; finite where p would be 0."""
    statistics = as_numbers(t, "t").astype(np.float64)
    degrees = as_numbers(df, "df").astype(np.float64)
    logs = log10_f_tail(np.atleast_1d(statistics) ** 2, 1.0, degrees)
    return logs.reshape(np.broadcast_shapes(statistics.shape, degrees.shape))
