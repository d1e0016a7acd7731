"""Figures of the factorial methods. Maps have equal scales, so that distances can be read."""

import numpy as np

from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, check_switch
from gpuexpr.factor.aids import FactorMap, RowMap
from gpuexpr.factor.correspondence import CorrespondenceResult
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.colouring import Classes, colouring
from gpuexpr.plot.names import label_points, name_points, names_of
from gpuexpr.plot.style import COLOURS, GREY, INK, Axes, canvas, jitter, legend
from gpuexpr.table.aliases import Vector

_MOST_NAMED = 2000
_MOST_FLIERS = 400
_MOST_NEGATIVE = 5


def _plane(values: Array, axes: tuple[int, int]) -> Host:
    """Two axes, numbered from 1. A result with one axis lies along it."""
    values = to_host(values)
    if values.shape[1] == 1 and axes == (1, 2):
        return np.column_stack([values[:, 0], np.zeros(len(values))])
    if not 1 <= min(axes) <= max(axes) <= values.shape[1]:
        raise InputError(f"axes is {axes}, but the result has axes 1 to {values.shape[1]}.")
    return values[:, [axes[0] - 1, axes[1] - 1]]


def _radii(points: Host) -> Host:
    return np.hypot(points[:, 0], points[:, 1])


def _importance(result: FactorMap, axes: tuple[int, int]) -> Host:
    """How much each variable contributes to a plane."""
    return (_plane(result.loadings, axes) ** 2).sum(axis=1)


def _frame(ax: Axes, result: RowMap, axes: tuple[int, int]) -> None:
    """The axes' names and shares, lines through the origin, and equal scales."""
    shares = to_host(result.explained)
    titles = [f"axis {k} ({shares[k - 1]:.1%})" if k <= len(shares) else "" for k in axes]
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    ax.set_aspect("equal", adjustable="datalim")


def scree(result: RowMap, *, n_axes: int = 20, kept: int | None = None, ax: Axes | None = None) -> Axes:
    """The first eigenvalues as shares of the variance, and the lowest too if any are negative."""
    from matplotlib.ticker import MaxNLocator

    ax = canvas(ax)
    shares = 100 * result.eigenvalue_table()["explained"].to_numpy()
    first = shares[shares > 0][:n_axes]
    shades = [COLOURS[0] if kept is None or k < kept else GREY for k in range(len(first))]
    ax.bar(np.arange(1, len(first) + 1), first, color=shades)
    negative = shares[shares < 0][-_MOST_NEGATIVE:]
    if negative.size:
        ax.bar(len(first) + 2 + np.arange(len(negative)), negative, color=COLOURS[1])
        legend(ax, ["first", "most negative"], COLOURS[:2])
    ticks = np.array(MaxNLocator(integer=True).tick_values(1, max(len(first), 2)))
    ax.set(xlabel="axis", ylabel="variance explained (%)", xticks=ticks[(ticks >= 1) & (ticks <= len(first))])
    return ax


