"""Names on a figure: beside points without colliding, along an axis, and under the pointer."""

from collections.abc import Sequence
from os.path import commonprefix
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.style import INK, LONGEST_LABEL, Axes, literal

_FONT = 7.0
_named: WeakKeyDictionary[Any, tuple[Host, list[str]]] = WeakKeyDictionary()


def names_of(index: Any, count: int, order: Host | None = None) -> list[str]:
    """Names to show, all or those at `order`. Long ones, such as paths, lose the start and end that they share."""
    names = [str(name) for name in (range(count) if index is None else index)]
    if count > 1 and max(map(len, names)) > LONGEST_LABEL:
        start = commonprefix(names).rfind("/") + 1
        end = len(commonprefix([name[start:][::-1] for name in names]))
        # A closing bracket is no suffix.
        end = end if end > 1 else 0
        names = [name[start : len(name) - end] or name for name in names]
    return names if order is None else [names[i] for i in order]


def name_points(ax: Axes, points: Host, names: Sequence[str]) -> None:
    """Record what each point is, so that a report can name it under the pointer."""
    earlier = _named.get(ax, (np.empty((0, 2)), []))
    _named[ax] = np.vstack([earlier[0], points]), [*earlier[1], *names]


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
    span = np.ptp(limits, axis=1) if ax.get_aspect() == "auto" else np.ptp(limits, axis=1).max()
    places, taken = (points - limits[:, 0]) / span, np.empty((0, 3))
    middle = limits[0].mean()
    for i in np.argsort(-np.nan_to_num(priority), kind="stable")[: 4 * most]:
        text, leftwards = literal(names[i]), points[i, 0] < 0 if outwards else points[i, 0] > middle
        size = _FONT if quality is None else _FONT * (0.6 + 0.8 * np.clip(quality[i], 0, 1))
        half = 0.009 * len(text) * size / _FONT + 0.006
        box = np.array([places[i, 0] + (-half if leftwards else half), places[i, 1], half])
        collides = (np.abs(taken[:, 0] - box[0]) < taken[:, 2] + half) & (np.abs(taken[:, 1] - box[1]) < 0.034)
        if len(taken) < most and not collides.any() and np.isfinite(box).all():
            taken = np.vstack([taken, box])
            side = {"xytext": (-3 if leftwards else 3, 2), "ha": "right" if leftwards else "left"}
            ax.annotate(text, points[i], textcoords="offset points", fontsize=size, color=ink, in_layout=False, **side)


def name_ticks(axis: Any, names: Sequence[str], *, most: int = 70, rotation: float = 90, start: float = 0) -> None:
    """Name every position, or none when they are too many to read."""
    if len(names) > most:
        axis.set_ticks([])
        return
    axis.set_ticks(np.arange(len(names)) + start, [literal(name) for name in names], rotation=rotation)
    axis.set_tick_params(labelsize=8 if len(names) <= 30 else 6, length=0)
