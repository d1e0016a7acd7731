"""Expression formats: GEO series matrix, GCT, 10x, AnnData, .npy and Zarr."""

import io
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuexpr.backend.result import Frame
from gpuexpr.backend.settings import host_memory
from gpuexpr.errors import InputError, missing_extra, name_some
from gpuexpr.io.delimited import all_lines, from_text, head_lines
from gpuexpr.io.layout import SPACES, find_separator, records, triangle_rows
from gpuexpr.io.matrix import Matrix, from_grid, text_index
from gpuexpr.io.samples import CLS_START
from gpuexpr.io.source import ReadOptions, file_kind, read_text
from gpuexpr.io.tables import read_grid
from gpuexpr.io.tracks import starts_like_bed

_GEO_BEGIN = b"!series_matrix_table_begin"
_REPLICATE = r"(?i)[\s,_-]*\(?(biol\w*|tech\w*)?[\s_.-]*(rep\w*?)?[\s_.#-]*\d+\)?$"
_COUNTER_TOTALS = ("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique")


def read_matrix(path: Path, options: ReadOptions) -> Matrix:
    """Any supported matrix, recognised by its content."""
    kind = file_kind(path)
    if kind == "folder":
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        return _zarr(path) if is_zarr else _ten_x(path, options)
    if kind == "bigwig":
        raise InputError(f"{path} is a bigWig track, not a matrix; gpuexpr compare reads a pair of them.")
    if kind in ("npy", "h5ad"):
        return _npy(path) if kind == "npy" else _h5ad(path)
    if kind != "text":
        return _genes_only(from_grid(read_grid(path, options), options))
    notes: list[str] = []
    data = read_text(path, options, notes)
    if data.startswith(b"%%MatrixMarket"):
        return _ten_x(path.parent, options, prefix=path.name.partition("matrix.mtx")[0])
    if re.match(rb'\s*"?#1\.[23]\b', data):
        return _gct(data, str(path), options, notes)
    if re.match(rb'\s*"?!(Series|Sample|series)_', data) and _GEO_BEGIN in data:
        return _geo(data, str(path), options, notes)
    if data.startswith((b"ATF", b"track ")) or re.match(rb"[^\n]*\n?IMAGE_ID\s", data):
        raise InputError(f"{path} is a two-colour scan or a track, not an expression table; use gpuexpr compare.")
    if CLS_START.match(data):
        raise InputError(f"{path} is a CLS file of classes, not a matrix; give it to --samples.")
    try:
        grid = from_text(data, str(path), options, notes)
        matrix = from_grid(grid, options)
    except InputError:
        if len(triangle_rows(list(records(head_lines(data)[:12], SPACES))) or ()) > 4:
            raise InputError(
                f"{path} is a triangle of distances; give it to mds or cluster with --metric precomputed."
            ) from None
        raise
    if starts_like_bed(grid):
        raise InputError(f"{path} is a track of intervals, not an expression table; use gpuexpr compare.")
    return _genes_only(matrix)


def _genes_only(matrix: Matrix) -> Matrix:
    """Without HTSeq's totals, and rows that have neither a name nor a value."""
    if matrix.row_names is None:
        return matrix
    dropped, unnamed = matrix.row_names.isin(_COUNTER_TOTALS), matrix.row_names == ""
    dropped[unnamed] = np.isnan(matrix.values[unnamed]).all(axis=1)
    if not dropped.any():
        return matrix
    matrix.notes.append(f"Left out rows that are totals or empty: {name_some(matrix.row_names[dropped])}.")
    facts = None if matrix.row_facts is None else matrix.row_facts[~dropped].reset_index(drop=True)
    return replace(matrix, values=matrix.values[~dropped], row_names=matrix.row_names[~dropped], row_facts=facts)