def factor_map(
    result: RowMap,
    groups: Vector | None = None,
    *,
    axes: tuple[int, int] = (1, 2),
    n_labels: int = 40,
    by_quality: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The rows on a factorial plane, by group. Up to `n_labels` are named, those furthest out first.

    `by_quality` sizes each name by its cos2 on the plane. With a single axis, the groups are set on separate lines.
    Numbers with too many values to be classes get a colour bar; a categorical is always classes.
    """
    check_switch("by_quality", by_quality)
    ax = canvas(ax)
    points = _plane(result.scores, axes)
    by = colouring(groups, len(points), result.row_names)
    _frame(ax, result, axes)
    if result.scores.shape[1] == 1:
        points[:, 1] = (by.codes if isinstance(by, Classes) else 0) + 0.25 * jitter(len(points))
        ax.set(aspect="auto", yticks=[])
    by.draw(ax, points)
    named, names = _named_rows(result, points)
    points = points[named]
    name_points(ax, points, by.describe(names, named))
    quality = _plane(result.cos2, axes).sum(axis=1)[named] if by_quality else None
    if result.row_names is not None:
        label_points(ax, points, names, _radii(points), n_labels, quality=quality)
    by.key(ax)
    return ax


def _named_rows(result: RowMap, points: Host) -> tuple[Host, list[str]]:
    """The positions and names of all the rows; or, of very many, of those furthest out and a few of the rest."""
    rows = np.arange(len(points))
    if len(rows) <= 4 * _MOST_NAMED:
        return rows, names_of(result.row_names, len(rows))
    furthest = np.argpartition(-_radii(points), _MOST_NAMED)[:_MOST_NAMED]
    rows = np.union1d(furthest, rows[:: len(rows) // _MOST_NAMED])
    return rows, names_of(rows if result.row_names is None else result.row_names[rows], len(rows))


def _arrows(ax: Axes, tips: Host, ink: str) -> None:
    ax.quiver(
        *np.zeros_like(tips).T, *tips.T, angles="xy", scale_units="xy", scale=1, color=ink, width=0.0025, headwidth=5
    )


def correlation_circle(
    result: FactorMap,
    *,
    axes: tuple[int, int] = (1, 2),
    n_labels: int = 20,
    by_quality: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each variable's correlations with two axes. The `n_labels` that contribute most get a name and an arrow.

    `by_quality` sizes each name by its cos2 on the plane.
    """
    from matplotlib.patches import Circle

    check_switch("by_quality", by_quality)
    ax = canvas(ax)
    points = _plane(result.correlations, axes)
    importance = _importance(result, axes)
    top = np.argsort(-importance)[:n_labels]
    names = names_of(result.column_names, len(points))
    cloud(ax, points, np.zeros(len(points), int), [GREY])
    _arrows(ax, points[top], COLOURS[0])
    ax.add_artist(Circle((0, 0), 1, fill=False, color=INK, lw=0.8))
    _frame(ax, result, axes)
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.08, 1.08), adjustable="box")
    name_points(ax, points, names)
    quality = (points[top] ** 2).sum(axis=1) if by_quality else None
    label_points(ax, points[top], [names[i] for i in top], importance[top], n_labels, outwards=True, quality=quality)
    return ax


def biplot(
    result: FactorMap,
    groups: Vector | None = None,
    *,
    scaling: str = "rows",
    axes: tuple[int, int] = (1, 2),
    n_labels: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Rows, and the `n_labels` variables that contribute most, stretched to the rows' extent.

    For a correspondence analysis, rows and columns are both in principal coordinates.
    """
    ax = canvas(ax)
    rows, variables = (_plane(part, axes) for part in result.biplot(scaling))
    importance = _importance(result, axes)
    top = np.argsort(-importance)[:n_labels]
    names = names_of(result.column_names, len(variables), top)
    by = colouring(groups, len(rows), result.row_names)
    by.draw(ax, rows)
    if isinstance(result, CorrespondenceResult):
        tips = _plane(result.column_scores, axes)[top]
        ax.scatter(tips[:, 0], tips[:, 1], marker="x", color=INK)
        label_points(ax, rows, names_of(result.row_names, len(rows)), _radii(rows), n_labels, COLOURS[0])
    else:
        stretch = 0.9 * _radii(rows).max() / _radii(variables[top]).max()
        tips = variables[top] * stretch
        _arrows(ax, tips, "#777777")
        # A margin for the names beyond the tips.
        ax.update_datalim(1.25 * tips)
        ax.autoscale_view()
    _frame(ax, result, axes)
    named, row_names = _named_rows(result, rows)
    name_points(ax, np.vstack([rows[named], tips]), row_names + names)
    label_points(ax, tips, names, importance[top], n_labels, outwards=True)
    by.key(ax)
    return ax


def component_boxes(result: RowMap, *, n_axes: int = 10, ax: Axes | None = None) -> Axes:
    """A box of the scores on each axis. An axis made by a few outliers has a small box and far points."""
    ax = canvas(ax)
    scores = to_host(result.scores)[:, :n_axes]
    drawn = ax.boxplot(scores, medianprops={"color": COLOURS[1]}, flierprops={"markersize": 3})
    for fliers in drawn["fliers"]:
        # Far points that would fall on the same pixel are drawn once.
        places, heights = fliers.get_data()
        if len(heights) > _MOST_FLIERS:
            pixels = np.round(_MOST_FLIERS * heights / np.abs(heights).max())
            _, distinct = np.unique(pixels, return_index=True)
            fliers.set_data(places[distinct], heights[distinct])
    ax.set(xlabel="axis", ylabel="score")
    return ax
