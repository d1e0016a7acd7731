"""From a path to UTF-8 text: what kind of file it is, its compression, its encoding, its size."""

import bz2
import codecs
import csv
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from gpuexpr.backend.settings import host_memory
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_choice, check_path, check_switch, format_bytes
from gpuexpr.io.text.foreign import refuse_foreign

#: The most text that is read, after decompression. Parsing takes about three times its size.
TEXT_LIMIT = 2 * 10**9
#: Real tables, even of zeros, compress by less than this.
_MOST_INFLATION = 500
_CHUNK = 2**24
#: Enough of a file to tell its format by.
_START = 2**18
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSIONS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BINARY = {
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "h5ad",
    b"\x26\xfc\x8f\x88": "bigwig",
    b"\x88\x8f\xfc\x26": "bigwig",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: UTF-8 where it is valid, and Windows-1252 for the bytes that are not, so that a mixed file reads well too.
_WESTERN = "gpuexpr-western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Answers for what a file may leave ambiguous. None means that it is recognised.

    `decimal` is ``"."`` or ``","``. `header` says whether the first row names the columns, and
    `ids` whether the first column names the rows. `sheet` names a workbook's sheet. `three_prime` says that the reads
    tag the 3' ends of transcripts, whose counts are then summed to genes with no regard to their lengths.
    `long` names the columns of genes, samples and values in a table with a row for each gene and sample, as
    ``"gene,sample,value"`` or as three names; ``"group+replicate"`` joins columns. `measure` says which to take of
    several measures per sample, by its heading.
    """

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    ids: bool | None = None
    sheet: str | None = None
    three_prime: bool = False
    long: str | tuple[str, str, str] | None = None
    measure: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        for name in ("header", "ids", "three_prime"):
            if getattr(self, name) is not None:
                check_switch(name, getattr(self, name))
        if self.measure is not None and not (isinstance(self.measure, str) and self.measure.strip()):
            raise InputError(f"--measure is {self.measure!r}; give a heading, such as TPM or AVG_Beta.")
        if self.long is not None:
            names = next(csv.reader(self.long.splitlines()), []) if isinstance(self.long, str) else self.long
            if not (isinstance(names, list | tuple) and [isinstance(name, str) for name in names] == [True] * 3):
                raise InputError(f"--long is {self.long!r}; name three columns, as in --long gene,sample,value.")
            object.__setattr__(self, "long", tuple(name.strip() for name in names))


def existing(path: PathLike, argument: str = "path") -> Path:
    path = check_path(argument, path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a pipe or a device; save it to a file first.")
    return path


def file_kind(path: Path) -> str:
    """``folder``, ``text``, or a binary format, from the first bytes and never from the name."""
    if path.is_dir():
        return "folder"
    start = first_bytes(path)
    return next((kind for magic, kind in _BINARY.items() if start.startswith(magic)), "text")


def first_bytes(path: Path, count: int = 8) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def size_limit() -> int:
    return min(TEXT_LIMIT, host_memory() // 3)


def too_large(path: Path | str) -> InputError:
    return InputError(
        f"{path} holds more than {format_bytes(size_limit())} once unpacked, the most that can be parsed here. "
        "Save the matrix as .npy, Zarr or .h5ad, which are streamed, or raise --memory."
    )


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file as it is stored, and its content."""
    start = first_bytes(path)
    opener = next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)
    try:
        with path.open("rb") as packed, packed if opener is None else opener(packed) as file:
            yield packed, file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}); download it again.") from None


def _read_bytes(path: Path) -> bytes:
    """The file's content, decompressed, or a quick refusal."""
    limit = size_limit()
    if path.stat().st_size > limit:
        raise too_large(path)
    with unpacked(path) as (packed, file):
        return file.read() if file is packed else _inflate(path, packed, file, limit)


def _inflate(path: Path, packed: IO[bytes], file: IO[bytes], limit: int) -> bytes:
    chunks: list[bytes] = []
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        size = (len(chunks) - 1) * _CHUNK + len(chunk)
        if size > limit:
            raise too_large(path)
        if size > 4 * _CHUNK and size > _MOST_INFLATION * packed.tell():
            raise InputError(f"{path} unpacks to over {_MOST_INFLATION} times its size, which no real table does.")
    return b"".join(chunks)


def read_text(path: Path, options: ReadOptions, notes: list[str]) -> bytes:
    """The content as UTF-8, without a byte-order mark, and with lines that end in LF."""
    _start_of_text(path)
    data = _as_utf8(path, _read_bytes(path), options, notes)
    if not data or data.isspace():
        raise InputError(f"{path} is empty.")
    return data


def read_start(path: Path, options: ReadOptions) -> bytes:
    """The beginning of what `read_text` gives, whatever the file's size."""
    start = _start_of_text(path)
    return _as_utf8(path, start, options, [], errors="ignore" if len(start) == _START else "strict")


def _start_of_text(path: Path) -> bytes:
    """The first bytes of the content. Other formats are refused here, before their size can be."""
    if (kind := file_kind(path)) != "text":
        raise InputError(f"{path} is a {kind}, but a text file is needed here.")
    with unpacked(path) as (_, file):
        start = file.read(_START)
    if start.startswith(tuple(_BINARY)):
        raise InputError(f"{path} is a compressed binary file; unpack it first.")
    refuse_foreign(path, start)
    return start


def _as_utf8(path: Path, data: bytes, options: ReadOptions, notes: list[str], errors: str = "strict") -> bytes:
    if encoding := options.encoding or _encoding(path, data, notes):
        try:
            data = (data.decode("utf-8", _WESTERN) if encoding == _WESTERN else data.decode(encoding, errors)).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{path} cannot be read as {encoding} ({error}); name another with --encoding.") from None
    if b"\0" in data:
        raise InputError(f"{path} is not text, nor any format that gpuexpr reads; line {_line_of_nul(data)} has a NUL.")
    if not data.isascii():
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _line_of_nul(data: bytes) -> int:
    return data.count(b"\n", 0, data.index(b"\0")) + 1


def _encoding(path: Path, data: bytes, notes: list[str]) -> str | None:
    """None for UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every second byte of Latin text is zero.
    start = data[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 4, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or b"\0" in data:
        return None
    try:
        data.decode()
    except UnicodeDecodeError:
        notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252; if names look wrong, use --encoding.")
        return _WESTERN
    return None
