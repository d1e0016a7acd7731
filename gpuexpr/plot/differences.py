"""Figures of a ChIP comparison in the units that were measured."""

from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.chip import call_codes, call_legend, paired_cloud
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.names import name_ticks
from gpuexpr.plot.style import CALL_COLOURS, INK, Axes, canvas, literal

if TYPE_CHECKING:
    from matplotlib.axis import Axis

    from gpuexpr.study.binding.result import DifferentialBinding

_UNITS = {"counts": "reads", "log2": "intensity", "none": "value"}
#: An axis that spans fewer has space for a tick between the powers of 10.
_FEW_DOUBLINGS = 12


class _LogAxis:
    """Places on an axis: logs, with a place for 0 if the values are reads."""

    def __init__(self, study: "DifferentialBinding") -> None:
        self.transform = study.channels.transform
        self.unit = _UNITS[self.transform]
        self.means = study.calls[["mean_reference", "mean_other"]].to_numpy()
        self.floor = float(self.means.min(initial=1.0, where=self.means > 0)) if self.transform == "counts" else 0.0

    def __call__(self, values: Host) -> Host:
        return values if self.transform == "none" else np.log2(values + self.floor)

    def label(self, axis: "Axis") -> None:
        """Put ticks at round numbers of the unit."""
        from matplotlib.ticker import FixedLocator, FuncFormatter

        if self.transform == "none":
            return
        low, high = axis.get_view_interval()
        multiples = (1, 3) if high - low < _FEW_DOUBLINGS else (1,)
        ticks = np.outer(10.0 ** np.arange(-6, 12), multiples).ravel()
        ticks = ticks[ticks > 2 * self.floor]
        if self.floor > 0:
            ticks = np.append(0.0, ticks)
        names = dict(zip(self(ticks), ticks, strict=True))
        axis.set_major_locator(FixedLocator([place for place in names if low <= place <= high]))
        axis.set_major_formatter(FuncFormatter(lambda place, _: f"{names.get(place, np.nan):,.10g}"))


def ma(study: "DifferentialBinding", *, ax: Axes | None = None) -> Axes:
    """Each row's log2 fold change against its mean signal, by call, with the trend that was seen along it."""
    ax = canvas(ax)
    scale = _LogAxis(study)
    codes = call_codes(study.calls["call"])
    # Reads are averaged as they are, and intensities as logs.
    level = scale(scale.means.mean(axis=1)) if scale.transform == "counts" else scale(scale.means).mean(axis=1)
    cloud(ax, np.column_stack([level, study.calls["log2_fold_change"]]), codes, list(CALL_COLOURS.values()))
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.axhline(0, ls=":", color=INK, lw=0.7)
    if study.trend is not None and study.method != "input":
        places = scale(study.trend["mean"].to_numpy()) if scale.transform == "counts" else study.trend["mean"]
        ax.plot(places, study.trend["log2_fold_change"], "--", color="black", lw=1.2)
        limits["ylim"] = ax.get_ylim()
    ax.set(xlabel=f"mean {scale.unit}", ylabel="log2 fold change", **limits)
    scale.label(ax.xaxis)
    call_legend(ax, codes)
    return ax


def sides(study: "DifferentialBinding", *, ax: Axes | None = None) -> Axes:
    """Each row's mean on the other side against that on the reference, after the correction, by call."""
    ax = canvas(ax)
    scale = _LogAxis(study)
    paired_cloud(ax, scale(scale.means), call_codes(study.calls["call"]))
    for axis, name in zip((ax.xaxis, ax.yaxis), study.conditions, strict=True):
        axis.set_label_text(f"{literal(name)} ({scale.unit})")
        scale.label(axis)
    return ax


def scalings(study: "DifferentialBinding", *, ax: Axes | None = None) -> Axes:
    """Bars of the depleted and the enriched rows under each scaling, darker for those that all scalings call."""
    ax = canvas(ax)
    directions, is_stable = study._directions or {}, study.calls["stable"].to_numpy()
    places = np.arange(len(directions))
    for sign, call in ((-1, "depleted"), (1, "enriched")):
        called = [own == sign for own in directions.values()]
        counts = np.array([np.count_nonzero(own) for own in called])
        ax.barh(places, sign * counts, color=CALL_COLOURS[call], alpha=0.35)
        ax.barh(places, sign * np.count_nonzero(called[0] & is_stable), color=CALL_COLOURS[call])
        for place, count in zip(places, counts, strict=True):
            side = "left" if sign > 0 else "right"
            ax.annotate(
                f"{count:,}", (sign * count, place), (4 * sign, 0), textcoords="offset points", ha=side, va="center"
            )
    reach = 1.3 * max(1, *(int(np.sum(own == sign)) for own in directions.values() for sign in (-1, 1)))
    ax.axvline(0, color=INK, lw=0.7)
    name_ticks(ax.yaxis, list(directions), rotation=0)
    ax.set_xticks([-reach / 2, reach / 2], ["depleted", "enriched"])
    ax.tick_params(axis="x", length=0)
    ax.set(xlim=(-reach, reach), ylim=(len(places) - 0.5, -0.5))
    return ax
