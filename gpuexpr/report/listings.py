"""Tables that a reader can search, sort and see on a chart, and what they give up when a page has no space."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TypedDict

import numpy as np

from gpuexpr.errors import name_some
from gpuexpr.report.packing import LONGEST_TEXT, Packed, pack, pack_logs
from gpuexpr.table.aliases import Frame

#: A browser searches and sorts this many rows without a noticeable wait.
MOST_ROWS = 250_000
#: A minor table is cut to this many rows before the others give up any.
_FEWEST_ROWS = 2000
_PREVIEW_ROWS = 12


@dataclass(frozen=True)
class Axis:
    column: str
    label: str
    #: ``linear``; ``log`` for reads or intensities, with a place for 0; or ``-log10`` for p-values.
    scale: str = "linear"
    #: Places on the axis at which a dashed line crosses the chart.
    dashes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis


class Details(TypedDict, total=False):
    """The fields of a `Listing` that are handed on by functions that make one."""

    charts: Sequence[Chart]
    names: Sequence[str]
    sort_by: str | None
    logs: Sequence[str]
    optional: Sequence[str | tuple[str, ...]]
    file: str | None
    is_minor: bool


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
    #: Columns that may be left out for lack of space. Those of a tuple go together.
    optional: Sequence[str | tuple[str, ...]] = ()
    #: The file that has everything.
    file: str | None = None
    #: Whether it gives up its space before the other tables give up any rows or views.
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
        """Store the leading rows of every view. A column that equals the first view's is packed only once."""
        self.total_rows = max(self.total_rows, len(self._first))
        if len(self._first) > most_rows:
            self.views = {name: self._leading(view, most_rows) for name, view in self.views.items()}
        self._packed = {}
        first = next(iter(self.views))
        for name, view in self.views.items():
            packed = self._packed[name] = {}
            for column, values in view.items():
                if name != first and values.equals(self._first[column]):
                    packed[column] = self._packed[first][column]
                else:
                    packed[column] = pack_logs(values.to_numpy()) if column in self.logs else pack(values)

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
        is_large = len(self.views) > 1 or len(self._first) > _FEWEST_ROWS
        return bool(self._dispensable) or (self.is_minor and is_large)

    def shrink(self) -> None:
        """Give up the heaviest optional columns; or else the last view; or else a fifth of the rows."""
        if groups := self._dispensable:
            self._drop_columns(max(groups, key=self._weight_of_columns))
        elif len(self.views) > 1:
            name, _ = self.views.popitem()
            del self._packed[name]
            self.views_left_out.insert(0, name)
        else:
            self.pack(len(self._first) * 4 // 5)

    def _weight_of_columns(self, columns: list[str]) -> int:
        return _weight_of(view[column] for view in self._packed.values() for column in columns)

    def _drop_columns(self, columns: list[str]) -> None:
        self.views = {name: view.drop(columns=columns) for name, view in self.views.items()}
        for view in self._packed.values():
            for column in columns:
                del view[column]
        self.columns_left_out += columns

    @property
    def limits(self) -> str:
        """What the page lacks, and where it is."""
        said = []
        if len(self._first) < self.total_rows:
            said.append(f"The page holds the first {len(self._first):,} of {self.total_rows:,} rows.")
        if self.views_left_out:
            said.append(f"It has no space for {name_some(self.views_left_out)}.")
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
        cells = [[_cell(value) for value in row] for row in rows.itertuples(index=False)]
        return list(rows.columns), cells

    @property
    def payload(self) -> dict[str, object]:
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


def fit_within(listings: list[Listing], most_bytes: int) -> None:
    """Pack the tables, and shrink the heaviest until together they take at most `most_bytes`."""
    for listing in listings:
        listing.pack()
    while sum(listing.weight for listing in listings) > most_bytes:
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


def _cell(value: object) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)[:LONGEST_TEXT]
    return "NA" if np.isnan(value) else f"{value:.4g}"
