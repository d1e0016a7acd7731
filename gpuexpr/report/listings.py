"""Tables that a reader can search, sort and see on a chart, and what they give up when a page has no room."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import product
from typing import Any

import numpy as np

from gpuexpr.errors import name_some
from gpuexpr.report.packing import Log10, Packed, pack
from gpuexpr.table.result import Frame

#: A browser searches and sorts this many rows without a noticeable wait.
MOST_ROWS = 250_000
_FEWEST_ROWS, _PREVIEW_ROWS = 2000, 12


@dataclass(frozen=True)
class Axis:
    column: str
    label: str
    #: ``linear``; ``log`` for reads or intensities, with room for 0; or ``-log10`` for p-values.
    scale: str = "linear"


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis


@dataclass
class Listing:
    title: str
    #: Tables with the same rows and columns, such as one per term, of which the reader chooses one.
    views: dict[str, Frame]
    charts: Sequence[Chart] = ()
    #: The columns that name a row on a chart; the first that is not empty is used.
    names: Sequence[str] = ()
    #: A column, and the colour of each of its values on the charts. Later ones are drawn on top.
    colour_by: str | None = None
    colours: Mapping[str, str] = field(default_factory=dict)
    #: The column that the rows are first sorted by, smallest first.
    sort_by: str | None = None
    #: Columns that hold the log10 of what is shown.
    logs: Sequence[str] = ()
    #: Columns that may be left out for room. Those of a tuple go together.
    optional: Sequence[str | tuple[str, ...]] = ()
    #: The file that has everything.
    file: str | None = None
    #: Whether it gives up its room before the other tables give up any rows or views.
    is_minor: bool = False
    #: What does not fit, by kind. Whoever cuts the table beforehand says so here.
    columns_left_out: list[str] = field(default_factory=list)
    views_left_out: list[str] = field(default_factory=list)
    total_rows: int = 0
    _packed: dict[str, dict[str, Packed]] = field(default_factory=dict)

    @property
    def _first(self) -> Frame:
        return next(iter(self.views.values()))

    @property
    def weight(self) -> int:
        return _weight_of(column for view in self._packed.values() for column in view.values())

    def pack(self, most_rows: int = MOST_ROWS) -> None:
        self.total_rows = max(self.total_rows, len(self._first))
        if len(self._first) > most_rows:
            self.views = {name: self._leading(view, most_rows) for name, view in self.views.items()}
        self._packed = {}
        first = next(iter(self.views))
        for name, view in self.views.items():
            self._packed[name] = packed = {}
            for column, values in view.items():
                is_shared = name != first and values.equals(self._first[column])
                source = Log10(values.to_numpy()) if column in self.logs else values
                packed[column] = self._packed[first][column] if is_shared else pack(source)

    def _leading(self, view: Frame, count: int) -> Frame:
        if self.sort_by is None:
            return view.iloc[:count]
        return view.iloc[np.argsort(view[self.sort_by].to_numpy(), kind="stable")[:count]]

    @property
    def _dispensable(self) -> list[list[str]]:
        groups = ([entry] if isinstance(entry, str) else list(entry) for entry in self.optional)
        return [group for group in groups if all(column in self._first for column in group)]

    @property
    def can_spare(self) -> bool:
        """Whether it can shrink without losing anything that a reader came for."""
        return bool(self._dispensable) or (self.is_minor and (len(self.views) > 1 or len(self._first) > _FEWEST_ROWS))

    def shrink(self) -> None:
        """Give up the heaviest optional columns; or else the last view; or else a fifth of the rows."""
        if groups := self._dispensable:
            packed = self._packed.values()
            columns = max(groups, key=lambda group: _weight_of(view[name] for view in packed for name in group))
            self.views = {name: view.drop(columns=columns) for name, view in self.views.items()}
            for view, column in product(packed, columns):
                del view[column]
            self.columns_left_out += columns
        elif len(self.views) > 1:
            self.views_left_out.insert(0, name := self.views.popitem()[0])
            del self._packed[name]
        else:
            self.pack(len(self._first) * 4 // 5)

    @property
    def limits(self) -> str:
        """What the page lacks, and where it is."""
        said = []
        if len(self._first) < self.total_rows:
            said.append(f"The page holds the first {len(self._first):,} of {self.total_rows:,} rows.")
        if self.views_left_out:
            said.append(f"It has no room for {name_some(self.views_left_out)}.")
        if self.columns_left_out:
            said.append(f"Columns left out: {name_some(self.columns_left_out)}.")
        if self.file:
            said.append(f"The whole table is {self.file}.")
        return " ".join(said)

    @property
    def preview(self) -> tuple[list[str], list[list[str]]]:
        """The header and the first rows as text, for a viewer that runs no script."""
        rows = self._leading(self._first, _PREVIEW_ROWS)
        rows = rows.assign(**{column: 10 ** rows[column] for column in self.logs})
        return list(rows.columns), [[_cell(value) for value in row] for row in rows.itertuples(index=False)]

    @property
    def payload(self) -> dict[str, Any]:
        """What ``listing.js`` reads. A column that several views share is stored once."""
        stored = list(dict.fromkeys(column for view in self._packed.values() for column in view.values()))
        return {
            "stored": [asdict(column) for column in stored],
            "columns": list(self._first.columns),
            "views": [
                [name, [stored.index(column) for column in view.values()]] for name, view in self._packed.items()
            ],
            "charts": [asdict(chart) for chart in self.charts],
            "names": list(self.names),
            "colourBy": self.colour_by,
            "colours": list(self.colours.items()),
            "sortBy": self.sort_by,
        }


def fit_within(listings: list[Listing], room: int) -> None:
    """Pack the tables, and shrink the heaviest until together they take at most `room` bytes."""
    for listing in listings:
        listing.pack()
    while sum(listing.weight for listing in listings) > room:
        max(listings, key=lambda listing: (listing.can_spare, listing.weight)).shrink()


def with_text_columns(frame: Frame) -> Frame:
    """Under names that are text and distinct, as a `Listing` needs them."""
    names: dict[str, None] = {}
    for name in map(str, frame.columns):
        while name in names:
            name += "\N{PRIME}"
        names[name] = None
    return frame.set_axis(list(names), axis=1)


def _weight_of(columns: Iterable[Packed]) -> int:
    return sum(len(column.data) for column in set(columns))


def _cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)[:200]
    return "NA" if np.isnan(value) else f"{value:.4g}"
