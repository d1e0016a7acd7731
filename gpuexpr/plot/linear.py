"""Figures of tests, and of one gene's fit."""

from collections.abc import Hashable

import numpy as np

from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.box_cox import BoxCox
from gpuexpr.linear.diagnostics import Diagnostics, gene_positions
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.names import label_points, name_points, name_ticks
from gpuexpr.plot.style import (
    CHANGE_COLOURS,
    COLOURS,
    GREY,
    INK,
    Axes,
    beside,
    canvas,
    colour,
    groups_of,
    index_of,
    legend,
    literal,
    marker,
    title_of,
)
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.intake import as_numbers

_LONGEST_TITLE = 48
_SMALLEST_P = 1e-308
_PVALUE_BINS = 20
#: What `change_codes` gives.
UNCHANGED, DOWN, UP = range(3)


def _of_term(table: Frame, term: str | None) -> Frame:
    table = as_pandas(table)
    terms = list(table["term"].unique())
    if term is not None and term not in terms:
        raise InputError(f"The table has no term {term!r}; it has {name_some(terms, 20)}.")
    return table[table["term"] == (terms[-1] if term is None else term)]


def _title(own: Frame) -> str:
    return literal(own["term"].iloc[0], _LONGEST_TITLE)


def _heights(own: Frame) -> Host:
    """-log10 p."""
    logs = own["log10_p"] if "log10_p" in own else np.log10(own["p"].clip(lower=_SMALLEST_P))
    return -np.asarray(logs)


def change_codes(own: Frame, alpha: float) -> Host:
    """Whether each gene of one term is `UP`, `DOWN` or `UNCHANGED`, at an adjusted p-value of `alpha`."""
    directions = np.where(own["estimate"] > 0, UP, DOWN)
    return np.where(own["p_adjusted"] < alpha, directions, UNCHANGED)


def effect_cloud(ax: Axes, own: Frame, points: Host, alpha: float, n_labels: int) -> None:
    """One term's genes at `points`, coloured as up or down, with names on the surest."""
    names = own["gene"].astype(str).tolist()
    codes = change_codes(own, alpha)
    cloud(ax, points, codes, [GREY, CHANGE_COLOURS["down"], CHANGE_COLOURS["up"]])
    name_points(ax, points, names)
    found = np.flatnonzero(codes != UNCHANGED)
    label_points(ax, points[found], [names[i] for i in found], _heights(own)[found], n_labels)
    ax.set_title(_title(own))
    counts = [f"{side} ({np.count_nonzero(codes == code):,})" for side, code in (("up", UP), ("down", DOWN))]
    legend(ax, counts, [CHANGE_COLOURS["up"], CHANGE_COLOURS["down"]])


def volcano(
    table: Frame, term: str | None = None, *, alpha: float = 0.05, n_labels: int = 12, ax: Axes | None = None
) -> Axes:
    """Estimates against p-values for one term, by default the last. Adjusted p-values below `alpha` are coloured."""
    ax = canvas(ax)
    own = _of_term(table, term)
    effect_cloud(ax, own, np.column_stack([own["estimate"], _heights(own)]), alpha, n_labels)
    ax.set(xlabel="estimate", ylabel="-log10 p")
    return ax


