"""Figures of a ChIP experiment as a whole: its samples, and its rows across conditions."""

import re

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.plot.names import name_ticks, names_of
from gpuexpr.plot.style import INK, Axes, canvas, colour, groups_of, legend, literal
from gpuexpr.table.aliases import Frame, Vector

_MOST_LINES, _LONGEST_PATTERN = 1500, 60
#: A band is at least this share of the rows high, so that its name has room.
_LEAST_BAND = 0.06


def sample_bars(values: "pd.Series[float]", conditions: Vector, *, ax: Axes | None = None) -> Axes:
    """One value per sample, coloured by its condition."""
    ax = canvas(ax)
    codes, levels = groups_of(conditions, len(values), values.index)
    ax.bar(np.arange(len(values)), values.to_numpy(), color=[colour(code) for code in codes])
    name_ticks(ax.xaxis, names_of(values.index, len(values)))
    ax.set_ylabel(literal(values.name, _LONGEST_PATTERN))
    legend(ax, levels)
    return ax


def correlations(table: Frame, *, ax: Axes | None = None) -> Axes:
    """A square table of correlations between samples, in its own order."""
    ax = canvas(ax)
    image = ax.imshow(table.to_numpy(), cmap="viridis", vmax=1, interpolation="nearest")
    names = names_of(table.index, len(table))
    name_ticks(ax.xaxis, names)
    name_ticks(ax.yaxis, names, rotation=0)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0.15, 0.035, 0.7)), label="correlation")
    return ax


def patterns(bands: dict[str, Host], levels: list[str], *, ax: Axes | None = None) -> Axes:
    """A band of log2 changes (rows, levels) for each pattern, the largest change first. Large bands are thinned."""
    ax = canvas(ax)
    total = sum(len(rows) for rows in bands.values())
    shown = []
    for rows in bands.values():
        height = round(_MOST_LINES * max(len(rows) / total, _LEAST_BAND))
        order = np.argsort(-np.abs(rows).sum(axis=1), kind="stable")
        shown.append(rows[order[np.arange(height) * len(rows) // height]])
    values, edges = np.vstack(shown), np.cumsum([0, *map(len, shown)]) - 0.5
    reach = float(np.quantile(np.abs(values).max(axis=1), 0.95))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    ax.hlines(edges[1:-1], -0.5, len(levels) - 0.5, color=INK, lw=0.8)
    lines = [re.split("; (?=absent in )", name, maxsplit=1) for name in bands]
    names = [
        "\n".join(literal(line, _LONGEST_PATTERN) for line in own) + f" ({len(rows):,})"
        for own, rows in zip(lines, bands.values(), strict=True)
    ]
    ax.set_yticks((edges[:-1] + edges[1:]) / 2, names, fontsize=7)
    name_ticks(ax.xaxis, levels, rotation=0 if sum(map(len, levels)) < 30 else 90)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0.15, 0.035, 0.7)), label="log2 fold change")
    return ax
