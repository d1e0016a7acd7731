"""Matrix Market text, checked on its way to SciPy.

SciPy reads a number as far as it makes sense and skips to the next newline. So it takes ``2,5`` for 2, and
crashes if a NUL or the end of the file comes first.
"""

import codecs
import io
import re
from collections.abc import Iterator
from inspect import signature
from itertools import chain
from typing import IO

from gpuexpr.table.aliases import Data

_CHUNK = 2**22
#: The banner, any comments, and the line of sizes.
_HEADER = re.compile(rb"(?:[ \t]*+(?:%[^\n]*+)?\n)*+[^\n]*+\n")
_REAL = rb"-?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|(?i:nan|inf(?:inity)?))"
_WHOLE = rb"-?+\d++(?:\.0*+)?+"
_VALUES = {"pattern": [], "integer": [_WHOLE], "unsigned-integer": [_WHOLE], "complex": [_REAL, _REAL]}
_AS_ZEROS = bytes.maketrans(b"123456789-", b"000000000+")


def read_sizes(start: bytes) -> tuple[int, int, int]:
    """The rows, columns and entries that the beginning of a file declares."""
    return _declared(_header(start))[:3]


def read_entries(content: IO[bytes], name: str, notes: list[str]) -> Data:
    """The matrix. A ValueError says what is wrong with the text."""
    from scipy.io import mmread

    stream = _Stream(_checked(content, name, notes))
    try:
        # SciPy has the choice from version 1.15, and later changes its default.
        return mmread(stream, **({"spmatrix": False} if "spmatrix" in signature(mmread).parameters else {}))
    finally:
        # This is the cause of whatever SciPy made of the early end.
        if stream.error is not None:
            raise stream.error


class _Stream:
    """A file made of pieces. An error ends it and is kept, so as not to unwind through SciPy's threads."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, io.BytesIO()
        self.error: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        if data := self._piece.read(size):
            return data
        try:
            self._piece = io.BytesIO(next(self._pieces, b""))
        except Exception as error:
            self.error = error
        return self._piece.read(size)


def _header(start: bytes) -> bytes:
    if (found := _HEADER.match(start.removesuffix(b"\n") + b"\n")) is None:
        raise ValueError("it ends before the line that gives its size; download it again")
    return found[0]


def _declared(header: bytes) -> tuple[int, int, int, str, str, str]:
    from scipy.io import mminfo

    n_rows, n_columns, entries, layout, field, symmetry = mminfo(_Stream(iter([header])))
    if not (n_rows and n_columns) or (symmetry != "general" and n_rows != n_columns):
        raise ValueError(f"its header calls it {symmetry} and {n_rows:,} x {n_columns:,}")
    return n_rows, n_columns, entries, layout, field, symmetry


def _pieces(content: IO[bytes]) -> Iterator[bytes]:
    """Runs of whole lines that end in LF, and then any last line that has no end."""
    rest = content.read(len(codecs.BOM_UTF8)).removeprefix(codecs.BOM_UTF8)
    while chunk := content.read(_CHUNK):
        data = rest + chunk
        # A CR at the very end may be half of a CRLF.
        end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
        if not end and len(data) > _CHUNK:
            raise ValueError(f"it has a line of over {_CHUNK:,} bytes; download it again")
        rest = data[end:]
        if end:
            yield _with_lf(data[:end])
    lines, newline, last = _with_lf(rest.removesuffix(b"\x1a")).rpartition(b"\n")
    yield from filter(None, (lines + newline, last))


def _with_lf(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _checked(content: IO[bytes], name: str, notes: list[str]) -> Iterator[bytes]:
    """The text, in pieces of which each line is one whole entry or blank."""
    pieces = _pieces(content)
    first = next(pieces, b"")
    header = _header(first)
    size, _, _, layout, field, symmetry = _declared(header)
    yield header
    fields = [rb"\d++"] * (2 if layout == "coordinate" else 0) + _VALUES.get(field, [_REAL])
    entries = re.compile(rb"(?:[ \t]*+(?:%s[ \t]*+)?+\n)*+" % rb"[ \t]++".join(fields))
    plain_line = b" " * (len(fields) - 1) + b"\n"
    n_lines, n_values, earlier = header.count(b"\n"), 0, b""
    for piece in filter(None, chain([first[len(header) :]], pieces)):
        lines = piece if piece.endswith(b"\n") else piece + b"\n"
        between = lines.translate(None, b"0123456789")
        count = between.count(b"\n")
        # Counts, as Cell Ranger writes them, are passed several times faster than the pattern could.
        if between != plain_line * count and (end := entries.match(lines).end()) < len(lines):  # type: ignore[union-attr]
            raise _no_entry(n_lines + lines.count(b"\n", 0, end) + 1, lines[end : lines.index(b"\n", end)], field)
        n_lines += count
        if not piece[-1:].isspace():
            _check_open_end(piece, earlier, n_lines)
            notes.append(f"{name} has no last newline. If it was cut short, its last entry may lack digits.")
        if layout == "array" and symmetry != "general":
            n_values += len(lines.split()) // len(fields)
        earlier = lines
        yield lines
    # SciPy counts the entries of every other kind.
    if layout == "array" and symmetry != "general":
        expected = size * (size - 1 if symmetry == "skew-symmetric" else size + 1) // 2
        if n_values != expected:
            raise ValueError(f"it has {n_values:,} values, where its header calls for {expected:,}")


def _no_entry(number: int, line: bytes, field: str) -> ValueError:
    problem = f"line {number:,} is {line[:60].decode(errors='replace')!r}"
    if "integer" in field and re.fullmatch(rb"\s*(?:\d+\s+\d+\s+)?%s\s*" % _REAL, line):
        return ValueError(f"{problem}, but the first line says {field}; write real there")
    return ValueError(f"{problem}, which is not one whole entry; the file is cut short or damaged")


def _check_open_end(line: bytes, earlier: bytes, number: int) -> None:
    """A number that lost digits is still a number. It shows only where the writer pads all to one length."""
    endings = re.findall(rb"[ \t\n]-?\d+(\S*)[ \t]*(?=\n)", earlier[-4096:])
    shapes = {ending.translate(_AS_ZEROS) for ending in endings}
    if len(shapes) != 1 or len(endings) < 2 or not any(re.match(rb"\.\d+0(?!\d)", ending) for ending in endings):
        return
    value = line.split()[-1]
    own, usual = value.lstrip(b"-0123456789").translate(_AS_ZEROS), shapes.pop()
    if value[-1:] in b".0123456789" and own != usual and usual.startswith(own):
        raise ValueError(
            f"line {number:,} stops at {value[:60].decode()!r}, with fewer digits than the lines before it, so the "
            "file is cut short. If it is whole, end it with a newline"
        )
