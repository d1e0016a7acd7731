"""What all figures share: colours, groups, legends and literal text."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.plot.glyphs import drawable
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, is_pandas, natural_order, one_each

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
_MOST_IN_LEGEND = 24
LONGEST_LABEL = 26


def canvas(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object, longest: int = LONGEST_LABEL) -> str:
    """A name as Matplotlib must be given it: ``$`` would start mathematics."""
    text = " ".join(str(name).split())
    text = text if len(text) <= longest else f"{text[:10]}\N{HORIZONTAL ELLIPSIS}{text[11 - longest :]}"
    return drawable(text).replace("$", r"\$")


def title_of(values: Any) -> str:
    """The name of a Series, for an axis."""
    name = getattr(values, "name", None)
    return "" if name is None else literal(name)


def index_of(values: Any) -> Names:
    values = with_named_rows(values)
    return values.index if is_pandas(values) else None


def beside(values: Any, names: Names, count: int, argument: str) -> Host:
    """One value per point, on the host. A Series is matched to named points."""
    values = with_named_rows(values)
    values = one_each(values if is_pandas(values) else to_host(values), names, count, argument, "points")
    return as_numbers(values, argument) if values.shape[1:] > (1,) else to_host(values)


def groups_of(groups: Any, count: int, names: Names = None) -> tuple[Host, list[str]]:
    """Codes and names of optional groups, in natural order; a missing label is a group of its own."""
    import pandas as pd

    if groups is None:
        return np.zeros(count, int), []
    codes, levels = pd.factorize(beside(groups, names, count, "groups"), sort=True, use_na_sentinel=False)
    order = sorted(range(len(levels)), key=lambda code: (pd.isna(levels[code]), natural_order(levels[code])))
    return np.argsort(order)[codes], [str(levels[code]) for code in order]


def colour(code: int) -> str:
    return COLOURS[code % len(COLOURS)]


def legend(
    ax: Axes, names: Sequence[str], colours: Sequence[str] = (), *, shapes: bool = False, title: object = None
) -> None:
    from matplotlib.lines import Line2D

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
