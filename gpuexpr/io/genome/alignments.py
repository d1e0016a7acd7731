"""The fragments of one BAM file, as a stream of positions.

This file also runs as a script, in a worker's process, and so imports nothing of the package.
"""

import pickle
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pysam

_BATCH = 2**17
_PAIRED, _PROPER, _UNMAPPED, _MATE_UNMAPPED, _REVERSE, _SECOND_MATE = 0x1, 0x2, 0x4, 0x8, 0x10, 0x80
_SECONDARY, _FAILED, _DUPLICATE, _SUPPLEMENTARY = 0x100, 0x200, 0x400, 0x800
_UNUSABLE = _UNMAPPED | _SECONDARY | _FAILED | _SUPPLEMENTARY
_PAIRING = _PAIRED | _MATE_UNMAPPED | _SECOND_MATE


class Tally(NamedTuple):
    """What became of the alignments. Those not listed are second mates."""

    alignments: int
    pairs: int
    singles: int
    unusable: int
    duplicates: int
    low_quality: int


#: The contig, position and direction of each fragment, and a `Tally`'s numbers: plain types, which any process loads.
#: A pair is placed at its middle, with direction 0. A single read is placed at its 5' end, and points along +1 or -1.
Batch = tuple["array[int]", "array[int]", "array[int]", tuple[int, ...]]


@contextmanager
def opened(path: str) -> Iterator["pysam.AlignmentFile"]:
    """The file through pysam. What htslib would print, such as that there is no index, is kept back."""
    import pysam

    verbosity = pysam.set_verbosity(0)
    try:
        # An open file spares pysam the search for an index, which may be stale or damaged.
        with open(path, "rb") as stream:
            file = pysam.AlignmentFile(stream, "rb", check_sq=False)
            try:
                yield file
            finally:
                with suppress(OSError):
                    file.close()
    finally:
        pysam.set_verbosity(verbosity)


def fragment_batches(path: str, min_quality: int, keep_duplicates: bool) -> Iterator[Batch]:
    """Each fragment once, whatever the order of the file."""
    with opened(path) as file:
        reads = file.fetch(until_eof=True)
        while True:
            batch = _fragments(islice(reads, _BATCH), min_quality, 0 if keep_duplicates else _DUPLICATE)
            if not Tally(*batch[-1]).alignments:
                return
            yield batch


def _fragments(reads: Iterator["pysam.AlignedSegment"], min_quality: int, duplicate_flag: int) -> Batch:
    contigs, positions, directions = array("q"), array("q"), array("b")
    second_mates = pairs = unusable = duplicates = low_quality = 0
    for read in reads:
        flag = read.flag
        if flag & _UNUSABLE:
            unusable += 1
        elif flag & _PAIRING == _PAIRED | _SECOND_MATE:
            second_mates += 1
        elif flag & duplicate_flag:
            duplicates += 1
        elif read.mapping_quality < min_quality:
            low_quality += 1
        else:
            contigs.append(read.reference_id)
            if flag & (_PAIRED | _PROPER) == _PAIRED | _PROPER and (length := read.template_length):
                pairs += 1
                left = read.reference_start if length > 0 else read.next_reference_start
                positions.append(left + abs(length) // 2)
                directions.append(0)
            elif flag & _REVERSE:
                positions.append((read.reference_end or read.reference_start + 1) - 1)
                directions.append(-1)
            else:
                positions.append(read.reference_start)
                directions.append(1)
    total = len(contigs) + second_mates + unusable + duplicates + low_quality
    tally = Tally(total, pairs, len(contigs) - pairs, unusable, duplicates, low_quality)
    return contigs, positions, directions, tuple(tally)


def _serve(path: str, min_quality: str, keep_duplicates: str) -> None:
    """Write each batch to the parent, then None, or the text of the error that ended the reading."""
    ending = None
    try:
        for batch in fragment_batches(path, int(min_quality), keep_duplicates == "True"):
            pickle.dump(batch, sys.stdout.buffer)
    except (OSError, ValueError) as error:
        ending = str(error)
    pickle.dump(ending, sys.stdout.buffer)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
