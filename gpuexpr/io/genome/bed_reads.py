"""Reads and fragments as text: BED, BEDPE, tagAlign and 10x's fragments. They are streamed, whatever their size."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, first_line
from gpuexpr.io.text.numbers import looks_numeric
from gpuexpr.io.text.source import ReadOptions, file_kind, read_start, unpacked

_PREAMBLE = re.compile(
    r"#|track\b|browser\b|\s*$|(?i:\W?(chr|chrom|seqnames)\W+(chrom)?start\W+(chrom)?end\W*$|\W?chr(om)?1\W+start1\b)"
)
_BARCODE, _SEQUENCE = re.compile(r"(.*[_#:])?[ACGTN]{8,}([-_+.]\w+)*"), re.compile(r"[ACGTN]+")
_NAME, _SUPPORT, _STRAND, _COLOUR = 3, 4, 5, 8
#: Mates further apart than this are no fragment: the usual limit for aligning ATAC's pairs.
_FURTHEST_MATES = 2000
#: A sequencer's reads are within these lengths, and even after trimming this share is within 5 bases of the commonest.
_SHORTEST_READ, _LONGEST_READ, _FULL_LENGTH = 20, 305, 0.3
#: Most fragments are shorter than this. One caller's peaks never overlap, and at least this share of fragments do.
_LONGEST_FRAGMENT, _OVERLAPPING = 1000, 0.2
#: Somewhere they lie this deep, which the joined peaks of a few replicates do not.
_PILE = 8
#: Fewer lines tell nothing by their shape. No list of peaks takes more bytes.
_FEWEST_LINES, _LARGEST_PEAK_FILE = 100, 2**25
#: Windows start on multiples of a step at least this long.
_SMALLEST_STEP = 10
_BLOCK = 2**22
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")


class BedLayout(NamedTuple):
    #: ``reads``, with a strand; ``fragments``; BEDPE's ``pairs``; or ``cells``, with a barcode and a number of reads.
    kind: str
    #: ``format`` if only reads are written so, ``shape`` if the intervals lie as reads do, and else ``none``.
    evidence: str
    separator: str
    width: int
    lines_above: int


class BedBlock(NamedTuple):
    """`codes` point into `contigs`. `directions` are as in `alignments.Batch`."""

    contigs: list[str]
    codes: Host
    starts: Host
    ends: Host
    directions: Host
    copies: Host
    are_second_mates: Host
    #: Lines of BEDPE that were left out, since their mates make no fragment.
    n_discordant: int


def bed_layout(path: Path) -> BedLayout | None:
    """How to read the file's lines as reads or fragments. None if they cannot be, or are plainly peaks or a track."""
    try:
        lines = read_start(path, ReadOptions()).decode().split("\n") if file_kind(path) == "text" else []
    except InputError:
        return None
    above = len(list(takewhile(_PREAMBLE.match, lines)))
    # The last line may have been cut.
    lines = [line for line in lines[above:-1] or lines[above:] if line]
    if not lines:
        return None
    # A colour's commas separate nothing.
    separator = next((mark for mark in "\t,; " if mark in re.sub(r" \W?\d+,\d+,\d+", "", lines[0])), "\t")
    rows = [[cell.strip('" ') for cell in line.split(separator)] for line in lines]
    width = len(rows[0])
    if width >= 6 and 2 * sum(map(_is_a_pair, rows)) > len(rows):
        return BedLayout("pairs", "format", separator, width, above)
    placed = [row for row in rows if len(row) == width >= 3 and re.fullmatch(r"\d{1,12} \d{1,12}", " ".join(row[1:3]))]
    # A colour shows that the further columns are BED's own, and no scores of peaks or counts of samples.
    is_coloured = width > _COLOUR and re.fullmatch(r"\d+,\d+,\d+", rows[0][_COLOUR])
    if (width > 6 and not is_coloured) or 2 * len(placed) <= len(rows) or placed[0] is not rows[0]:
        return None
    found = _kind(pd.DataFrame(placed).astype({1: np.int64, 2: np.int64}), path.stat().st_size)
    return None if found is None else BedLayout(*found, separator, width, above)


def _is_a_pair(row: list[str]) -> bool:
    """Of two reads that lie close on one contig. The two ends of a loop or of a deletion do not."""
    places = row[1:3] + row[4:6]
    if len(places) < 4 or row[0] != row[3] or not all(re.fullmatch(r"\d{1,12}", place) for place in places):
        return False
    start, end, mate_start, mate_end = map(int, places)
    are_reads = 0 < end - start <= _LONGEST_READ and 0 < mate_end - mate_start <= _LONGEST_READ
    return are_reads and max(end, mate_end) - min(start, mate_start) <= _FURTHEST_MATES


