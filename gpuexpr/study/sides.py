"""What a ChIP comparison is of: its two sides, what else the model holds, and whether its rows are peaks."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypedDict

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.formula import as_python, split_at, split_formula, variables_of, without_quoted
from gpuexpr.linear.sheet import check_variables, find_level
from gpuexpr.study import levels, sheets
from gpuexpr.study.inputs import are_paths
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Frame, Series, Sheets
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import is_pandas
from gpuexpr.table.matching import SampleSheet, join, match_names

if TYPE_CHECKING:
    from gpuexpr.io import ChipTable, ReadOptions
    from gpuexpr.io.genome.channels import ChipChannels

#: Narrower rows are probes, and of peaks at least this share stand further from the next than they are wide.
_NARROWEST_PEAK, _APART, _SMALLEST_LATTICE = 100, 0.25, 50


#: One side of a comparison: a sample's name or number, a pattern, or a list of replicates.
Side: TypeAlias = str | int | Sequence[str | int]


class Reading(TypedDict):
    """The options of `read_chip` that a study passes on."""

    one_based: bool | None
    bin_size: int | None
    regions: PathLike | Sequence[PathLike] | None
    blacklist: PathLike | None
    min_quality: int
    options: "ReadOptions | None"


class Covariates(NamedTuple):
    """The terms of a formula besides the comparison itself, and their sheet, the reference's samples first."""

    terms: str
    sheet: Frame


def take_table(
    x: Data,
    columns: tuple[Side, Side] | None,
    dye_swap: bool,
    samples: Sheets,
    formula: str | None,
    reference: Mapping[str, object],
    reading: Reading,
    record: Record,
) -> tuple["ChipTable", Covariates | None, list[str]]:
    """The two sides of files, read with the options in `reading`; of a table in memory; or of a `ChipTable`.

    Last come the samples in the order that the user sees: that of `columns`, or else that of the input.
    """
    from gpuexpr.io import ChipTable, ReadOptions
    from gpuexpr.io.expression.reading import take_sheets
    from gpuexpr.io.genome.channels import ChipChannels

    named = None if columns is None else _as_texts(columns)
    listed, paths = take_sheets(samples, reading["options"] or ReadOptions())
    if isinstance(x, ChipTable) and named is None and not listed and formula is None:
        record.notes[:0] = x.notes
        return x, None, [*x.reference, *x.other]
    if isinstance(x, ChipTable):
        values = {name: column.to_numpy() for side in (x.reference, x.other) for name, column in side.items()}
        shared = "rows", "intervals", "stated", "sources", "shared_share", "are_peaks", "outside_reads"
        kept = {name: getattr(x, name) for name in shared}
        channels = ChipChannels(values=values, notes=x.notes[1:], **kept)
    else:
        channels = _as_channels(x, named, reading)
    table, covariates = _with_sides(channels, named, dye_swap, listed, formula, reference, record)
    record.notes[:0] = table.notes
    chosen = [*table.reference, *table.other]
    in_order = chosen if columns is not None else [name for name in channels.values if name in chosen]
    return replace(table, sources=(*table.sources, *paths)), covariates, in_order


def _as_texts(columns: tuple[Side, Side]) -> tuple[str, str]:
    """Each side as the command line names it."""
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError(f"columns is {columns!r}; give two, the reference and the other sample.")
    first, second = (",".join(map(str, side)) if isinstance(side, list | tuple) else str(side) for side in columns)
    return first, second


def _as_channels(x: Data, columns: tuple[str, str] | None, reading: Reading) -> "ChipChannels":
    import pandas as pd

    from gpuexpr.io.genome.reading import channels_in_memory, read_channels

    if are_paths(x):
        return read_channels(x, columns=columns, **reading)
    if given := [name for name in ("bin_size", "regions", "blacklist") if reading.get(name) is not None]:
        raise InputError(f"{given[0]} is for files, and cannot be used with a table in memory.")
    table = as_pandas(x)
    if not is_pandas(table):
        values = to_host(table)
        if values.ndim != 2:
            raise InputError(f"x has shape {values.shape}; give rows x samples, or the paths of files.")
        table = pd.DataFrame(values, columns=[str(j + 1) for j in range(values.shape[1])])
    return channels_in_memory(pd.DataFrame(table), columns, reading["one_based"])


