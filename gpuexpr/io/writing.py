"""Tables that a spreadsheet opens safely."""

from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.blocks import spans
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.storage import PathLike, replacing
from gpuexpr.backend.threads import parallel_map
from gpuexpr.errors import check_switch
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.result import Frame

_CELLS_AT_ONCE = 250_000
_FORMULA = r"^\s*'*[=+\-@]."
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def write_table(frame: Frame, path: PathLike, *, index: bool = False, header: bool = True) -> None:
    """Write UTF-8 TSV with NA for missing values. The file is replaced only once it is complete.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers remove.
    """
    index, header = check_switch("index", index), check_switch("header", header)
    frame = as_pandas(frame)
    columns = [frame.index] * index + [frame.iloc[:, j] for j in range(frame.shape[1])]
    names = [frame.index.name or "id"] * index + list(frame.columns)
    cells = [_cells(column) for column in columns]
    with replacing(path) as temporary, temporary.open("wb") as file:
        if header:
            file.write("\t".join(_as_text(pa.array(map(str, names), pa.string())).to_pylist()).encode() + b"\n")
        if any(pa.types.is_string(c.type) and pc.any(pc.match_substring(c, '"')).as_py() for c in cells):
            # Arrow's writer quotes all text or none, so rows with quotes are joined here.
            lines = pc.binary_join_element_wise(*(c.cast(pa.string()) for c in cells), "\t")
            file.writelines(f"{line}\n".encode() for line in lines.to_pylist())
        else:
            _write_plain(pa.table(cells, names=[str(j) for j in range(len(cells))]), file)


def _write_plain(table: Any, file: IO[bytes]) -> None:
    """Printing numbers takes far longer than storing them, so blocks of rows are printed side by side."""
    from pyarrow import csv

    plain = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none", batch_size=2048)

    def printed(span: slice) -> Any:
        csv.write_csv(table[span], text := pa.BufferOutputStream(), plain)
        return text.getvalue()

    blocks = spans(0, table.num_rows, _CELLS_AT_ONCE // max(table.num_columns, 1))
    for wave in spans(0, len(blocks), 2 * thread_count()):
        file.writelines(parallel_map(printed, blocks[wave]))


def _cells(column: Any) -> Any:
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


def _as_text(cells: Any) -> Any:
    if not pc.any(pc.match_substring_regex(cells, _FORMULA + r'|["\t\n\r]')).as_py():
        return cells
    cells = pc.replace_substring_regex(cells, r"[\t\n\r]", " ")
    risky = pc.and_not(pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER))
    cells = pc.if_else(risky, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring(cells, '"'), quoted, cells)
