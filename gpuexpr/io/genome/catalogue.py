"""The formats of a ChIP signal, a row each. The first that recognises a file reads it.

Alignments are not among them: they hold no signal until `counting` has made one.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from gpuexpr.errors import InputError
from gpuexpr.io.expression.agilent import is_agilent, read_agilent_channels
from gpuexpr.io.expression.opened import Magic
from gpuexpr.io.genome import arrays, bigwig, scans
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.opened import ChipFile, Content
from gpuexpr.io.genome.table import FEATURECOUNTS
from gpuexpr.table.containers import Stated

Test = Callable[[ChipFile], bool]
#: From the content of all the files, by label, and the notes.
Join = Callable[[dict[str, Content], list[str]], ChipChannels]

_WIGGLE_STEP = re.compile(rb"(?m)^(fixed|variable)Step\s+chrom=")
_WIGGLE_HEAD_BYTES = 10_000


class ChipFormat(NamedTuple):
    name: str
    recognises: Test
    read: Callable[[ChipFile], Content]
    #: What the format says that its numbers are.
    stated: Stated | None = None
    #: Only for a format with its own way to put files together. It is also given those of other formats.
    join: Join | None = None


def _text_starts(pattern: bytes) -> Test:
    return lambda file: file.kind == "text" and re.match(rb'\s*"?' + pattern, file.data) is not None


def _is_wiggle(file: ChipFile) -> bool:
    return file.kind == "text" and _WIGGLE_STEP.search(file.data, 0, _WIGGLE_HEAD_BYTES) is not None


def _refuse_wiggle(file: ChipFile) -> Content:
    raise InputError(f"{file.path} is a wiggle track; convert it to bigWig, as with wigToBigWig.")


def _table(file: ChipFile) -> Content:
    return file.table


#: Those that the first bytes or lines show. A new format goes here.
FORMATS = (
    ChipFormat("bigWig", lambda file: file.kind == "bigwig", lambda file: bigwig.read_bigwig(file.path)),
    ChipFormat("array", arrays.is_lone_array, arrays.read_array),
    ChipFormat("GenePix", _text_starts(rb"ATF\b"), scans.read_genepix, join=scans.join_slides),
    ChipFormat("Agilent", lambda file: file.kind == "text" and is_agilent(file), read_agilent_channels),
    ChipFormat("wiggle", _is_wiggle, _refuse_wiggle),
)
#: Any other file has to be a table, and is parsed as one before these are tried.
_TABLES = (
    ChipFormat("NimbleGen", lambda file: scans.is_pair(file.table), _table, join=scans.join_pairs),
    ChipFormat("featureCounts", _text_starts(rb"# Program:featureCounts"), _table, FEATURECOUNTS),
    ChipFormat("table or bedGraph", lambda file: True, _table),
)


def format_of(file: ChipFile) -> ChipFormat:
    binary_first = sorted(FORMATS, key=lambda row: not isinstance(row.recognises, Magic))
    return next(row for row in (*binary_first, *_TABLES) if row.recognises(file))


def own_join(formats: Collection[ChipFormat]) -> Join | None:
    """That of the first row, among these, that has one."""
    return next((row.join for row in (*FORMATS, *_TABLES) if row.join and row in formats), None)