def _with_sides(
    channels: "ChipChannels",
    columns: tuple[str, str] | None,
    dye_swap: bool,
    samples: list[SampleSheet],
    formula: str | None,
    reference: Mapping[str, object],
    record: Record,
) -> tuple["ChipTable", Covariates | None]:
    """The sides come from `columns`, else from the sheet's factor of two levels, else from the samples' names."""
    from gpuexpr.io.genome.chip import chip_table
    from gpuexpr.io.genome.sides import choose_sides

    if not samples:
        if formula is not None or reference:
            raise InputError("--formula and --reference need a sample sheet; give one with --samples.")
        return chip_table(channels, *choose_sides(channels, columns, dye_swap)), None
    notes: list[str] = []
    if columns is not None or dye_swap:
        first, second, notes = choose_sides(channels, columns, dye_swap)
        sheet = _joined(samples, [*first, *second], [], leave_out=False)
    else:
        sheet = _joined(samples, list(channels.values), notes, leave_out=True)
    terms = [] if formula is None else _added_terms(formula)
    variables = {term: variables_of(as_python(term, sheet), sheet) for term in terms}
    used = list(dict.fromkeys(name for names in variables.values() for name in names))
    check_variables(sheet, used)
    sheet = levels.with_one_spelling(sheet, used or sheets.factors_of(sheet), record)
    if columns is None and not dye_swap:
        first, second = _sides_by_factor(sheet, used, reference, notes, record)
    sheet = sheet.loc[[*first, *second]]
    is_other = np.arange(len(sheet)) >= len(first)
    others = [
        term for term, names in variables.items() if not (len(names) == 1 and _splits_like(sheet[names[0]], is_other))
    ]
    covariates = Covariates(" + ".join(others), sheet) if others else None
    return chip_table(channels, first, second, notes), covariates


def _added_terms(formula: str) -> list[str]:
    fixed, random = split_formula(formula)
    if random:
        raise InputError("compare takes no random term. Add a pairing or a batch as it is: '~ donor + condition'.")
    terms = [term for term in split_at(fixed, "+") if term != "1"]
    # An operator within backticks or brackets is part of a name or of a function's argument.
    bare = [re.sub(r"\(.*\)", "", without_quoted(term)) for term in terms]
    if any(re.search(r"[*:/^]", term) for term in bare):
        raise InputError("compare tests one difference between two sides, so its formula may only add terms with +.")
    return terms


def _joined(samples: list[SampleSheet], names: list[str], notes: list[str], *, leave_out: bool) -> Frame:
    """A table may hold other marks than the sheet's, so with `leave_out` the columns that it lacks are no error."""
    import pandas as pd

    index = pd.Index(names, dtype=object)
    match = match_names(samples[0], index) if leave_out else None
    if match is not None and match.share < 1:
        rows_used = {row for rows in match.rows for row in rows}
        if len(rows_used) == len(samples[0].text):
            notes.append(f"Left out, as the sheet does not name them: {name_some(index[~match.found], 8)}.")
            index = index[match.found]
    joined = [join(sheet, index, len(index), notes) for sheet in samples]
    if any(column is None for _, column in joined):
        raise InputError(f"The sheet needs a column that names the samples, which are {name_some(index, 12)}.")
    sheet = pd.concat([table for table, _ in joined], axis=1)
    return sheet.loc[:, ~sheet.columns.duplicated(keep="last")].set_axis(index)


def _splits_like(column: Series, is_other: Host) -> bool:
    codes = column.factorize()[0]
    return bool(np.array_equal(codes, is_other))


