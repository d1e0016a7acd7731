"""Figures of a ChIP comparison in the units that were measured."""

from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.chip import call_codes, call_legend
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.style import CALL_COLOURS, INK, Axes, canvas, literal

if TYPE_CHECKING:
    from matplotlib.axis import Axis

    from gpuexpr.study.binding import DifferentialBinding

_UNITS = {"counts": "reads", "log2": "intensity", "none": "value"}


class _Scale:
    """Places on an axis: logs, with room for 0 if the values are reads."""

    def __init__(self, study: "DifferentialBinding") -> None:
        self.transform, self.unit = study.channels.transform, _UNITS[study.channels.transform]
        self.means = study.calls[["mean_reference", "mean_other"]].to_numpy()
        self.floor = float(self.means[self.means > 0].min(initial=1.0)) if self.transform == "counts" else 0.0

    def __call__(self, values: Host) -> Host:
        return values if self.transform == "none" else np.log2(values + self.floor)

    def label(self, axis: "Axis") -> None:
        from matplotlib.ticker import FixedLocator, FuncFormatter

        if self.transform == "none":
            return
        low, high = axis.get_view_interval()
        ticks = np.outer(10.0 ** np.arange(-6, 12), (1, 3) if high - low < 12 else (1,)).ravel()
        ticks = np.append([0.0] * (self.floor > 0), ticks[ticks > 2 * self.floor])
        names = dict(zip(self(ticks), ticks, strict=True))
        axis.set_major_locator(FixedLocator([place for place in names if low <= place <= high]))
        axis.set_major_formatter(FuncFormatter(lambda place, _: f"{names.get(place, np.nan):,.10g}"))


def ma(study: "DifferentialBinding", *, ax: Axes | None = None) -> Axes:
    """Each row's log2 fold change against its mean signal, by call, with the trend that was seen along it."""
    ax, scale, codes = canvas(ax), _Scale(study), call_codes(study.calls["call"])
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
    ax, scale, codes = canvas(ax), _Scale(study), call_codes(study.calls["call"])
    points = scale(scale.means)
    ax.set_aspect("equal")
    cloud(ax, points, codes, list(CALL_COLOURS.values()))
    low, high = np.nanmin(points), np.nanmax(points)
    limits = low - 0.03 * (high - low), high + 0.03 * (high - low)
    ax.plot(limits, limits, ":", color=INK, lw=0.7)
    first, second = (f"{literal(name)} ({scale.unit})" for name in study.names)
    ax.set(xlabel=first, ylabel=second, xlim=limits, ylim=limits, aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        scale.label(axis)
    call_legend(ax, codes)
    return ax
