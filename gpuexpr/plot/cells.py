"""Figures of single cells' depths, and of the choice of their genes."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.style import COLOURS, GREY, Axes, canvas
from gpuexpr.table.aliases import Frame

#: Counts that span more than this ratio have ticks at the powers of 10 alone.
_WIDE_RANGE = 300


def depths(totals: Host, *, ax: Axes | None = None) -> Axes:
    """On a log scale, with empty cells at 1."""
    from matplotlib.ticker import LogLocator

    ax = canvas(ax)
    counts = np.maximum(totals, 1)
    heights, edges = np.histogram(counts, np.geomspace(counts.min(), counts.max() + 1, 50))
    ax.stairs(heights, edges, fill=True, color=COLOURS[0])
    ax.set(xscale="log", xlabel="counts in a cell", ylabel="cells")
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if counts.max() > _WIDE_RANGE * counts.min() else (1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter("")
    return ax


def dispersions(genes: Frame, *, ax: Axes | None = None) -> Axes:
    """From the `genes` of `prepare_cells`."""
    ax = canvas(ax)
    cloud(ax, genes[["means", "dispersions"]].to_numpy(), genes["highly_variable"].to_numpy(int), [GREY, COLOURS[0]])
    ax.set(xlabel="log(1 + mean)", ylabel="log(variance / mean)")
    return ax