def _kind(head: pd.DataFrame, size: int) -> tuple[str, str] | None:
    width, lengths = head.shape[1], head[2] - head[1]
    names = head[_NAME] if width > _NAME else pd.Series(["."])
    strands = set(head[_STRAND]) if width > _STRAND else set()
    if names.str.contains("peak", case=False).all() or not strands <= {"+", "-", ".", "*"}:
        return None
    has_barcodes = width > _SUPPORT and all(map(_BARCODE.fullmatch, names))
    are_sequences = all(map(_SEQUENCE.fullmatch, names))
    if has_barcodes and not (strands and are_sequences and (names.str.len() >= lengths - 5).mean() > 0.5):
        return "cells", "format"
    if lengths.median() > _LONGEST_FRAGMENT or (width == 4 and looks_numeric(names[0])):
        return None
    usual = lengths.mode()[0]
    is_read_long = _SHORTEST_READ <= usual <= _LONGEST_READ and ((lengths - usual).abs() <= 5).mean() >= _FULL_LENGTH
    are_mates = names.str.endswith(("/1", "/2")).all()
    if strands and strands <= {"+", "-"} and (are_mates or (is_read_long and are_sequences)):
        return "reads", "format"
    can_tell = len(head) >= _FEWEST_LINES and np.gcd.reduce(np.diff(head[1])) < _SMALLEST_STEP
    if strands == {"+", "-"} and is_read_long:
        return "reads", "shape" if can_tell else "none"
    ordered = head.drop_duplicates([0, 1, 2]).sort_values([0, 1])
    overlapping, piled = ((ordered[1] < ordered.groupby(0)[2].shift(back)).mean() for back in (1, _PILE))
    are_many = size > _LARGEST_PEAK_FILE
    if len(head) >= _FEWEST_LINES and not are_many and overlapping == 0 and _is_sorted(head):
        return None
    could_be_counts = width == 5 and looks_numeric(names[0])
    is_telling = can_tell and not could_be_counts and (are_many or (overlapping >= _OVERLAPPING and piled > 0))
    return "fragments", "shape" if is_telling else "none"


def _is_sorted(head: pd.DataFrame) -> bool:
    return bool((head[1] < head.groupby(0)[1].shift()).sum() == 0)


def bed_blocks(path: Path, layout: BedLayout) -> Iterator[BedBlock]:
    names = [str(j) for j in range(layout.width)]
    types = {"0": pa.dictionary(pa.int32(), pa.string()), "1": pa.int64(), "2": pa.int64()}
    if layout.kind == "cells":
        types[str(_SUPPORT)] = pa.int64()
    elif layout.kind == "reads":
        types |= {str(_NAME): pa.string(), str(_STRAND): pa.string()}
    elif layout.kind == "pairs":
        types |= {"3": pa.string(), "4": pa.int64(), "5": pa.int64()}
    reading = csv.ReadOptions(column_names=names, skip_rows=layout.lines_above, block_size=_BLOCK, use_threads=False)
    converting = csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[])
    parsing = csv.ParseOptions(
        delimiter=layout.separator, invalid_row_handler=lambda row: "error" if row.text.strip() else "skip"
    )
    with unpacked(path) as (_, file):
        try:
            for batch in csv.open_csv(file, reading, parsing, converting):
                yield _block(batch, path, layout.kind)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{path} starts as a BED file of reads or fragments, but a line does not fit ({first_line(error)}). "
                "It may be cut short, or made of several files."
            ) from None


def _block(batch: pa.RecordBatch, path: Path, kind: str) -> BedBlock:
    n_lines = len(batch)
    if kind == "pairs":
        batch = _as_fragments(batch)
    contigs, codes = batch["0"].dictionary.to_pylist(), batch["0"].indices.to_numpy()
    if totals := list(filter(_TOTAL.fullmatch, contigs)):
        raise InputError(f"{path} has a line {totals[0]!r}, which is no read or fragment. Remove it.")
    starts, ends = batch["1"].to_numpy(), batch["2"].to_numpy()
    directions, copies = np.zeros(len(codes), np.int8), np.ones(len(codes), np.int64)
    second = np.zeros(len(codes), bool)
    faults = {"is no interval": (starts < 0) | (ends < starts)}
    if kind == "cells":
        copies = batch[str(_SUPPORT)].to_numpy()
        faults["has no read"] = copies < 1
    elif kind == "reads":
        forward, reverse = (pc.equal(batch[str(_STRAND)], sign).to_numpy(zero_copy_only=False) for sign in "+-")
        directions = forward.astype(np.int8) - reverse
        faults["has no strand"] = directions == 0
        second = pc.ends_with(batch[str(_NAME)], "/2").to_numpy(zero_copy_only=False)
    for fault, rows in faults.items():
        if rows.any():
            row = int(np.argmax(rows))
            raise InputError(f"In {path}, the line of {contigs[codes[row]]}:{starts[row]}-{ends[row]} {fault}.")
    return BedBlock(contigs, codes, starts, ends, directions, copies, second, n_lines - len(batch))


def _as_fragments(pairs: pa.RecordBatch) -> pa.RecordBatch:
    """From the first base of two mates to the last. A mate that was not aligned starts at -1."""
    contigs = pairs["0"].dictionary_decode()
    starts, ends = np.minimum(pairs["1"], pairs["4"]), np.maximum(pairs["2"], pairs["5"])
    kept = np.asarray(pc.equal(contigs, pairs["3"])) & (starts >= 0) & (ends - starts <= _FURTHEST_MATES)
    return pa.record_batch({"0": contigs.filter(kept).dictionary_encode(), "1": starts[kept], "2": ends[kept]})


def bed_extents(path: Path, layout: BedLayout) -> dict[str, int]:
    """How far the reads reach on each contig, since no header gives its length."""
    extents: dict[str, int] = {}
    for block in bed_blocks(path, layout):
        furthest = np.ones(len(block.contigs), np.int64)
        np.maximum.at(furthest, block.codes, block.ends)
        for name, end in zip(block.contigs, furthest.tolist(), strict=True):
            extents[name] = max(end, extents.get(name, 0))
    return extents
