"""Figures of single cells' depths, and of the choice of their genes."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.style import COLOURS, GREY, Axes, canvas
from gpuexpr.table.result import Frame


def depths(totals: Host, *, ax: Axes | None = None) -> Axes:
    """On a log scale, with empty cells at 1."""
    ax, counts = canvas(ax), np.maximum(totals, 1)
    edges = np.geomspace(counts.min(), counts.max() + 1, 60)
    # Whole edges, so that no bin falls between two counts.
    heights, edges = np.histogram(counts, np.unique(np.append(np.floor(edges), counts.max() + 1)))
    ax.stairs(heights / np.diff(np.log10(edges)), edges, fill=True, color=COLOURS[0])
    ax.set(xscale="log", xlabel="counts in a cell", ylabel="cells per tenfold of counts")
    return ax


def dispersions(genes: Frame, *, ax: Axes | None = None) -> Axes:
    """From the `genes` of `prepare_cells`."""
    ax = canvas(ax)
    cloud(ax, genes[["means", "dispersions"]].to_numpy(), genes["highly_variable"].to_numpy(int), [GREY, COLOURS[0]])
    ax.set(xlabel="log(1 + mean)", ylabel="log(variance / mean)")
    return ax
