"""A file's table as columns of text or numbers, before any meaning is given to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.io.text import numbers

#: The apostrophe that `write_table` puts before text that a spreadsheet would run.
GUARD = r"^'('*[=+\-@])"
#: An Arrow array of trimmed text, or a NumPy array where numbers were read at once.
Column: TypeAlias = pa.Array | Host


@dataclass
class Grid:
    """`names` has one for each of the `columns`, empty where the file gives none."""

    source: str
    names: list[str]
    columns: list[Column]
    has_header: bool
    #: Whether the file marks the first column as row names, as by a header that is short or empty there.
    names_rows: bool
    #: The line of the file on which each row stands.
    line_of: Callable[[int], int]
    separator: str = ""
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    #: Further header rows by their titles, with a cell for each column.
    labels: dict[str, list[str]] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    def name_of(self, column: int) -> str:
        """A column's name, or one made of its number."""
        return self.names[column] or f"column{column + 1}"

    def place(self, row: int, column: int) -> str:
        name = numbers.shown(self.names[column]) if self.names[column] else column + 1
        return f"{self.source}, line {self.line_of(row)}, column {name}"

    def quote(self, row: int, column: int) -> str:
        """A cell and its place, for a message."""
        return f"{self.place(row, column)}: {numbers.shown(self.text(column)[row])}"

    def with_columns(self, kept: Sequence[int]) -> "Grid":
        labels = {title: [cells[j] for j in kept] for title, cells in self.labels.items()}
        return replace(
            self, names=[self.names[j] for j in kept], columns=[self.columns[j] for j in kept], labels=labels
        )

    def with_rows(self, kept: Host) -> "Grid":
        """The rows that a mask selects."""
        rows = np.flatnonzero(kept)
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, line_of=lambda row: self.line_of(int(rows[row])))

    def text(self, column: int) -> Host:
        """A column as strings."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            cells = pc.cast(pa.array(cells, from_pandas=True), pa.string()).fill_null("")
        elif pc.any(pc.starts_with(cells, "'")).as_py():
            cells = pc.replace_substring_regex(cells, GUARD, r"\1")
        return cells.to_numpy(zero_copy_only=False)

    def cells(self, column: int) -> Host:
        """A column to be carried into the results: whole numbers if it was read as such, else text."""
        values = self.columns[column]
        if isinstance(values, np.ndarray) and numbers.are_exact_integers(values).all():
            return values.astype(np.int64)
        return self.text(column)

    def categories(self, column: int) -> pd.Categorical:
        """A column with few distinct strings, as a pandas Categorical."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return pd.Categorical(self.text(column))
        return cells.dictionary_encode().to_pandas().array

    def parse(self, columns: Sequence[int], *, guess: bool = False) -> dict[int, numbers.Parsed]:
        """Try these columns as numbers, all with one decimal mark. A `guess` raises and notes nothing."""
        parsed = {}
        for j in columns:
            if isinstance(values := self.columns[j], np.ndarray):
                missing = np.isnan(values)
                parsed[j] = numbers.Parsed(values, missing, ~missing)
        if pending := [j for j in columns if j not in parsed]:
            parsed |= self._parse_text(pending, guess)
        return {j: parsed[j] for j in columns}

    def _parse_text(self, columns: list[int], guess: bool) -> dict[int, numbers.Parsed]:
        """The columns are laid end to end, and parsed as one."""
        n = self.n_rows
        texts: list[pa.Array] = [self.columns[j] for j in columns]
        cells = pa.concat_arrays([text.cast(pa.large_string()) for text in texts])
        locate = None if guess else lambda at: self.place(at % n, columns[at // n])
        mark = self.decimal or numbers.decimal_mark(cells, np.repeat(columns, n), self.separator, locate)
        if mark == "," and not guess and numbers.COMMAS_NOTE not in self.notes:
            self.notes.append(numbers.COMMAS_NOTE)
        flat = numbers.parse(cells, mark or ".")
        return {j: numbers.Parsed(*(part[i * n : (i + 1) * n] for part in flat)) for i, j in enumerate(columns)}

    def guess(self, column: int) -> numbers.Parsed:
        """One column tried as numbers, with nothing raised or noted."""
        return self.parse([column], guess=True)[column]

    def numeric(self, columns: Sequence[int], *, required: bool = False) -> dict[int, Host]:
        """The columns that hold numbers. One that is mostly numbers must be so throughout."""
        found = {}
        for j, parsed in self.parse(columns).items():
            bad = parsed.bad
            if not bad.any():
                found[j] = parsed.values
            elif required or parsed.is_mostly_numbers:
                row = int(np.argmax(bad))
                raise InputError(
                    f"{self.quote(row, j)} is not a number. Correct it, or write NA "
                    "if it is missing; if it is a number, check --decimal."
                )
        return found

    def find(self, *names: str) -> int | None:
        """The column with the first of these lower-case names that occurs."""
        lowered = [name.lower() for name in self.names]
        return next((lowered.index(name) for name in names if name in lowered), None)