def _geo(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Matrix:
    begin, end = data.index(_GEO_BEGIN), data.rfind(b"!series_matrix_table_end")
    if end < 0:
        raise InputError(f"{source} is cut short: it has no !series_matrix_table_end. Download it again.")
    if len(data[begin:end].strip(b'\n\t," ').split(b"\n", 3)) < 3:
        raise InputError(
            f"{source} has a header but no rows of data. GEO keeps the values of sequencing series in "
            "supplementary files: download the counts from the series' page."
        )
    options = replace(options, header=True)
    grid = from_text(
        data[: data.rfind(b"\n", 0, end) + 1], source, options, notes, skip=data.count(b"\n", 0, begin) + 1
    )
    matrix = from_grid(grid, options, descriptive=1)
    lines = [line for line in all_lines(data[:begin]) if line.lstrip('"').startswith("!Sample_")]
    facts = _geo_samples([record.cells for record in records(lines, grid.separator)], len(matrix.column_names), notes)
    return replace(matrix, column_facts=facts, samples_in="columns")


def _geo_samples(rows: list[list[str]], count: int, notes: list[str]) -> Frame:
    """Characteristics are ``key: value`` cells, and one line may mix keys."""
    facts: dict[str, list[str | None]] = {}
    for label, *cells in rows:
        for sample, cell in enumerate(cells[:count]):
            if label.startswith("!Sample_characteristics") and cell:
                key, colon, value = cell.partition(":")
                key = re.sub(r"\W+", "_", key.strip()) if colon else "characteristics"
                facts.setdefault(key, [None] * count)[sample] = value.strip() if colon else cell
            elif label in ("!Sample_title", "!Sample_source_name_ch1"):
                facts.setdefault(label.split("_")[1], [None] * count)[sample] = cell
    sheet = pd.DataFrame(facts, dtype=object)
    grouping = any(1 < sheet[name].nunique() < count for name in sheet if name not in ("title", "source"))
    if not grouping and "title" in sheet and "group" not in sheet:
        groups = sheet["title"].str.replace(_REPLICATE, "", regex=True)
        if 1 < groups.nunique() <= count / 2:
            sheet.insert(0, "group", groups)
            notes.append(
                "The characteristics do not tell the samples apart; 'group' is their titles less the replicate."
            )
    return sheet


def _gct(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Matrix:
    top = list(islice(((i, line) for i, line in enumerate(all_lines(data), 1) if line.strip('\t,; "')), 3))
    sizes = [int(size) for size in re.findall(r"\d+", top[1][1])] if len(top) == 3 else []
    if len(sizes) != (4 if "1.3" in top[0][1] else 2):
        raise InputError(f"{source} begins like a GCT file, but its second line does not give the table's size.")
    n_rows, n_columns, row_facts, column_facts = (*sizes, 1, 0)[:4]
    header_line, separator = top[2][0], find_separator([top[2][1]])
    lines = data.split(b"\n", header_line + column_facts)
    described = [record.cells for record in records(map(bytes.decode, lines[header_line:-1]), separator)]
    # The annotation rows are blanked, not removed, so that line numbers in messages stay true.
    body = b"\n" * (header_line + column_facts - 1) + lines[header_line - 1] + b"\n" + lines[-1]
    grid = from_text(body, source, replace(options, header=True), notes)
    if (grid.n_rows, len(grid.columns)) != (n_rows, 1 + row_facts + n_columns):
        raise InputError(
            f"{source}, line {top[1][0]} declares {n_rows:,} rows and {n_columns:,} samples, but the table has "
            f"{grid.n_rows:,} and {len(grid.columns) - 1 - row_facts:,}."
        )
    if any(len(cells) < len(grid.columns) for cells in described):
        raise InputError(f"{source} has a row of sample annotations that is shorter than its header.")
    facts = {cells[0]: cells[1 + row_facts : len(grid.columns)] for cells in described}
    matrix = from_grid(grid, options, descriptive=1 + row_facts)
    return replace(matrix, column_facts=pd.DataFrame(facts, dtype=object) if facts else None, samples_in="columns")


def _ten_x(folder: Path, options: ReadOptions, prefix: str = "") -> Matrix:
    from scipy.io import mminfo, mmread

    def member(*stems: str) -> bytes:
        found = [
            path
            for stem in stems
            for path in sorted(folder.iterdir())
            if stem in path.name and path.name.startswith(prefix)
        ]
        if len({path.name.removesuffix(".gz") for path in found}) != 1:
            raise InputError(f"{folder} is not a 10x folder: it should hold one {stems[0]}, and has {len(found)}.")
        return read_text(found[0], options, notes)

    notes: list[str] = []
    entries = member("matrix.mtx")
    features = [
        record.cells for record in records(all_lines(member("features.tsv", "genes.tsv")), "\t") if record.filled
    ]
    barcodes = [record.cells[0] for record in records(all_lines(member("barcodes.tsv")), "\t") if record.filled]
    try:
        n_rows, n_columns, declared = mminfo(io.BytesIO(entries))[:3]
        if (n_rows, n_columns) != (len(features), len(barcodes)) or declared > len(entries):
            raise ValueError(
                f"it is {n_rows:,} x {n_columns:,} with {declared:,} entries, for {len(features):,} features "
                f"and {len(barcodes):,} barcodes"
            )
        values = mmread(io.BytesIO(entries))
    except (ValueError, OverflowError) as error:
        raise InputError(f"The matrix in {folder} cannot be read: {error}.") from None
    facts = pd.DataFrame(features).iloc[:, 1:3].rename(columns={1: "symbol", 2: "feature_type"})
    values = values.tocsc() if hasattr(values, "tocsc") else values
    return Matrix(
        values, text_index([cells[0] for cells in features]), text_index(barcodes), facts, None, "columns", notes
    )


def _checked_array(array: Any, path: Path) -> Matrix:
    if len(array.shape) != 2 or array.dtype.kind not in "fiub" or 0 in array.shape:
        raise InputError(f"{path} holds {array.dtype} values of shape {array.shape}; a matrix of numbers is needed.")
    return Matrix(array)


def _npy(path: Path) -> Matrix:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a readable array of numbers: {error}") from None
    return _checked_array(array[:, None] if array.ndim == 1 else array, path)


def _zarr(path: Path) -> Matrix:
    try:
        import zarr
    except ImportError:
        raise missing_extra("Reading Zarr", "zarr") from None
    try:
        return _checked_array(zarr.open_array(str(path), mode="r"), path)
    except InputError:
        raise
    except (ValueError, OSError, KeyError) as error:
        raise InputError(f"{path} is not a Zarr array ({error}); for a group, give the array's own folder.") from None


def _h5ad(path: Path) -> Matrix:
    try:
        import anndata
    except ImportError:
        raise missing_extra("Reading .h5ad", "anndata") from None
    try:
        adata = anndata.read_h5ad(path, backed="r")
        values = adata.X
    except Exception as error:
        raise InputError(f"{path} is HDF5, but not a readable AnnData with an X: {error}") from None
    if 8 * adata.n_obs * adata.n_vars < host_memory() // 8:
        values = values[:]
    facts = [frame.reset_index(drop=True) if frame.shape[1] else None for frame in (adata.obs, adata.var)]
    return Matrix(values, text_index(adata.obs_names), text_index(adata.var_names), facts[0], facts[1], "rows")
