"""What all figures share: colours, literal text, labels that do not collide, and dense clouds."""

from collections.abc import Sequence
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError

#: A Matplotlib Axes. Every function draws on the one given, or on a new one, and returns it.
Axes: TypeAlias = Any

#: Okabe and Ito's colours, which the common kinds of colour blindness keep apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv"
GREY, INK = "#B4B4B4", "#333333"
CALL_COLOURS = {
    "unclassified": "#C8C8C8",
    "background": "#56B4E9",
    "identical": "#009E73",
    "different": "#CC79A7",
    "depleted": "#0038A8",
    "enriched": "#D55E00",
}
#: Beyond this many points, a cloud is drawn as a density image.
DENSE = 20_000
_PIXELS, _LONGEST_LABEL, _MOST_IN_LEGEND = 320, 26, 24
_named: WeakKeyDictionary[Any, tuple[Host, list[str]]] = WeakKeyDictionary()


def canvas(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A name as Matplotlib must be given it: ``$`` would start mathematics."""
    text = " ".join(str(name).split())
    text = text if len(text) <= _LONGEST_LABEL else f"{text[:10]}\N{HORIZONTAL ELLIPSIS}{text[11 - _LONGEST_LABEL :]}"
    return text.replace("$", r"\$")


def names_of(index: Any, count: int) -> list[str]:
    """Names to show. Long ones lose the start and end that they all share, as file paths do."""
    from os.path import commonprefix

    names = [str(name) for name in (range(count) if index is None else index)]
    if count > 1 and max(map(len, names)) > _LONGEST_LABEL:
        start = commonprefix(names).rfind("/") + 1
        end = len(commonprefix([name[start:][::-1] for name in names]))
        names = [name[start : len(name) - end] or name for name in names]
    return names


def name_points(ax: Axes, points: Host, names: Sequence[str]) -> None:
    """Record what each point is, so that a report can name it under the pointer."""
    earlier = _named.get(ax, (np.empty((0, 2)), []))
    _named[ax] = np.vstack([earlier[0], points]), [*earlier[1], *names]


def named_points(ax: Axes) -> tuple[Host, list[str]]:
    return _named.get(ax, (np.empty((0, 2)), []))


def groups_of(groups: Any, count: int) -> tuple[Host, list[str]]:
    """Codes and names of optional groups; a missing label is a group of its own."""
    import pandas as pd

    if groups is None:
        return np.zeros(count, int), []
    codes, levels = pd.factorize(to_host(groups), sort=True, use_na_sentinel=False)
    if len(codes) != count:
        raise InputError(f"groups has {len(codes):,} labels for {count:,} points.")
    return codes, [str(level) for level in levels]


def colour(code: int) -> str:
    return COLOURS[code % len(COLOURS)]


def legend(
    ax: Axes, names: Sequence[str], colours: Sequence[str] = (), *, shapes: bool = False, title: object = None
) -> None:
    if not 0 < len(names) <= _MOST_IN_LEGEND:
        return
    handles = [
        Line2D(
            [],
            [],
            ls="",
            color=colours[k] if colours else colour(k),
            marker=MARKERS[k % len(MARKERS)] if shapes else "s",
        )
        for k in range(len(names))
    ]
    heading = None if title is None else literal(title)
    options = {"frameon": False, "fontsize": 8, "title_fontsize": 8, "handletextpad": 0.1, "alignment": "left"}
    ax.legend(
        handles, [literal(name) for name in names], title=heading, loc="upper left", bbox_to_anchor=(1, 1), **options
    )


def cloud(ax: Axes, points: Host, codes: Host, colours: Sequence[str] = (), *, shapes: bool = False) -> None:
    """Points by group, later groups on top. A large cloud becomes an image, darker where denser."""
    kept = np.isfinite(points).all(axis=1)
    points, codes = points[kept], codes[kept]
    colours = colours or [colour(code) for code in range(codes.max(initial=0) + 1)]
    if len(points) > DENSE:
        _density_image(ax, points, codes, colours)
        return
    size = float(np.clip(260 / np.sqrt(len(points) + 1), 3, 34))
    for code in np.unique(codes):
        marker = MARKERS[code % len(MARKERS)] if shapes else "o"
        ax.scatter(*points[codes == code].T, s=size, color=colours[code], marker=marker, linewidths=0, alpha=0.85)


def _density_image(ax: Axes, points: Host, codes: Host, colours: Sequence[str]) -> None:
    from scipy.ndimage import maximum_filter

    low, high = points.min(axis=0), points.max(axis=0)
    if ax.get_aspect() != "auto":
        high = low + (high - low).max()
    margin = np.where(high > low, 0.02 * (high - low), 1.0)
    low, high = low - margin, high + margin
    cells = ((points - low) / (high - low) * _PIXELS).astype(int)
    flat = (codes.astype(int) * _PIXELS + cells[:, 1]) * _PIXELS + cells[:, 0]
    counts = np.bincount(flat, minlength=len(colours) * _PIXELS**2).reshape(-1, _PIXELS, _PIXELS)
    # Each point covers four pixels, so that a lone one can be seen.
    counts = maximum_filter(counts, size=(1, 2, 2))
    total = counts.sum(axis=0)
    opacity = np.where(total > 0, 0.5 + 0.5 * np.log1p(total) / np.log1p(total.max()), 0)
    image = np.dstack([np.array([to_rgb(c) for c in colours])[counts.argmax(axis=0)], opacity])
    ax.imshow(
        image,
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
        aspect=ax.get_aspect(),
        interpolation="nearest",
    )


def label_points(
    ax: Axes,
    points: Host,
    names: Sequence[str],
    priority: Host,
    most: int = 40,
    ink: str = INK,
    *,
    outwards: bool = False,
) -> None:
    """Write names beside points, the most important first, skipping any that would collide.

    They lean towards the middle, or for the tips of arrows `outwards` from the origin.
    """
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    span = np.ptp(limits, axis=1) if ax.get_aspect() == "auto" else np.ptp(limits, axis=1).max()
    places, taken = (points - limits[:, 0]) / span, np.empty((0, 3))
    middle = limits[0].mean()
    for i in np.argsort(-np.nan_to_num(priority), kind="stable")[: 4 * most]:
        text, leftwards = literal(names[i]), points[i, 0] < 0 if outwards else points[i, 0] > middle
        half = 0.009 * len(text) + 0.006
        box = np.array([places[i, 0] + (-half if leftwards else half), places[i, 1], half])
        collides = (np.abs(taken[:, 0] - box[0]) < taken[:, 2] + half) & (np.abs(taken[:, 1] - box[1]) < 0.034)
        if len(taken) < most and not collides.any() and np.isfinite(box).all():
            taken = np.vstack([taken, box])
            side = {"xytext": (-3 if leftwards else 3, 2), "ha": "right" if leftwards else "left"}
            ax.annotate(text, points[i], textcoords="offset points", fontsize=7, color=ink, in_layout=False, **side)


def name_ticks(axis: Any, names: Sequence[str], *, most: int = 70, rotation: float = 90, start: float = 0) -> None:
    """Name every position, or none when they are too many to read."""
    if len(names) > most:
        axis.set_ticks([])
        return
    axis.set_ticks(np.arange(len(names)) + start, [literal(name) for name in names], rotation=rotation)
    axis.set_tick_params(labelsize=8 if len(names) <= 30 else 6, length=0)
