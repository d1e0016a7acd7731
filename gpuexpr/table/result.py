"""What all results share: they are frozen, print briefly, and turn into labelled tables."""

import html
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from textwrap import indent
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpuexpr.backend.space import Array, is_array, is_float, to_host
from gpuexpr.errors import counted
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.labels import Names, is_pandas

#: No more rows, columns, values or items than this are printed.
_MOST_SHOWN = 8


class Result:
    """Base of the result dataclasses, which are declared with ``frozen=True, repr=False, eq=False``.

    One prints its `_headline` and `_answer`, then its small fields, and last the names and sizes of the large ones.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

    def _headline(self) -> str:
        return ""

    def _answer(self) -> dict[str, object]:
        """What a reader wants first, by name, in the place of any field of that name. It must be quick to make."""
        return {"table": table} if is_pandas(table := getattr(self, "table", None)) else {}

    def _entries(self) -> Iterator[tuple[str, "str | Frame"]]:
        answer, large = self._answer(), []
        yield from ((name, value if is_pandas(value) else _brief(value)) for name, value in answer.items())
        for name in (field.name for field in fields(self)):
            # A pickled result may be older than the field.
            value = getattr(self, name, None)
            if name[0] == "_" or name in (*answer, "notes", "checks") or value is None or _is_empty(value):
                continue
            if _is_large(value):
                large.append(f"{name} ({_size(value)})")
            else:
                yield name, _brief(value)
        if large:
            yield "also", ", ".join(large)
        yield from (("note", note) for note in getattr(self, "notes", ()))
        if checks := getattr(self, "checks", ()):
            yield "checks", f"{sum(check.passed for check in checks)} of {len(checks)} passed"
            yield from ((f"FAILED {check.name}", check.message) for check in checks if not check.passed)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} {self._headline()}".strip()]
        for name, value in self._entries():
            text = f" {value}" if isinstance(value, str) else "\n" + indent(_printed(value, "to_string"), "    ")
            lines.append(f"  {name}:{text}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left;vertical-align:top">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(
            row.format(html.escape(name), html.escape(value) if isinstance(value, str) else _printed(value, "to_html"))
            for name, value in self._entries()
        )
        return f"<p><b>{type(self).__name__}</b> {html.escape(self._headline())}</p><table>{rows}</table>"


def _printed(table: Frame, method: str) -> str:
    head, is_numbered = table.head(_MOST_SHOWN), table.index.name is None and table.index.dtype.kind == "i"
    text: str = getattr(head, method)(index=not is_numbered, max_cols=_MOST_SHOWN + 1, float_format=_rounded)
    return text if len(table) == len(head) else f"{text}\nand {counted(len(table) - len(head), 'more row')}"


def _rounded(value: float) -> str:
    """Criteria such as BIC are large, and differ in their last places."""
    return f"{value:.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _is_empty(value: object) -> bool:
    return isinstance(value, tuple | str | dict) and not value


def _is_index(value: object) -> bool:
    return hasattr(value, "get_indexer")


def _is_large(value: Any) -> bool:
    """Whether only its size can be given. A long vector of labels is not: they are counted."""
    if isinstance(value, Result) or _is_index(value) or not (shape := getattr(value, "shape", ())):
        return isinstance(value, tuple | list) and len(value) > _MOST_SHOWN
    if not is_array(value) or len(shape) > 1:
        return True
    return shape[0] > _MOST_SHOWN and (is_float(value) or len(tally(value)) > _MOST_SHOWN)


def _size(value: Any) -> str:
    return " x ".join(f"{length:,}" for length in getattr(value, "shape", None) or (len(value),))


def _brief(value: Any) -> str:
    if isinstance(value, Result):
        return f"{type(value).__name__} {value._headline()}".strip()
    if isinstance(value, dict):
        return _listed([f"{key}: {_brief(item)}" for key, item in value.items()], len(value), "; ")
    if isinstance(value, tuple | list) or _is_index(value):
        return _listed([*map(_brief, value[:_MOST_SHOWN])], len(value), ", ")
    if is_array(value) and value.ndim == 1:
        if value.shape[0] > _MOST_SHOWN and not is_float(value):
            return _brief(tally(value))
        return np.array2string(to_host(value), precision=4, max_line_width=200, threshold=_MOST_SHOWN)
    if getattr(value, "shape", ()):
        return _size(value)
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _listed(items: list[str], count: int, separator: str) -> str:
    others = f" and {count - _MOST_SHOWN:,} more" if count > _MOST_SHOWN else ""
    return separator.join(items[:_MOST_SHOWN]) + others


def tally(labels: Vector) -> list[str]:
    """Each label, with how many have it."""
    labels = to_host(labels)
    names, counts = np.unique(labels.astype(str) if labels.dtype == object else labels, return_counts=True)
    return [f"{name} ({count:,})" for name, count in zip(names, counts, strict=True)]


def class_table(name: str, amounts: Array, centres: Array, columns: Names) -> Frame:
    """A row per class, to be printed: its amount under `name`, and then its centre."""
    import pandas as pd

    table = pd.DataFrame(to_host(centres), columns=columns).rename_axis(index="class", columns=None)
    table.insert(0, name, to_host(amounts), allow_duplicates=True)
    return table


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
