"""Which row of a sample sheet is which sample: one set of rules, for files and for Python alike."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.table import aliases
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.labels import Disputed, Names, as_sheet, has_names
from gpuexpr.table.spellings import as_text, measures_of, spellings

_SAMPLE_TITLE = re.compile(r"samples?([ _.]?(id|name))?", re.IGNORECASE)
#: The share of the samples that a uncertain column, or a loose spelling, must find.
_CONVINCING_SHARE = 0.5
#: A sheet this long, for a table of fewer samples, may be the table itself.
_ROWS_OF_GENES = 200


@dataclass
class SampleSheet:
    """A sample sheet as text and as typed columns. `name_column` is the one that seems to name samples."""

    source: str
    text: Frame
    typed: Frame
    name_column: str | None
    notes: list[str] = field(default_factory=list)
    #: A column that holds what R or pandas left of the rows' numbers, and so names samples only as a last resort.
    row_numbers: str | None = None
    #: Whether the format lists the samples in the table's order by definition, as CLS does.
    in_order: bool = False


class Match(NamedTuple):
    """`rows` lists, for each sample, the sheet's rows that name it."""

    column: str
    rows: list[list[int]]
    ignoring: str

    @property
    def found(self) -> Host:
        return np.array([bool(rows) for rows in self.rows])

    @property
    def share(self) -> float:
        return float(self.found.mean())


class Joined(NamedTuple):
    """A sheet with a row per sample, in their order. `column` named them; None means that position did."""

    table: Frame
    column: str | None


def is_titled_sample(column: object) -> bool:
    return _SAMPLE_TITLE.fullmatch(str(column)) is not None


def _is_numbered(frame: Frame) -> bool:
    """Whether the index looks like what is left of row numbers: integers, with no title."""
    return frame.index.name is None and frame.index.dtype.kind in "iu"


def sheet_of(samples: aliases.Sheet) -> SampleSheet:
    """A DataFrame, or anything that makes one. An index that holds names becomes a column."""
    frame = as_sheet(samples)
    name_column = next((column for column in frame if is_titled_sample(column)), None)
    row_numbers = None
    if has_names(frame.index):
        title = frame.index.name if frame.index.name is not None else "index"
        while title in frame:
            title = f"{title} (index)"
        if _is_numbered(frame):
            row_numbers = title
        else:
            name_column = title
        frame = frame.copy()
        frame[title] = frame.index.to_flat_index()
    typed = frame.reset_index(drop=True)
    return SampleSheet("samples", typed.astype(object).map(as_text), typed, name_column, row_numbers=row_numbers)


def match_names(sheet: SampleSheet, names: Names) -> Match | None:
    """The column of the sheet that names the most of these samples, under the strictest spelling that does."""
    if not has_names(names):
        return None
    samples = [as_text(name) for name in names]
    columns = [column for column in sheet.text if column != sheet.row_numbers]
    matches = [match for column in columns if (match := _match_column(sheet, column, samples)) is not None]
    matches = [match for match in matches if match.column == sheet.name_column or match.share >= _CONVINCING_SHARE]
    if not matches and sheet.row_numbers is not None and sheet.name_column is None:
        return _match_column(sheet, sheet.row_numbers, samples)

    def standing(match: Match) -> tuple[float, bool, bool]:
        is_meant_for_names = match.column == sheet.name_column or is_titled_sample(match.column)
        is_exact = not match.ignoring
        return match.share, is_meant_for_names, is_exact

    best = max(matches, key=standing, default=None)
    for rival in matches:
        if best is not None and best.share == 1 and standing(rival) == standing(best) and rival.rows != best.rows:
            raise InputError(
                f"In {sheet.source}, both {best.column!r} and {rival.column!r} name the samples, in different "
                "orders. Remove the one that does not, or call the one that does 'sample'."
            )
    return best


def _match_column(sheet: SampleSheet, column: str, samples: list[str]) -> Match | None:
    listed = sheet.text[column].tolist()
    if not listed:
        return None
    # A replicate's number, a dose or a group must not pass for a name by a loose spelling.
    is_numeric = sheet.typed[column].dtype.kind in "fiub"
    has_few_values = len(set(listed)) < len(set(samples)) / 2
    exact_only = column != sheet.name_column and (is_numeric or has_few_values)
    best = None
    for ignoring, ours, theirs in spellings(samples, listed):
        merges_names = len(set(ours)) < len(set(samples)) or len(set(theirs)) < len(set(listed))
        if merges_names:
            continue
        places = defaultdict(list)
        for row, name in enumerate(theirs):
            places[name].append(row)
        match = Match(column, [places.get(name, []) for name in ours], ignoring)
        share_to_beat = 0 if best is None else best.share
        if match.share > share_to_beat and (not ignoring or match.share >= _CONVINCING_SHARE):
            best = match
        if exact_only or match.share == 1:
            break
    return best


def join(sheet: SampleSheet, names: Names, count: int, notes: list[str]) -> Joined:
    """The sheet's rows in the order of `count` samples: by name, or by position if either side has no names."""
    notes += sheet.notes
    match = match_names(sheet, names)
    if match is None:
        return _by_position(sheet, names, count, notes)
    listed = sheet.text[match.column]
    unused = listed.drop(index=[row for rows in match.rows for row in rows]).unique()
    if match.share < 1:
        raise _unmatched(sheet, match.column, names[~match.found], unused)
    if match.ignoring:
        pairs = ((listed[rows[0]], as_text(name)) for rows, name in zip(match.rows, names, strict=True))
        theirs, ours = next(pair for pair in pairs if pair[0] != pair[1])
        notes.append(f"Sample names were matched ignoring {match.ignoring}: {theirs!r} is {ours!r}.")
    if len(unused):
        notes.append(f"{Path(sheet.source).name} lists samples that the data lacks: {name_some(unused)}.")
    return Joined(_one_row_each(sheet, match, notes), match.column)


