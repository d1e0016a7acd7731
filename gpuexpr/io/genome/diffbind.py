"""DiffBind's sample sheet, which names the files of a whole experiment."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.opened import Opened, key_of
from gpuexpr.io.genome.channels import ChipChannels, numbered_rows
from gpuexpr.io.genome.columns import has_featurecounts_columns, position_columns
from gpuexpr.io.genome.opened import ChipFile
from gpuexpr.io.genome.positions import table_intervals
from gpuexpr.io.genome.tracks import INTERVAL
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.matching import SampleSheet

_NAMES = ("sampleid", "sample", "samplename", "id")
_PATHS = ("bamreads", "bamcontrol", "peaks", "spikein", "counts")
_TELLING = (("bamreads",), *(("sampleid", key) for key in _PATHS))
_SETTINGS = ("controlid", "peakcaller", "peakformat", "scorecol", "lowerbetter", "filter")
_FILE_ENDS = r"(?i).*\.(bam|bai|bed|bw|bigwig|\w*peak|fastq|fq|xls|tsv|txt)(\.gz)?"
_NO_FILE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-", ".")


@dataclass(frozen=True)
class Experiment:
    """The files, by sample; `controls` are by their own names. A sheet gives `reads` or `counts`."""

    sheet: SampleSheet
    reads: dict[str, Path]
    counts: dict[str, Path]
    peaks: dict[str, Path]
    spike_ins: dict[str, Path]
    controls: dict[str, Path]
    control_of: dict[str, str]

    @property
    def files(self) -> list[Path]:
        groups = self.reads, self.counts, self.controls, self.peaks, self.spike_ins
        return list(dict.fromkeys(path for group in groups for path in group.values()))


def is_diffbind_sheet(path: Path, options: ReadOptions) -> bool:
    """nf-core's sheets are refused here, since they name no file that can be counted."""
    file = Opened(path, options)
    try:
        if file.kind not in ("text", "workbook") or not file.top:
            return False
    except InputError:
        return False
    if any(file.has_columns(*keys) for keys in _TELLING):
        return True
    if file.has_columns("fastq1"):
        raise InputError(
            f"{path} is a sheet of FASTQ files. Give the pipeline's table of counts in consensus peaks, or its BAM "
            "files, and this sheet to --samples."
        )
    return False


def lists_files(table: pd.DataFrame) -> bool:
    """`is_diffbind_sheet` for a table in memory."""
    own = {key_of(str(title)) for title in (*table, table.index.name)}
    return any(map(own.issuperset, _TELLING))


def read_experiment(
    sheet: SampleSheet, folder: Path, notes: list[str], *, has_rows: bool, has_spike_ins: bool
) -> Experiment:
    """The sheet's peaks and counts give way if the user `has_rows`, and its spike-ins likewise."""
    path, titles = sheet.source, _titles(sheet)
    name_column = next((titles[key] for key in _NAMES if key in titles), None)
    if name_column is None:
        raise InputError(f"{path} looks like a DiffBind sheet, but has no column SampleID to name the samples.")
    names = sheet.text[name_column].tolist()
    if "" in names or len(set(names)) < len(names):
        fault = "an empty cell" if "" in names else f"{max(names, key=names.count)!r} twice"
        raise InputError(f"In {path}, {name_column} has {fault}. Give each sample one row and a name of its own.")
    cells = {
        key: {name: cell for name, cell in zip(names, sheet.text[title], strict=True) if cell.lower() not in _NO_FILE}
        for key, title in titles.items()
    }
    used = {key: cells.get(key, {}) for key in _PATHS}
    if used["counts"] and not (has_rows and used["bamreads"]):
        if passed := [titles[key] for key in ("bamreads", "bamcontrol", "peaks") if used[key]]:
            notes.append(f"The sheet's counts were read, so its {name_some(passed)} were not.")
        used |= {"bamreads": {}, "bamcontrol": {}, "peaks": {}}
    else:
        used["counts"] = {}
    used |= ({"peaks": {}} if has_rows else {}) | ({"spikein": {}} if has_spike_ins else {})
    if not used["counts"] and not used["bamreads"]:
        raise InputError(f"{path} is a DiffBind sheet with no reads to count. Give it a column bamReads, or Counts.")
    files = _located(used, path, folder, notes)
    for key in ("bamreads", "counts", "spikein"):
        _check_one_each(files[key], names, f"In {path}, {titles.get(key)}")
    controls, control_of = _controls(files["bamreads"], files["bamcontrol"], cells.get("controlid", {}), notes)
    described = _described(sheet, titles, name_column)
    return Experiment(
        described, files["bamreads"], files["counts"], files["peaks"], files["spikein"], controls, control_of
    )


def _titles(sheet: SampleSheet) -> dict[str, str]:
    titles: dict[str, str] = {}
    for title in sheet.text:
        if titles.setdefault(key_of(title), title) != title:
            raise InputError(f"{sheet.source} has both {titles[key_of(title)]!r} and {title!r}; remove one.")
    return titles


