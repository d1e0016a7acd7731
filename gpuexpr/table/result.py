"""What all results share: they are frozen, print briefly, and turn into labelled tables."""

import html
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpuexpr.backend.space import Array, is_array, to_host
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.labels import Names

#: Longer vectors and lists are printed by their size alone.
_MOST_SHOWN = 8


class Result:
    """Base of the result dataclasses, which are declared with ``frozen=True, repr=False, eq=False``."""

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

    def _headline(self) -> str:
        return ""

    def _entries(self) -> Iterator[tuple[str, str]]:
        for field in sorted(fields(self), key=lambda field: field.name in ("notes", "checks")):
            value = getattr(self, field.name)
            if not field.name.startswith("_") and value is not None and not _is_empty(value):
                yield field.name, _brief(value)

    def __repr__(self) -> str:
        lines = [f"  {name}: {text}" for name, text in self._entries()]
        return "\n".join([f"{type(self).__name__} {self._headline()}".strip(), *lines])

    def _repr_html_(self) -> str:
        cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(cell.format(name, html.escape(text)) for name, text in self._entries())
        return f"<p><b>{type(self).__name__}</b> {html.escape(self._headline())}</p><table>{rows}</table>"


def _is_empty(value: object) -> bool:
    return isinstance(value, tuple | str) and not value


def _brief(value: Any) -> str:
    if isinstance(value, Result):
        return f"{type(value).__name__} {value._headline()}"
    if is_array(value) and value.ndim == 1 and value.shape[0] <= _MOST_SHOWN:
        return np.array2string(to_host(value), precision=4, max_line_width=200)
    if getattr(value, "shape", ()):
        return f"{'array' if is_array(value) else type(value).__name__} {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return "; ".join(map(_brief, value)) if len(value) <= _MOST_SHOWN else f"{len(value):,} items"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def make_frame(columns: dict[str, Vector], index: Names = None) -> Frame:
    """A DataFrame of named columns. An n x q array under ``"axis"`` becomes axis1 to axisq."""
    import pandas as pd

    flat = {}
    for name, values in columns.items():
        values = to_host(values) if is_array(values) else values
        if getattr(values, "ndim", 1) == 2:
            flat.update({f"{name}{k + 1}": values[:, k] for k in range(values.shape[1])})
        else:
            flat[name] = values
    return pd.DataFrame(flat, index=index)


def from_records(records: Iterable[Mapping[str, object]]) -> Frame:
    import pandas as pd

    return pd.DataFrame(list(records))


def labelled_like(values: Array, index: Names, columns: Names) -> Frame | Array:
    """A DataFrame if the input had labels, and otherwise the array itself."""
    if index is None and columns is None:
        return values
    import pandas as pd

    return pd.DataFrame(to_host(values), index=index, columns=columns)