def pvalue_histogram(table: Frame, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One term's p-values. Without any effect they would be flat, at the dashed line."""
    ax = canvas(ax)
    own = _of_term(table, term)
    ax.hist(own["p"].dropna(), bins=_PVALUE_BINS, range=(0, 1), color=COLOURS[0], edgecolor="white")
    ax.axhline(own["p"].count() / _PVALUE_BINS, color=INK, ls="--", lw=0.8)
    ax.set(xlabel="p-value", ylabel="genes", title=_title(own))
    return ax


def _column(found: Diagnostics, values: Array, gene: Hashable) -> Host:
    """One gene's column of samples x genes `values`, by its name or its position."""
    values = to_host(values)
    return values[:, gene_positions([gene], found.genes, values.shape[1])[0]]


def residuals(found: Diagnostics, gene: Hashable = 0, *, against: Vector | None = None, ax: Axes | None = None) -> Axes:
    """Studentised residuals against the fitted values, or against another variable."""
    ax = canvas(ax)
    fitted = _column(found, found.fitted, gene)
    along = fitted if against is None else beside(against, found.samples, len(fitted), "against")
    ax.scatter(along, _column(found, found.studentized, gene), s=18, color=COLOURS[0])
    for level, style in ((0, "-"), (-2, "--"), (2, "--")):
        ax.axhline(level, color=GREY, lw=0.8, ls=style)
    ax.set(xlabel="fitted value" if against is None else title_of(against), ylabel="studentised residual")
    return ax


def qq(found: Diagnostics, gene: Hashable = 0, *, ax: Axes | None = None) -> Axes:
    """Standardised residuals against normal quantiles."""
    from scipy.special import ndtri

    ax = canvas(ax)
    values = np.sort(_column(found, found.standardized, gene))
    values = values[~np.isnan(values)]
    quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.scatter(quantiles, values, s=18, color=COLOURS[0])
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
    ax.set(xlabel="normal quantile", ylabel="standardised residual")
    return ax


def cook(found: Diagnostics, gene: Hashable = 0, *, ax: Axes | None = None) -> Axes:
    """Each sample's Cook's distance."""
    ax = canvas(ax)
    values = _column(found, found.cook, gene)
    ax.vlines(np.arange(1, len(values) + 1), 0, values, color=COLOURS[0])
    ax.set(xlabel="sample", ylabel="Cook's distance", ylim=(0, None))
    return ax


def interaction(y: Vector, across: Vector, lines: Vector, *, ax: Axes | None = None) -> Axes:
    """One response's cell means across a factor, a line per level of another. Parallel lines mean no interaction."""
    ax = canvas(ax)
    values = as_numbers(y, "y").ravel()
    places, levels = groups_of(across, len(values), index_of(y))
    codes, names = groups_of(lines, len(values), index_of(y))
    for k in range(len(names)):
        cells = [values[(codes == k) & (places == at) & ~np.isnan(values)] for at in range(len(levels))]
        means = [cell.mean() if cell.size else np.nan for cell in cells]
        ax.plot(means, marker=marker(k), color=colour(k))
        ax.scatter(places[codes == k] + 0.04 * k, values[codes == k], s=8, color=colour(k), alpha=0.4, linewidths=0)
    name_ticks(ax.xaxis, levels, rotation=0)
    ax.set(xlabel=title_of(across), ylabel=title_of(y))
    legend(ax, names, shapes=True, title=getattr(lines, "name", None))
    return ax


def regression(x: Vector, y: Vector, predictions: Frame, *, ax: Axes | None = None) -> Axes:
    """One response against a covariate, with the line and band that `predict` gave for the same samples."""
    ax = canvas(ax)
    along = to_host(x).ravel()
    order = np.argsort(along)
    predictions = as_pandas(predictions)
    if predictions["gene"].nunique() > 1:
        raise InputError("predictions holds several genes; keep the rows of the one that is drawn.")
    band = predictions.set_index("sample")[["lower", "estimate", "upper"]]
    lower, estimate, upper = beside(band, index_of(x), len(along), "predictions")[order].T
    ax.fill_between(along[order], lower, upper, color=GREY, alpha=0.4, lw=0)
    ax.plot(along[order], estimate, color=COLOURS[1])
    ax.scatter(along, beside(y, index_of(x), len(along), "y").ravel(), s=18, color=COLOURS[0])
    ax.set(xlabel=title_of(x), ylabel=title_of(y))
    return ax


def box_cox(profile: BoxCox, gene: Hashable = 0, *, ax: Axes | None = None) -> Axes:
    """One gene's profile likelihood, with the 95% interval of the power shaded."""
    ax = canvas(ax)
    at = gene_positions([gene], profile.table.index, len(profile.table))[0]
    ax.plot(profile.powers, to_host(profile.log_likelihood)[at], color=COLOURS[0])
    interval = profile.table.iloc[at]
    ax.axvspan(interval["lower"], interval["upper"], color=GREY, alpha=0.3, lw=0)
    ax.set(xlabel="power", ylabel="profile log-likelihood")
    return ax


def mean_variance(means: Vector, variances: Vector, *, trend: Array | None = None, ax: Axes | None = None) -> Axes:
    """The root of the residual deviation against the mean, for genes or for groups, with `Voom.trend` if given."""
    ax = canvas(ax)
    points = np.column_stack([to_host(means), to_host(variances) ** 0.25])
    cloud(ax, points, np.zeros(len(points), int), [COLOURS[0]])
    if trend is not None:
        ax.plot(*to_host(trend).T, color=COLOURS[1])
    ax.set(xlabel="mean", ylabel="root of the standard deviation")
    return ax
