"""Figures of the genes that a test found, for its report."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.linear import effect_cloud, volcano
from gpuexpr.plot.names import name_points, name_ticks
from gpuexpr.plot.style import GREY, INK, Axes, canvas, colour, groups_of, jitter, legend, title_of
from gpuexpr.table.aliases import Frame, Vector


def volcano_beyond(effects: Frame, fold: float, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The volcano plot of one term. If it was tested against a `fold` other than 0, dashes mark that on each side."""
    ax = volcano(effects, alpha=alpha, ax=ax)
    for limit in fold_limits(fold):
        ax.axvline(limit, ls="--", color=INK, lw=0.8)
    return ax


def mean_difference(
    effects: Frame, fold: float, *, alpha: float = 0.05, n_labels: int = 8, ax: Axes | None = None
) -> Axes:
    """The MA plot of one term: each gene's ``estimate`` against its ``mean``, with dashes as in `volcano_beyond`."""
    ax = canvas(ax)
    ax.axhline(0, ls=":", color=INK, lw=0.7)
    effect_cloud(ax, effects, np.column_stack([effects["mean"], effects["estimate"]]), alpha, n_labels)
    for limit in fold_limits(fold):
        ax.axhline(limit, ls="--", color=INK, lw=0.8)
    ax.set(xlabel="mean", ylabel="estimate")
    return ax


def fold_limits(fold: float) -> tuple[float, ...]:
    return (-fold, fold) if fold else ()


def values_by_group(
    values: Host, genes: Sequence[str], samples: Sequence[str], groups: Vector, *, ax: Axes | None = None
) -> Axes:
    """A band per row of genes x samples `values`, and in it a line of points per group, with a bar at its median."""
    ax = canvas(ax)
    codes, levels = groups_of(groups, len(samples))
    step = 0.8 / len(levels)
    # The height of each gene's line for each group.
    lines = np.arange(len(genes))[:, None] - 0.4 + step * (np.arange(len(levels)) + 0.5)
    heights = lines[:, codes] + 0.22 * step * jitter(len(samples))
    points = np.column_stack([values.ravel(), heights.ravel()])
    cloud(ax, points, np.tile(codes, len(genes)), [colour(code) for code in range(len(levels))])
    name_points(ax, points, _value_names(genes, samples))
    medians = np.array([[_median(gene[codes == code]) for code in range(len(levels))] for gene in values]).ravel()
    ax.vlines(medians, lines.ravel() - step / 2, lines.ravel() + step / 2, color=INK, lw=1.2)
    ax.hlines(np.arange(1, len(genes)) - 0.5, 0, 1, transform=ax.get_yaxis_transform(), color=GREY, lw=0.5)
    name_ticks(ax.yaxis, genes, rotation=0)
    ax.set(ylim=(len(genes) - 0.5, -0.5), xlabel="value")
    legend(ax, levels, title=getattr(groups, "name", None))
    return ax


def _value_names(genes: Sequence[str], samples: Sequence[str]) -> list[str]:
    return [f"{sample} ({gene})" for gene in genes for sample in samples]


def _median(values: Host) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present)) if present.size else np.nan


def values_along(
    values: Host, genes: Sequence[str], samples: Sequence[str], covariate: Vector, *, ax: Axes | None = None
) -> Axes:
    """Genes x samples `values` against a numeric covariate, a colour per gene."""
    ax = canvas(ax)
    points = np.column_stack([np.tile(np.asarray(covariate, float), len(genes)), values.ravel()])
    cloud(ax, points, np.repeat(np.arange(len(genes)), len(samples)), shapes=True)
    name_points(ax, points, _value_names(genes, samples))
    ax.set(xlabel=title_of(covariate), ylabel="value")
    legend(ax, genes, shapes=True)
    return ax


def dispersion_trend(means: Host, dispersions: Host, trend: Host, *, ax: Axes | None = None) -> Axes:
    """The genes' dispersions against their mean counts, both as log10. Genes that were not fitted are NaN."""
    ax = canvas(ax)
    order = np.argsort(means)[: np.count_nonzero(~np.isnan(means))]
    levels = np.log10(means[order])
    cloud(ax, np.column_stack([levels, np.log10(dispersions[order])]), np.zeros(len(order), int), [colour(0)])
    ax.plot(levels, np.log10(trend[order]), color=INK)
    ax.set(xlabel="log10 mean count", ylabel="log10 dispersion")
    return ax