def _located(
    columns: dict[str, dict[str, str]], sheet: str, folder: Path, notes: list[str]
) -> dict[str, dict[str, Path]]:
    """Paths start from the sheet's folder. One file has one path, however it is written."""
    written = {
        cell: Path(cell.replace("\\", "/")).expanduser() for cells in columns.values() for cell in cells.values()
    }
    paths = {cell: folder / path for cell, path in written.items()}
    relative = [cell for cell, path in written.items() if not path.is_absolute()]
    # DiffBind itself starts from the working folder.
    if relative and all(os.path.exists(written[cell]) and not os.path.exists(paths[cell]) for cell in relative):
        notes.append(f"The files of {Path(sheet).name} are not beside it, and were found from the working folder.")
        paths = written
    if missing := [cell for cell, path in paths.items() if not os.path.isfile(path)]:
        raise InputError(
            f"The sheet {sheet} names files that do not exist: {', '.join(missing)}. Its paths start from "
            f"{folder.absolute()}."
        )
    first: dict[Path, Path] = {}
    paths = {cell: first.setdefault(path.resolve(), path) for cell, path in paths.items()}
    return {key: {name: paths[cell] for name, cell in cells.items()} for key, cells in columns.items()}


def _check_one_each(files: dict[str, Path], names: list[str], place: str) -> None:
    if files and (absent := [name for name in names if name not in files]):
        raise InputError(f"{place} has no file for sample {name_some(absent)}.")
    owners: dict[Path, str] = {}
    for name, path in files.items():
        if owners.setdefault(path, name) != name:
            raise InputError(f"{place} gives {path} to both {owners[path]!r} and {name!r}; each needs its own file.")


def _controls(
    reads: dict[str, Path], files: dict[str, Path], ids: dict[str, str], notes: list[str]
) -> tuple[dict[str, Path], dict[str, str]]:
    """Each file is one control. It is named by its ControlID, unless that names another file too."""
    files = {name: reads[ids[name]] for name in reads if ids.get(name) in reads} | files
    if own := [name for name, path in files.items() if path == reads[name]]:
        notes.append(f"Sample {name_some(own)} is given as its own control, and so was taken to have none.")
    files = {name: files[name] for name in reads if name in files and name not in own}
    claims = {*reads.items(), *((ids.get(name, ""), path) for name, path in files.items())}
    claims |= {(path.stem, path) for path in files.values()}
    names: dict[Path, str] = {}
    for sample, path in files.items():
        choices = (name for name in (ids.get(sample), path.stem) if name)
        free = (name for name in choices if all(other == path for claimed, other in claims if claimed == name))
        names.setdefault(path, next(free, str(path)))
    return {name: path for path, name in names.items()}, {sample: names[path] for sample, path in files.items()}


def _described(sheet: SampleSheet, titles: dict[str, str], name_column: str) -> SampleSheet:
    """The names, and the columns that say something of the samples."""
    kept = [
        title
        for key, title in titles.items()
        if key not in (*_PATHS, *_SETTINGS)
        and title not in (name_column, sheet.row_numbers)
        and sheet.typed[title].notna().any()
        and not sheet.text[title].str.fullmatch(_FILE_ENDS).any()
    ]
    typed = sheet.typed[[name_column, *kept]].assign(**{name_column: sheet.text[name_column]})
    return SampleSheet(sheet.source, sheet.text[[name_column, *kept]], typed, name_column, sheet.notes)


def read_count_files(
    files: dict[str, Path], one_based: bool | None, options: ReadOptions, notes: list[str]
) -> ChipChannels:
    """A file for each sample, with the same rows in any order."""
    read = {name: _count_file(path, name, one_based, options, notes) for name, path in files.items()}
    first_name, first = next(iter(read.items()))
    keys, values = pd.MultiIndex.from_frame(first.rows.astype(str)), {}
    for name, own in read.items():
        values[name] = own.values[name]
        own_keys = pd.MultiIndex.from_frame(own.rows.astype(str))
        if own_keys.equals(keys):
            continue
        is_alike = own.rows.shape == first.rows.shape and own_keys.is_unique and keys.is_unique
        if not is_alike or ((order := own_keys.get_indexer(keys)) < 0).any():
            raise InputError(
                f"{files[first_name]} ({len(keys):,} rows) and {files[name]} ({len(own_keys):,}) do not list the same "
                "regions. Count every sample in one set of peaks."
            )
        values[name] = values[name][order]
    return replace(first, values=values)


def _count_file(path: Path, name: str, one_based: bool | None, options: ReadOptions, notes: list[str]) -> ChipChannels:
    """The counts stand last: alone, after a name, after a position, or after featureCounts' columns."""
    grid = ChipFile(path, options, notes).table
    last = len(grid.columns) - 1
    if last not in (0, 1, 3) and not (last == 6 and has_featurecounts_columns(grid.names)):
        raise InputError(
            f"{path} has {last + 1} columns. A file of Counts has the counts alone, or after a name, or after the "
            "chromosome, start and end."
        )
    if last < 6:
        grid.names = [*{0: [], 1: ["id"], 3: INTERVAL}[last], name]
    counts = grid.numeric([last], required=True)[last]
    rows = pd.DataFrame({grid.names[j]: grid.cells(j) for j in range(last)}) if last else numbered_rows(grid.n_rows)
    # HTSeq ends with its totals of unassigned reads.
    kept = ~rows.iloc[:, 0].astype(str).str.startswith("__").to_numpy()
    intervals = table_intervals(grid, position_columns(grid.names, [last]), one_based)
    return ChipChannels(
        values={name: counts[kept]},
        rows=rows[kept].reset_index(drop=True),
        intervals=None if intervals is None else intervals[kept].reset_index(drop=True),
    )
