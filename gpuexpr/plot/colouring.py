"""Points coloured by what is known of them: classes with a legend, or a quantity with a colour bar."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.clouds import DENSE, cloud, point_size
from gpuexpr.plot.style import COLOURS, GREY, Axes, beside, colour, groups_of, legend, literal
from gpuexpr.table.aliases import Vector
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import Names

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable

#: So few values are classes even if each point has its own.
_FEWEST_VALUES = 4
#: The steps of a quantity, where it is drawn as classes are.
_SHADES = 32


@dataclass(frozen=True)
class Classes:
    """Each point's code, from 0, among the `levels`."""

    codes: Host
    levels: list[str]
    title: object

    @property
    def colours(self) -> list[str]:
        return [colour(code) for code in range(max(len(self.levels), 1))]

    def describe(self, names: list[str], points: Host) -> list[str]:
        """The `names` of the points at some positions, with what colours them."""
        if not self.levels:
            return names
        return [f"{name} ({self.levels[code]})" for name, code in zip(names, self.codes[points], strict=True)]

    def draw(self, ax: Axes, points: Host, *, shapes: bool = True) -> None:
        cloud(ax, points, self.codes, self.colours, shapes=shapes)

    def key(self, ax: Axes, *, shapes: bool = True) -> None:
        legend(ax, self.levels, shapes=shapes, title=self.title)


@dataclass(frozen=True)
class Quantity:
    """`values` along a colour map. Missing ones are grey."""

    values: Host
    title: object

    @property
    def _scale(self) -> "ScalarMappable":
        from matplotlib import colormaps
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        limits = Normalize(np.nanmin(self.values), np.nanmax(self.values))
        return ScalarMappable(limits, colormaps["viridis"].with_extremes(bad=GREY))

    @property
    def codes(self) -> Host:
        steps = np.round((_SHADES - 1) * np.asarray(self._scale.norm(self.values)))
        return np.where(np.isnan(self.values), _SHADES, steps).astype(int)

    @property
    def colours(self) -> list[str]:
        from matplotlib.colors import to_hex

        return [*map(to_hex, self._scale.cmap(np.linspace(0, 1, _SHADES))), GREY]

    def describe(self, names: list[str], points: Host) -> list[str]:
        return [f"{name} ({value:.4g})" for name, value in zip(names, self.values[points], strict=True)]

    def draw(self, ax: Axes, points: Host, *, shapes: bool = True) -> None:
        if len(points) > DENSE:
            cloud(ax, points, self.codes, self.colours, blended=True)
            return
        scale, size = self._scale, point_size(len(points))
        x, y = points.T
        ax.scatter(x, y, size, self.values, cmap=scale.cmap, linewidths=0, plotnonfinite=True).set_norm(scale.norm)

    def key(self, ax: Axes, *, shapes: bool = True) -> None:
        bar = ax.figure.colorbar(self._scale, cax=ax.inset_axes((1.04, 0.15, 0.035, 0.7)))
        bar.set_label("" if self.title is None else literal(self.title), fontsize=8)
        bar.ax.tick_params(labelsize=8)


def colouring(groups: Vector | None, count: int, names: Names = None) -> Classes | Quantity:
    """Text and categoricals are always classes. Numbers are too, if a legend of them would mean something."""
    groups = as_pandas(groups)
    title = getattr(groups, "name", None)
    if groups is not None and str(getattr(groups, "dtype", "")) != "category":
        values = _numbers(beside(groups, names, count, "groups"))
        if values is not None and _is_quantity(values):
            return Quantity(values, title)
    return Classes(*groups_of(groups, count, names), title)


def _numbers(values: Host) -> Host | None:
    import pandas as pd

    if values.ndim != 1 or pd.api.types.infer_dtype(values) not in ("floating", "integer", "mixed-integer-float"):
        return None
    numbers = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _is_quantity(values: Host) -> bool:
    present = values[~np.isnan(values)]
    distinct = np.unique(present)
    if len(distinct) <= min(len(COLOURS), max(len(present) / 2, _FEWEST_VALUES)):
        return False
    are_labels = distinct[0] in (-1, 0, 1) and (np.diff(distinct) == 1).all() and len(distinct) < len(present)
    return not are_labels
