"""One BAM file: recognising it, its contigs, and its fragments, read here or in another process."""

import gzip
import os
import pickle
import subprocess
import sys
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from gpuexpr.errors import InputError, first_line, missing_extra
from gpuexpr.io.genome import alignments
from gpuexpr.io.genome.alignments import Batch

_KINDS = {b"BAM\1": "bam", b"CRAM": "CRAM", b"@HD\t": "SAM", b"@SQ\t": "SAM"}
_KINDS |= dict.fromkeys((b"BAI\1", b"CSI\1", b"TBI\1"), "index")
#: The most that one block of a BAM file holds.
_BLOCK = 2**16
_HEADER_BYTES = 2**22
_GZIP = b"\x1f\x8b"


def alignment_kind(path: Path) -> str | None:
    """``bam``, ``index``, ``SAM`` or ``CRAM``, from the first bytes; None for any other file."""
    try:
        with path.open("rb") as file:
            start = file.read(_BLOCK)
        if start.startswith(_GZIP):
            start = zlib.decompressobj(wbits=31).decompress(start, 4)
    except (OSError, zlib.error):
        return None
    return _KINDS.get(start[:4])


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is cut short or damaged ({reason}); copy or make it again.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise _damaged(path, first_line(error)) from None


def contig_lengths(path: Path) -> dict[str, int]:
    """The header's contigs, in the order in which alignments number them."""
    if find_spec("pysam") is None:
        raise missing_extra("Reading BAM", "bam")
    # pysam prints a traceback of its own when a header cannot be unpacked, so that is tried here first.
    with _reading(path), path.open("rb") as packed:
        if packed.peek(2).startswith(_GZIP):
            gzip.GzipFile(fileobj=packed).read(_HEADER_BYTES)
    with _reading(path), alignments.opened(str(path)) as file:
        contigs = list(zip(file.references, file.lengths, strict=True))
    if not contigs:
        raise InputError(f"{path} names no contigs, so its reads are not aligned; align them first.")
    lengths = dict(contigs)
    if len(lengths) < len(contigs) or min(lengths.values()) < 1:
        raise InputError(f"{path} names a contig twice, or one with no length; mend it with samtools reheader.")
    return lengths


def fragments(path: Path, min_quality: int, keep_duplicates: bool, *, in_worker: bool) -> Generator[Batch, None, None]:
    """The loop over reads holds the interpreter's lock, so files are read side by side in processes."""
    can_start = bool(sys.executable) and not getattr(sys, "frozen", False) and Path(alignments.__file__).is_file()
    if in_worker and can_start:
        yield from _from_worker(path, min_quality, keep_duplicates)
    else:
        with _reading(path):
            yield from alignments.fragment_batches(str(path), min_quality, keep_duplicates)


def _from_worker(path: Path, min_quality: int, keep_duplicates: bool) -> Iterator[Batch]:
    # Unlike multiprocessing, this neither forks a process that has threads nor imports the user's script again.
    with subprocess.Popen(
        [sys.executable, "-P", alignments.__file__, str(path), str(min_quality), str(keep_duplicates)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(str(folder) for folder in sys.path if folder)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as worker:
        assert worker.stdout is not None
        try:
            while isinstance(message := pickle.load(worker.stdout), tuple):
                yield message
        except (EOFError, pickle.UnpicklingError):
            raise InputError(
                f"The process that was reading {path} ended early. Check the file with samtools quickcheck, or "
                "read it without workers by setting OMP_NUM_THREADS=1."
            ) from None
        finally:
            worker.kill()
    if message is not None:
        raise _damaged(path, message)
