"""Names on a figure: beside points without colliding, along an axis, and under the pointer."""

import re
from collections.abc import Iterable, Sequence
from os.path import commonprefix
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.style import INK, LONGEST_LABEL, Axes, literal

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_FONT = 7.0
#: How far a name may stand out of the axes, as a share of their width.
_OVERHANG = 0.1
#: The space that a label takes at that size, in shares of the axes. Measuring it would need a drawing.
_HALF_LETTER, _PADDING, _LINE_HEIGHT = 0.009, 0.006, 0.034
#: How many points are tried for each label that is wanted.
_TRIES_PER_LABEL = 4
_named: WeakKeyDictionary[Axes, tuple[Host, list[str]]] = WeakKeyDictionary()


def names_of(index: Iterable[object] | None, count: int, order: Host | None = None) -> list[str]:
    """Names to show, all or those at `order`. Long ones, such as paths, lose the start and end that they share."""
    names = [str(name) for name in (range(count) if index is None else index)]
    if count > 1 and max(map(len, names)) > LONGEST_LABEL:
        start = commonprefix(names).rfind("/") + 1
        suffix = _shared_suffix([name[start:] for name in names])
        names = [name[start:].removesuffix(suffix) or name for name in names]
    return names if order is None else [names[i] for i in order]


def _shared_suffix(names: list[str]) -> str:
    suffix = commonprefix([name[::-1] for name in names])[::-1]
    # It must not begin within a number: days 100 and 200 are not days 1 and 2.
    suffix = re.sub(r"^[\d.]*\d", "", suffix)
    # A closing bracket is no suffix.
    return suffix if len(suffix) > 1 else ""


def name_points(ax: Axes, points: Host, names: Sequence[str]) -> None:
    """Record what each point is, so that a report can name it under the pointer."""
    earlier_points, earlier_names = named_points(ax)
    _named[ax] = np.vstack([earlier_points, points]), [*earlier_names, *names]


def named_points(ax: Axes) -> tuple[Host, list[str]]:
    return _named.get(ax, (np.empty((0, 2)), []))


def label_points(
    ax: Axes,
    points: Host,
    names: Sequence[str],
    priority: Host,
    most: int = 40,
    ink: str = INK,
    *,
    outwards: bool = False,
    quality: Host | None = None,
) -> None:
    """Write names beside points, the most important first, skipping any that would collide.

    They lean towards the middle, or for the tips of arrows `outwards` from the origin. A `quality`
    from 0 to 1 sets their size.
    """
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    spans = np.ptp(limits, axis=1)
    places = (points - limits[:, 0]) / (spans if ax.get_aspect() == "auto" else spans.max())
    middle = limits[0].mean()
    # The centre and half the width of each label that was written.
    taken: list[tuple[float, float, float]] = []
    for i in np.argsort(-np.nan_to_num(priority), kind="stable")[: _TRIES_PER_LABEL * most]:
        text = literal(names[i])
        leftwards = points[i, 0] < 0 if outwards else points[i, 0] > middle
        size = _FONT if quality is None else _FONT * (0.6 + 0.8 * np.clip(quality[i], 0, 1))
        half_width = _HALF_LETTER * len(text) * size / _FONT + _PADDING
        x, y = places[i]
        reaches_out = x - 2 * half_width < -_OVERHANG if leftwards else x + 2 * half_width > 1 + _OVERHANG
        if outwards and reaches_out:
            leftwards = not leftwards
        x += -half_width if leftwards else half_width
        collides = any(
            abs(other_x - x) < other_half + half_width and abs(other_y - y) < _LINE_HEIGHT
            for other_x, other_y, other_half in taken
        )
        if len(taken) >= most or collides or not np.isfinite([x, y]).all():
            continue
        taken.append((x, y, half_width))
        ax.annotate(
            text,
            points[i],
            xytext=(-3 if leftwards else 3, 2),
            textcoords="offset points",
            ha="right" if leftwards else "left",
            fontsize=size,
            color=ink,
            in_layout=False,
        )


def name_ticks(axis: "Axis", names: Sequence[str], *, most: int = 70, rotation: float = 90, start: float = 0) -> None:
    """Name every position, or none when they are too many to read."""
    if len(names) > most:
        axis.set_ticks([])
        return
    axis.set_ticks(np.arange(len(names)) + start, [literal(name) for name in names], rotation=rotation)
    axis.set_tick_params(labelsize=8 if len(names) <= 30 else 6, length=0)