def _unmatched(sheet: SampleSheet, column: str, absent: Names, unused: Collection[str]) -> InputError:
    """The refusal of a sheet that lacks the `absent` samples, with the likely causes."""
    listed = sheet.text[column]
    causes = []
    if len(unused):
        causes.append(f" It lists {name_some(unused)}, which the data lacks.")
    repeated = listed[listed.duplicated()].unique()
    if len(repeated):
        causes.append(f" It names {name_some(repeated)} more than once.")
    if set(absent) & set(sheet.text):
        causes.append(" Its first line was taken for its header; give it one, such as 'sample,group'.")
    elif not causes and sheet.source != "samples":
        causes.append(" Add their rows, or leave them out with --exclude.")
    return InputError(f"{sheet.source} has no row for sample {name_some(absent)}.{''.join(causes)}")


def _by_position(sheet: SampleSheet, names: Names, count: int, notes: list[str]) -> Joined:
    column = sheet.name_column or sheet.row_numbers
    if has_names(names) and column is not None and (sheet.name_column is not None or names.dtype.kind in "iu"):
        listed = sheet.text[column].tolist()
        remedy = "Make the names agree."
        if len(measures := measures_of([as_text(name) for name in names], listed)) > 1:
            raise InputError(
                f"The table has several columns for each sample in {sheet.source}: {name_some(measures, 8)}. If those "
                "are measures, choose one with --measure; if they are samples, give each a row in the sheet."
            )
        if len(listed) > _ROWS_OF_GENES > count:
            remedy += f" If the sheet's {len(listed):,} rows are genes, the table and the sheet were exchanged."
        raise InputError(
            f"No sample in {sheet.source} is in the data. The sheet has {name_some(listed)}; "
            f"the data has {name_some(names)}. {remedy}"
        )
    if len(sheet.text) != count:
        raise InputError(
            f"{sheet.source} can only be matched by position, but has {len(sheet.text)} rows for {count} samples. "
            "Give it a column of the samples' names, and check which way round the table is."
        )
    if has_names(names) or sheet.name_column is not None or sheet.source != "samples":
        notes.append(f"{Path(sheet.source).name} was matched to the samples by position, for lack of names to match.")
    return Joined(sheet.typed.reset_index(drop=True), None)


def _one_row_each(sheet: SampleSheet, match: Match, notes: list[str]) -> Frame:
    """Samples that share a name take its rows in turn if there are as many. Otherwise a name's rows are its lanes."""
    namesakes = defaultdict(list)
    for sample, rows in enumerate(match.rows):
        namesakes[rows[0]].append(sample)
    own_rows = list(match.rows)
    for samples in namesakes.values():
        rows = match.rows[samples[0]]
        if len(rows) == len(samples) > 1:
            for sample, row in zip(samples, rows, strict=True):
                own_rows[sample] = [row]
    if own_rows != match.rows:
        notes.append("Samples that share a name were given the sheet's rows of that name in turn.")
    table = sheet.typed.iloc[[rows[0] for rows in own_rows]].reset_index(drop=True)
    several = {sample: rows for sample, rows in enumerate(own_rows) if len(rows) > 1}
    if several:
        disputed = [column for column in table if _mark_disputes(table, column, sheet.text[column], several)]
        differing = f" They differ in {name_some(disputed)}, which a model therefore cannot use." if disputed else ""
        notes.append(
            f"{Path(sheet.source).name} has several rows for {counted(len(several), 'sample')}, as for lanes; "
            f"they were taken as one.{differing}"
        )
    return table


def _mark_disputes(table: Frame, column: str, text: Series, several: dict[int, list[int]]) -> bool:
    said = {sample: text.iloc[rows].unique() for sample, rows in several.items()}
    disputes = {sample: Disputed(" / ".join(values)) for sample, values in said.items() if len(values) > 1}
    if disputes:
        table[column] = table[column].astype(object)
        for sample, values in disputes.items():
            table.at[sample, column] = values
    return bool(disputes)


def sheet_for(samples: aliases.Sheet, names: Names, count: int, notes: list[str]) -> Frame:
    """`join` for a sheet given in Python. The result is indexed by the samples' names, if either side has any."""
    frame = as_sheet(samples)
    is_numbered = _is_numbered(frame)
    if has_names(names) and frame.index.equals(names) and not is_numbered:
        return frame
    if not has_names(names):
        if len(frame) != count:
            raise InputError(f"samples has {len(frame)} rows and the data has {count}; it must be samples x genes.")
        # A sheet that was sorted after its numbers were given still belongs to the rows of those numbers.
        if names is not None and is_numbered and frame.index.sort_values().equals(names):
            return frame.loc[names]
        if has_names(frame.index):
            notes.append("The samples were matched to the sheet by position, since only the sheet has names.")
        return frame
    return join(sheet_of(frame), names, count, notes).table[frame.columns].set_axis(names)
