"""Compiled kernels on disk, and the process that compiles one.

Numba takes seconds to start and to compile, so it does both in a process of its own, while the work
goes on with array calls. Its own cache would not spare later runs the start; a file of machine code does.
"""

import atexit
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

from gpuexpr.backend.kernels import machine
from gpuexpr.backend.storage import replacing

_DIGEST_BYTES = 32
#: Seconds after which a compiler is taken for dead.
_PATIENCE = 180


@cache
def lasting_folder() -> Path | None:
    """Where compiled code is kept between runs. None if there is no such place."""
    from platformdirs import user_cache_path

    try:
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        folder = (Path(chosen, "gpuexpr") if chosen else user_cache_path("gpuexpr")).absolute() / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def is_writable() -> bool:
    folder = lasting_folder()
    return folder is not None and os.access(folder, os.W_OK)


@cache
def _own_folder() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="gpuexpr-kernels-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return Path(folder)


@cache
def _version() -> str:
    here = Path(__file__).parent
    sources = (path.read_bytes() for path in (here / "machine.py", *sorted(here.glob("compiled/*.py"))))
    return hashlib.sha256(machine.identity().encode() + b"".join(sources)).hexdigest()


def _file_name(name: str, arguments: str, bits: int) -> str:
    return f"{name}-{bits}-{hashlib.sha256((_version() + arguments).encode()).hexdigest()[:20]}.code"


def write_code(path: Path, code: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)


def _read_code(path: Path) -> bytes | None:
    """None for a damaged file too, since running it could crash the process."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


class Build:
    """One kernel's code in one float type: found on disk, or compiled."""

    def __init__(self, name: str, arguments: str, bits: int) -> None:
        self._name, self._arguments, self._bits = name, arguments, bits
        self._file = _file_name(name, arguments, bits)
        self._background: subprocess.Popen[bytes] | None = None

    def stored(self) -> bytes | None:
        folder = lasting_folder()
        return None if folder is None else _read_code(folder / self._file)

    def begin(self) -> None:
        """Compile at low priority for the calls and runs to come, unless another job is already at it."""
        if self._background is not None:
            self._background.poll()
        elif (folder := lasting_folder()) is not None and _claim(claim := folder / f"{self._file}.claim"):
            self._background = self._start(subprocess.DEVNULL, folder / self._file, claim)

    def finish(self) -> bytes:
        """Wait for the code. Raises if it cannot be had."""
        if self._background is not None:
            self._background.wait(_PATIENCE)
        if (code := self.stored()) is not None:
            return code
        path = (is_writable() and lasting_folder()) or _own_folder()
        compiler = self._start(subprocess.PIPE, path / self._file)
        try:
            complaint = compiler.communicate(timeout=_PATIENCE)[1].decode(errors="replace").strip()
        finally:
            compiler.kill()
        if (code := _read_code(path / self._file)) is None:
            raise RuntimeError(complaint.splitlines()[-1] if complaint else "the compiler was stopped")
        return code

    def _start(self, errors: int, *paths: Path) -> "subprocess.Popen[bytes]":
        if not sys.executable or getattr(sys, "frozen", False):
            raise RuntimeError("there is no Python to start")
        variables = {
            "PYTHONPATH": os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])]),
            "OPENBLAS_NUM_THREADS": "1",
            machine.FLOAT_VARIABLE: str(self._bits),
            # The whole kernel is optimised once, at the end.
            "NUMBA_OPT": "0",
            "NUMBA_DISABLE_JIT": "0",
            "NUMBA_BOUNDSCHECK": "0",
        }
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.compiled", self._name, self._arguments, *map(str, paths)],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
        )


def _claim(path: Path) -> bool:
    """Of many jobs that start at once, one gets True."""
    try:
        if path.exists() and time.time() - path.stat().st_mtime > _PATIENCE:
            path.unlink()
        path.touch(exist_ok=False)
    except OSError:
        return False
    return True
