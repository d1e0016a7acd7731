"""Compiled kernels on disk, and the process that compiles one.

Numba takes seconds to start and to compile, so it does both in a process of its own, while the work
goes on with array calls. Its own cache would not spare later runs the start; a file of machine code does.

Code is also sought in the environment's ``share`` folder, where whoever builds an image can leave it for its users.
"""

import atexit
import hashlib
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from gpuexpr.backend.kernels import machine
from gpuexpr.backend.storage import replacing

_DIGEST_BYTES = 32
_VERSION_DIGITS = 20
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
#: Seconds after which a compiler is taken for dead.
_PATIENCE = 300

#: Per float type, the compiler that this process left running. It may outlive the process.
_begun: "dict[int, subprocess.Popen[bytes]]" = {}


@cache
def lasting_folder() -> Path | None:
    """Where compiled code is kept between runs. None if there is no such place."""
    from platformdirs import user_cache_path

    try:
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        folder = (Path(chosen, "gpuexpr") if chosen else user_cache_path("gpuexpr")).absolute() / "kernels"
        folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _folders() -> list[Path]:
    """Where stored code is sought."""
    return [folder for folder in (lasting_folder(), Path(sys.prefix, "share/gpuexpr/kernels")) if folder]


def _is_trusted(file: os.stat_result) -> bool:
    """Stored code is run, so only those may have written it who could change this package anyway."""
    if not hasattr(os, "geteuid"):
        return True
    owners = (0, os.geteuid(), os.stat(__file__).st_uid)
    return file.st_uid in owners and not file.st_mode & _OTHERS_WRITE


def is_writable() -> bool:
    """Whether code can be stored so that it will be trusted: some disks let everybody write every file."""
    if (folder := lasting_folder()) is None:
        return False
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            return _is_trusted(os.fstat(trial.fileno()))
    except OSError:
        return False


@cache
def _own_folder() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="gpuexpr-kernels-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


@cache
def _version(target: machine.Processor) -> str:
    here = Path(__file__).parent
    sources = (path.read_bytes() for path in (here / "machine.py", *sorted(here.glob("compiled/*.py"))))
    return hashlib.sha256(machine.identity(target).encode() + b"".join(sources)).hexdigest()[:_VERSION_DIGITS]


def _paths(pattern: str) -> Iterator[Path]:
    for folder in _folders():
        with suppress(OSError):
            yield from folder.glob(pattern)


@cache
def processor() -> machine.Processor:
    """The best that there is code for, or else this one. It holds for the process, since kernels share buffers."""
    usable = machine.processors()
    return next((each for each in usable if any(map(_read_code, _paths(f"*-{_version(each)}.code")))), usable[0])


def _digest(path: Path, code: bytes) -> bytes:
    """With the name, so that one kernel's file cannot stand in for another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def write_code(path: Path, code: bytes) -> None:
    with replacing(path) as temporary:
        temporary.touch(mode=0o644, exist_ok=False)
        temporary.write_bytes(_digest(path, code) + code)


def _read_code(path: Path) -> bytes | None:
    """None for a stranger's file too, and for a damaged one, since running it could crash the process."""
    try:
        with path.open("rb") as file:
            stored = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if _digest(path, code) == digest else None


class Build:
    """One kernel's code in one float type: found on disk, or compiled."""

    def __init__(self, name: str, bits: int) -> None:
        self._name, self._bits = name, bits

    @property
    def file(self) -> str:
        return f"{self._name}-{self._bits}-{_version(processor())}.code"

    def stored(self) -> bytes | None:
        # The file's exact name needs LLVM, which a first run is spared.
        if not any(_paths(f"{self._name}-{self._bits}-*.code")):
            return None
        return next(filter(None, (_read_code(folder / self.file) for folder in _folders())), None)

    def begin(self) -> None:
        """Compile this kernel and then the rest, for the calls and runs to come, unless some job is already at it."""
        if (folder := lasting_folder()) is None or self._bits in _begun or not is_writable():
            return
        require_numba()
        claim = folder / f"{self._bits}.claim"
        if _claim(claim):
            _begun[self._bits] = self._start(subprocess.DEVNULL, folder, "all", str(claim))
            threading.Thread(target=_begun[self._bits].wait, name="gpuexpr-compiler", daemon=True).start()

    def finish(self, *, others: bool = False) -> bytes:
        """Wait for the code, and if asked for that of the other kernels. Raises if it cannot be had."""
        if not others and (code := self.stored()) is not None:
            return code
        require_numba()
        folder = lasting_folder()
        if folder is None or not is_writable():
            folder = _own_folder()
        with self._start(subprocess.PIPE, folder, "all" if others else "one") as compiler:
            try:
                _, errors = compiler.communicate(timeout=_PATIENCE)
            finally:
                compiler.kill()
        code = self.stored() or _read_code(folder / self.file)
        if code is None:
            complaint = errors.decode(errors="replace").strip()
            raise RuntimeError(complaint.splitlines()[-1] if complaint else "the compiler was stopped")
        return code

    def _start(self, errors: int, folder: Path, *orders: str) -> "subprocess.Popen[bytes]":
        variables = {
            "PYTHONPATH": os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])]),
            "OPENBLAS_NUM_THREADS": "1",
            machine.FLOAT_VARIABLE: str(self._bits),
            # The whole kernel is optimised once, at the end.
            "NUMBA_OPT": "0",
            "NUMBA_DISABLE_JIT": "0",
            "NUMBA_BOUNDSCHECK": "0",
            "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1",
        }
        return subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.compiled", str(folder), self._name, *orders],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
        )


def require_numba() -> None:
    """Raise if it is plain, without importing it, that no compiler can be started."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise RuntimeError("there is no Python to start")
    if find_spec("numba") is None:
        raise RuntimeError("Numba is not installed")


def _claim(path: Path) -> bool:
    """Of many jobs that start at once, one gets True."""
    try:
        if path.exists() and time.time() - path.stat().st_mtime > _PATIENCE:
            path.unlink()
        path.touch(exist_ok=False)
    except OSError:
        return False
    return True
