"""Tables that a spreadsheet opens safely."""

from collections.abc import Callable
from itertools import repeat
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.blocks import spans
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.storage import PathLike, replacing
from gpuexpr.backend.threads import parallel_map
from gpuexpr.errors import check_switch
from gpuexpr.io.digits import printed_rows
from gpuexpr.table.aliases import Frame, Index, Series
from gpuexpr.table.frames import as_pandas

_CELLS_AT_ONCE = 250_000
#: From this many cells on, scores are not written with all their digits.
_MOST_IN_FULL = 1_000_000
_FORMULA = r"^\s*'*[=+\-@]."
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def write_table(frame: Frame, path: PathLike, *, index: bool = False, header: bool = True) -> None:
    """Write UTF-8 TSV with NA for missing values. The file is replaced only once it is complete.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers remove.
    """
    index, header = check_switch("index", index), check_switch("header", header)
    frame = as_pandas(frame)
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    names = list(frame.columns)
    if index:
        columns.insert(0, frame.index)
        names.insert(0, frame.index.name or "id")
    cells = [_cells(column) for column in columns]
    with replacing(path) as temporary, temporary.open("wb") as file:
        if header:
            file.write(_header(names))
        if any(map(_has_quotes, cells)):
            # Arrow's writer quotes all text or none, so rows with quotes are joined here.
            lines = pc.binary_join_element_wise(*(column.cast(pa.string()) for column in cells), "\t")
            file.writelines(f"{line}\n".encode() for line in lines.to_pylist())
        else:
            _write_plain(pa.table(cells, names=[str(j) for j in range(len(cells))]), file)


def _has_quotes(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) and pc.any(pc.match_substring(cells, '"')).as_py()


def write_scores(frame: Frame, path: PathLike) -> None:
    """`write_table` for floats under an index. A large table gets 9 digits, since all would take too long."""
    if frame.size < _MOST_IN_FULL:
        write_table(frame, path, index=True)
        return
    names = _cells(frame.index).cast(pa.string()).cast(pa.binary()).to_pylist()
    values = frame.to_numpy()

    def printed(span: slice) -> bytes:
        return b"".join(part for row in zip(names[span], printed_rows(values[span]), repeat(b"\n")) for part in row)

    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(_header([frame.index.name or "id", *frame.columns]))
        _write_blocks(printed, frame.shape, _CELLS_AT_ONCE // 4, file)


def _header(names: list[object]) -> bytes:
    return "\t".join(_as_text(pa.array(map(str, names), pa.string())).to_pylist()).encode() + b"\n"


def _write_blocks(
    printed: Callable[[slice], bytes | pa.Buffer], shape: tuple[int, int], cells: int, file: IO[bytes]
) -> None:
    """Printing numbers takes far longer than storing them, so blocks of rows are printed side by side."""
    blocks = spans(0, shape[0], cells // max(shape[1], 1))
    for wave in spans(0, len(blocks), 8 * thread_count()):
        file.writelines(parallel_map(printed, blocks[wave]))


def _write_plain(table: pa.Table, file: IO[bytes]) -> None:
    from pyarrow import csv

    plain = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none", batch_size=2048)

    def printed(span: slice) -> pa.Buffer:
        text = pa.BufferOutputStream()
        csv.write_csv(table[span], text, plain)
        return text.getvalue()

    _write_blocks(printed, table.shape, _CELLS_AT_ONCE, file)


def _cells(column: Series | Index) -> pa.Array:
    try:
        cells = pa.array(column, from_pandas=True)
    except pa.ArrowException:
        cells = pa.array(column.astype(str))
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pa.types.is_dictionary(cells.type):
        return _as_text(cells.dictionary.cast(pa.string())).take(cells.indices).fill_null("NA")
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells.cast(pa.string()).fill_null("NA") if cells.null_count else cells
    return _as_text(cells.cast(pa.string())).fill_null("NA")


def _as_text(cells: pa.Array) -> pa.Array:
    """On one line, with formulas disarmed, and quoted where there is a quote."""
    if not pc.any(pc.match_substring_regex(cells, _FORMULA + r'|["\t\n\r]')).as_py():
        return cells
    cells = pc.replace_substring_regex(cells, r"[\t\n\r]", " ")
    risky = pc.and_not(pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER))
    cells = pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring(cells, '"'), quoted, cells)
