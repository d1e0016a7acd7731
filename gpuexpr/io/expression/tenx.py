"""10x Genomics' folder: a sparse matrix, its features and its barcodes."""

import io
from pathlib import Path

import pandas as pd

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import host_space
from gpuexpr.errors import InputError
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.matrix_market import read_entries, read_sizes
from gpuexpr.io.expression.measured import are_whole
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text.delimited import all_lines
from gpuexpr.io.text.layout import SPACES, records
from gpuexpr.io.text.source import ReadOptions, read_start, read_text, unpacked
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Stated

TEN_X_COUNTS = Stated("counts", "10x matrices count molecules")
_MEMBERS = ("matrix.mtx", "features.tsv", "genes.tsv", "barcodes.tsv")
#: A larger matrix is parsed as it is unpacked. No editor has resaved it, and its text would outweigh its numbers.
_LARGEST_TEXT = 16 * 2**20
#: The most entries that a byte of the file can hold, and the memory that one takes while it is put in order.
_MOST_PER_BYTE, _BYTES_PER_ENTRY = 50, 28


def is_ten_x(file: Opened) -> bool:
    if file.kind == "folder":
        return any(file.path.glob("*matrix.mtx*"))
    return file.start.startswith(b"%%MatrixMarket")


def matrix_among(paths: list[Path]) -> Path | None:
    """The matrix, if these are the files of one 10x folder."""
    matrices = [path for path in paths if "matrix.mtx" in path.name]
    are_members = all(path.is_file() and any(stem in path.name for stem in _MEMBERS) for path in paths)
    return matrices[0] if are_members and len(matrices) == 1 else None


def read_ten_x(file: Opened) -> Matrix:
    if file.kind == "folder":
        folder, prefix = file.path, ""
    else:
        folder, prefix = file.path.parent, file.path.name.partition("matrix.mtx")[0]
    notes: list[str] = []
    sources: list[Path] = []

    def member(*stems: str) -> Path:
        found = [
            path
            for stem in stems
            for path in sorted(folder.iterdir())
            if stem in path.name and path.name.startswith(prefix)
        ]
        if len({path.name.removesuffix(".gz") for path in found}) != 1:
            raise InputError(f"{folder} is not a 10x folder: it should hold one {stems[0]}, and has {len(found)}.")
        sources.append(found[0])
        return found[0]

    def lines_of(path: Path) -> list[str]:
        return [line for line in all_lines(read_text(path, file.options, notes)) if line.strip()]

    matrix = member("matrix.mtx")
    features = _features(lines_of(member("features.tsv", "genes.tsv")))
    barcodes = [row.cells[0] for row in records(lines_of(member("barcodes.tsv")), "\t") if row.filled]
    try:
        values = _read_entries(matrix, (len(features), len(barcodes)), file.options, notes)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"The matrix in {folder} cannot be read: {str(error).rstrip('.')}.") from None
    facts = pd.DataFrame(features).iloc[:, 1:3].rename(columns={1: "symbol", 2: "feature_type"})
    # Other tools write normalised values in the same layout.
    stated = TEN_X_COUNTS if are_whole(values.data if hasattr(values, "tocsc") else values) else None
    names = text_index([cells[0] for cells in features])
    return Matrix(
        values,
        names,
        text_index(barcodes),
        row_facts=facts,
        samples_in="columns",
        notes=notes,
        stated=stated,
        sources=sources,
    )


def _features(lines: list[str]) -> list[list[str]]:
    """Identifier, symbol and type. A spreadsheet or R may have saved them again, with another separator."""
    marks = (mark for mark in (",", ";", SPACES) if all(mark in line.strip() for line in lines))
    separator = "\t" if any("\t" in line for line in lines) else next(marks, "\t")
    rows = [row.cells for row in records(lines, separator) if row.filled]
    return [[*cells[:2], " ".join(cells[2:])][: len(cells)] for cells in rows] if separator == SPACES else rows


def _read_entries(path: Path, shape: tuple[int, int], options: ReadOptions, notes: list[str]) -> Data:
    size = path.stat().st_size
    text = read_text(path, options, notes) if size <= _LARGEST_TEXT else None
    n_rows, n_columns, declared = read_sizes(text or read_start(path, options))
    most_entries = _MOST_PER_BYTE * size if text is None else len(text)
    if (n_rows, n_columns) != shape:
        raise ValueError(
            f"it is {n_rows:,} x {n_columns:,} with {declared:,} entries, for {shape[0]:,} features "
            f"and {shape[1]:,} barcodes"
        )
    if declared > most_entries:
        raise ValueError(f"it is too short for the {declared:,} entries that it declares; download it again")
    remedy = "Give Cell Ranger's .h5 file instead, or an .h5ad, which are streamed."
    require_memory(_BYTES_PER_ENTRY * declared, host_space(), f"The {declared:,} entries of {path}", remedy)
    if text is None:
        with unpacked(path) as (_, content):
            values = read_entries(content, path.name, notes)
    else:
        values = read_entries(io.BytesIO(text), path.name, notes)
    return values.tocsc() if hasattr(values, "tocsc") else values