def _sides_by_factor(
    sheet: Frame, used: list[str], reference: Mapping[str, object], notes: list[str], record: Record
) -> tuple[list[str], list[str]]:
    if len(reference) > 1 or not set(reference) <= set(sheet):
        raise InputError(f"--reference must name one column of the sheet, which has {name_some(sheet.columns, 20)}.")
    candidates = list(reference) or used or [name for name in sheet if not sheets.numbers_replicates(name)]
    candidates = [name for name in candidates if sheet[name].nunique() == 2 and sheet[name].notna().all()]
    telling = [name for name in candidates if sheets.names_a_condition(name, sheet[name])]
    plain = [name for name in candidates if not sheets.names_a_nuisance(name)]
    no_blocks = [name for name in candidates if not sheets.names_a_block(name)]
    chosen = telling or plain or no_blocks or candidates
    if not chosen or (len(chosen) > 1 and not used):
        raise InputError(
            f"Which factor of two levels is to be compared? The sheet has {name_some(sheet.columns, 20)}. "
            "Name it with --reference factor=level, or name the samples with --columns."
        )
    # Without a better sign, the factor of interest comes last in a formula, as in DESeq2.
    factor = chosen[-1]
    if factor in reference:
        baseline = find_level(factor, sheet[factor].unique().tolist(), reference[factor])
    else:
        baseline = levels.with_control_first(sheet[factor], notes).cat.categories[0]
    notes.append(f"The sheet's {factor!r} is compared; see --reference.")
    doubts = [
        f"The formula does not say whether {rival!r} or {factor!r} is to be compared, so the last was taken, and "
        f"{rival!r} only adjusted for. Say which, as with --reference "
        + shlex.quote(f"{rival}={sheet[rival].iloc[0]}")
        + "."
        for rival in chosen[:-1]
    ]
    record.check("factor", doubts[:1], "One factor of the sheet is plainly the one to compare.")
    is_reference = (sheet[factor] == baseline).to_numpy()
    return list(sheet.index[is_reference]), list(sheet.index[~is_reference])


def side_names(table: "ChipTable") -> tuple[str, str]:
    return "+".join(table.reference), "+".join(table.other)


def have_both_dyes(table: "ChipTable") -> bool:
    dyes = "cy3|532|green", "cy5|635|red"
    named = [" ".join(map(str, side)) for side in (table.reference, table.other)]
    return all(re.search(dye, names, re.IGNORECASE) for names in named for dye in dyes)


def with_layout(table: "ChipTable", asked: bool | None, notes: list[str]) -> "ChipTable":
    """The table with `are_peaks` settled."""
    if asked is not None or table.are_peaks is not None:
        return replace(table, are_peaks=table.are_peaks if asked is None else asked)
    if are_peaks := _look_like_peaks(table):
        notes.append("The rows are peaks, not a tiling, so none is background and none is merged; see --tiling.")
    return replace(table, are_peaks=are_peaks)


def _look_like_peaks(table: "ChipTable") -> bool:
    if table.intervals is None:
        first = table.rows.iloc[:200, 0].astype(str)
        return "peak" in str(table.rows.columns[0]).lower() or bool(first.str.contains("peak", case=False).all())
    placed = table.intervals.iloc[:200_000].dropna().sort_values(["chrom", "start"])
    start, end = (placed[name].to_numpy(np.int64) for name in ("start", "end"))
    same_chrom = np.diff(placed["chrom"].factorize()[0]) == 0
    if same_chrom.sum() < 10 or np.median(end - start) < _NARROWEST_PEAK:
        return False
    widths = end - start
    gaps = (start[1:] - end[:-1])[same_chrom]
    # Bins keep their lattice after the empty ones are dropped, and a track of uneven steps has next to no gaps.
    is_on_a_lattice = (
        np.gcd.reduce(np.diff(start)[same_chrom]) >= _SMALLEST_LATTICE and np.mean(widths == np.median(widths)) > 0.9
    )
    return bool(np.mean(gaps > np.median(widths)) > _APART and not is_on_a_lattice)
