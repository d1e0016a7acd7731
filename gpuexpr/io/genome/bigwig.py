"""bigWig tracks, through pybigtools."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import host_space
from gpuexpr.errors import InputError, missing_extra
from gpuexpr.io.genome.tracks import INTERVAL
from gpuexpr.table.aliases import Frame

_RECORD = np.dtype([("start", np.int64), ("end", np.int64), ("value", np.float64)])
_BYTES_PER_INTERVAL = 64
_INDEX_HEADER = 48
#: The fields that are checked, as `struct` lays them out; ``x`` skips a byte.
_FILE_HEADER, _NAMES_HEADER, _BLOCK_HEADER = "8xQ8xQ20xI", "8xIIQ", "22xH"
_NODE_HEADER, _LEAF_ENTRY, _BRANCH_ENTRY = "BxH", "16xQQ", "16xQ"
#: Far above the 65,535 intervals that a block can hold.
_LARGEST_BLOCK = 2**26


def read_bigwig(path: Path) -> Frame:
    try:
        import pybigtools
    except ImportError:
        raise missing_extra("Reading bigWig", "bigwig") from None
    try:
        with path.open("rb") as file:
            needed = _BYTES_PER_INTERVAL * _checked_length(file)
            require_memory(needed, host_space(), f"Reading {path}", "Make a track with larger bins.")
            file.seek(0)
            track = pybigtools.open(file)
            parts = {name: pd.DataFrame(np.fromiter(track.records(name), _RECORD)) for name in track.chroms()}
    except (KeyboardInterrupt, SystemExit, MemoryError, InputError):
        raise
    except BaseException as error:  # A damaged file makes the Rust reader panic, which is no Exception.
        raise InputError(f"{path} is not a readable bigWig file ({error}); it may be cut short.") from None
    parts = {name: part for name, part in parts.items() if len(part)}
    if not parts:
        raise InputError(f"{path} has no intervals.")
    codes = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts.values()])
    joined = pd.concat(parts.values(), ignore_index=True)
    return joined.assign(chrom=pd.Categorical.from_codes(codes, list(parts)))[[*INTERVAL, "value"]]


def _checked_length(file: IO[bytes]) -> int:
    """The number of intervals. pybigtools trusts the file's sizes, and a damaged one would abort the process."""
    order = "<" if file.read(1) == b"\x26" else ">"
    size = file.seek(0, os.SEEK_END)
    names_at, index_at, unpacked_size = _fields(file, 0, order + _FILE_HEADER)
    name_size, value_size, n_names = _fields(file, names_at, order + _NAMES_HEADER)
    if value_size != 8 or max(name_size, 1) * n_names > size or unpacked_size > _LARGEST_BLOCK:
        raise ValueError("its header is damaged")
    n_intervals = 0
    for offset, length in _blocks(file, index_at + _INDEX_HEADER, order):
        if offset + length > size:
            raise ValueError("its index points beyond its end")
        file.seek(offset)
        block = file.read(length)
        if unpacked_size:
            unpacker = zlib.decompressobj()
            block = unpacker.decompress(block, unpacked_size + 1)
            if not unpacker.eof or len(block) > unpacked_size:
                raise ValueError("a block of it is damaged")
        n_intervals += struct.unpack_from(order + _BLOCK_HEADER, block)[0]
    return n_intervals


def _fields(file: IO[bytes], offset: int, layout: str) -> tuple[int, ...]:
    file.seek(offset)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _blocks(file: IO[bytes], root: int, order: str) -> Iterator[tuple[int, int]]:
    """The offset and length of each block of data, from the tree that indexes them."""
    pending, seen = [root], set()
    while pending:
        if (node := pending.pop()) in seen:
            raise ValueError("its index runs in a circle")
        seen.add(node)
        is_leaf, count = _fields(file, node, order + _NODE_HEADER)
        if is_leaf > 1:
            raise ValueError("its index is damaged")
        entry = _LEAF_ENTRY if is_leaf else _BRANCH_ENTRY
        entries = _fields(file, node + 4, order + entry * count)
        if is_leaf:
            yield from zip(entries[::2], entries[1::2], strict=True)
        else:
            pending += entries
