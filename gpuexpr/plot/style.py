"""What all figures share: colours, groups, legends and literal text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.plot.glyphs import drawable
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, is_pandas, natural_order, one_each

# Matplotlib is loaded only when something is drawn.
if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

#: Okabe and Ito's colours, which the common kinds of colour blindness keep apart. Each of the 32 that follow is
#: the furthest, in CIELAB with its chroma compressed, from all before it, from white and from `NOISE`.
COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999",
    "#3C00A5", "#87F03C", "#4B4B0F", "#78002D", "#0FF0E1", "#8769FF", "#0F5A5A", "#78960F",
    "#FFA596", "#FF005A", "#A50087", "#F0C3FF", "#875A4B", "#4B3C69", "#D2D287", "#00691E",
    "#A50000", "#FF69FF", "#B49669", "#00F096", "#96C3A5", "#0096A5", "#96A5FF", "#1EB43C",
    "#5A2D00", "#8769A5", "#875A00", "#FF00A5", "#964B69", "#5AE1FF", "#69784B", "#004BC3",
)  # fmt: skip
MARKERS = "os^Dv"
GREY, INK, NOISE = "#B4B4B4", "#333333", "#D4D4D4"
CHANGE_COLOURS = {"down": COLOURS[0], "up": COLOURS[1]}
#: In the order of drawing: findings come last, and so lie on top.
CALL_COLOURS = {
    "unclassified": "#C8C8C8",
    "background": "#56B4E9",
    "identical": "#009E73",
    "different": "#CC79A7",
    "depleted": "#0038A8",
    "enriched": "#D55E00",
}
#: Every colour, and one more for noise.
_MOST_IN_LEGEND = len(COLOURS) + 1
_MOST_IN_COLUMN = 21
#: In characters. A longer label keeps its first `_LABEL_HEAD` and its end.
LONGEST_LABEL = 26
_LABEL_HEAD = 10
#: In radians. The sines of its multiples fill -1 to 1 evenly, and never repeat.
_GOLDEN_ANGLE = 2.4


def canvas(ax: Axes | None) -> Axes:
    """The axes that were given, or those of a new figure, without their top and right edges."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object, longest: int = LONGEST_LABEL) -> str:
    """A name as Matplotlib must be given it: ``$`` would start mathematics."""
    text = " ".join(str(name).split())
    if len(text) > longest:
        tail = longest - _LABEL_HEAD - 1
        text = f"{text[:_LABEL_HEAD]}\N{HORIZONTAL ELLIPSIS}{text[-tail:]}"
    return drawable(text).replace("$", r"\$")


def title_of(values: object) -> str:
    """The name of a Series, for an axis."""
    name = getattr(values, "name", None)
    return "" if name is None else literal(name)


def index_of(values: Data) -> Names:
    """The names of the rows, or None for values that have none."""
    values = with_named_rows(values)
    return values.index if is_pandas(values) else None


def beside(values: Data, names: Names, count: int, argument: str) -> Host:
    """One value per point, on the host. A Series is matched to named points."""
    values = with_named_rows(values)
    if not is_pandas(values):
        values = to_host(values)
    values = one_each(values, names, count, argument, "points")
    is_table = values.ndim > 1 and values.shape[1] > 1
    return as_numbers(values, argument) if is_table else to_host(values)


def groups_of(groups: Vector | None, count: int, names: Names = None) -> tuple[Host, list[str]]:
    """Codes and names of optional groups, in natural order; a missing label is a group of its own."""
    import pandas as pd

    if groups is None:
        return np.zeros(count, int), []
    codes, levels = pd.factorize(beside(groups, names, count, "groups"), sort=True, use_na_sentinel=False)
    order = sorted(range(len(levels)), key=lambda code: (pd.isna(levels[code]), natural_order(levels[code])))
    return np.argsort(order)[codes], [str(levels[code]) for code in order]


def draw_bins(ax: Axes, values: Host, bins: int, *, density: bool = True) -> None:
    """A grey histogram of the finite values. Those that differ only by rounding share one bar."""
    values = values[np.isfinite(values)].astype(np.float64)
    limits = None
    if values.size and np.ptp(values) <= 4 * bins * np.spacing(size := np.abs(values).max()):
        margin = max(0.5, 1e-6 * size)
        limits = (values[0] - margin, values[0] + margin)
        values = np.full(values.size, values[0])
    ax.hist(values, bins=bins, range=limits, density=density, color=GREY)


def colour(code: int) -> str:
    return COLOURS[code % len(COLOURS)]


def marker(code: int) -> str:
    """Where the colours start again, they get other shapes."""
    return MARKERS[(code + code // len(COLOURS)) % len(MARKERS)]


def jitter(count: int) -> Host:
    """Offsets from -1 to 1 that keep equal values apart, and are the same in every drawing."""
    return np.sin(_GOLDEN_ANGLE * np.arange(count))


def legend(
    ax: Axes, names: Sequence[str], colours: Sequence[str] = (), *, shapes: bool = False, title: object = None
) -> None:
    """A key to the right of the axes, unless there are no names or too many. Without `colours`, the usual ones."""
    from matplotlib.lines import Line2D

    if not 0 < len(names) <= _MOST_IN_LEGEND:
        return
    codes = range(len(names))
    colours = colours or [colour(code) for code in codes]
    handles = [Line2D([], [], ls="", color=colours[code], marker=marker(code) if shapes else "s") for code in codes]
    n_columns = 1 + (len(names) > _MOST_IN_COLUMN)
    ax.legend(
        handles,
        [literal(name) for name in names],
        title=None if title is None else literal(title),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=n_columns,
        fontsize=8 if n_columns == 1 else 7,
        columnspacing=0.4,
        title_fontsize=8,
        handletextpad=0.1,
        alignment="left",
    )
