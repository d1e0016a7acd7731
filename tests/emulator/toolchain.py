"""Compiling with g++, into a cache that several processes may fill at once."""

import fcntl
import hashlib
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from tests.emulator import CUPY_VERSION, cupy_folder

HERE = Path(__file__).parent
# -O1 compiles as quickly as -O0, since less code is left to assemble.
_FLAGS = [
    "-std=c++17",
    "-O1",
    "-w",
    "-pipe",
    "-fPIC",
    "-fno-exceptions",
    "-fno-rtti",
    "-fno-strict-aliasing",
    "-fwrapv",
]
_FLAGS += ["-fcf-protection=none", "-fno-stack-protector", "-fno-asynchronous-unwind-tables", "-U_FORTIFY_SOURCE"]
# Only what is marked as visible is exported, so the headers' unused functions cost nothing.
_FLAGS += ["-fwhole-program", "-ftoplevel-reorder", "-DEXPORT=__attribute__((externally_visible))"]


class CompilerError(Exception):
    pass


def _digest(*texts):
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:24]


@cache
def cache_folder():
    """A change to the headers or the flags starts a new folder."""
    headers = [path.read_text() for path in sorted(HERE.rglob("*.h"))]
    root = os.environ.get("GPUEXPR_EMULATOR_CACHE") or Path(sys.prefix, "emulator-cache")
    folder = Path(root, _digest(CUPY_VERSION, *_FLAGS, *headers))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _compile(source, arguments):
    includes = [f"-I{HERE / 'include'}", f"-I{cupy_folder() / 'cupy/_core/include'}"]
    done = subprocess.run(["g++", *_FLAGS, *includes, *arguments], input=source, capture_output=True, text=True)
    if done.returncode:
        raise CompilerError(done.stderr)


def _build(target, source, arguments):
    """Whoever comes second waits for the first, and nobody sees half a file."""
    if not target.exists():
        with target.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                partial = target.with_suffix(".partial")
                _compile(source, [*arguments, "-o", str(partial)])
                partial.replace(target)
    return target


@cache
def _precompiled(header):
    """The name by which to include a header that is parsed once."""
    stem = cache_folder() / f"{_digest(header)}.h"
    _build(stem.with_suffix(".h.gch"), header, ["-x", "c++-header", "/dev/stdin"])
    return str(stem)


def build_library(source, header="", options=()):
    """The path of a shared library. It links to nothing: Python has already loaded libc and libm."""
    arguments = [*options, *(["-include", _precompiled(header)] if header else []), "-shared", "-nostdlib"]
    target = cache_folder() / f"{_digest(source, header, *options)}.so"
    return _build(target, source, [*arguments, "-x", "c++", "-", "-lgcc"])


def check_syntax(source, options=()):
    _build(cache_folder() / f"{_digest(source, *options)}.checked", source, [*options, "-S", "-x", "c++", "-"])
