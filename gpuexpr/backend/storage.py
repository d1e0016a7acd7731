"""Files that appear whole or not at all, and the versioned archive behind fits and checkpoints."""

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.space import Array, DType, Host, to_host
from gpuexpr.errors import InputError, check_path, format_bytes

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block succeeds."""
    path = check_path("path", path)
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}: give a file name within a folder that exists.")
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        # On Windows a traceback may keep the file mapped, and that must not hide the error itself.
        with suppress(FileNotFoundError, PermissionError):
            temporary.unlink()


def reserved_array(path: Path, shape: tuple[int, ...], dtype: DType) -> np.memmap[Any, np.dtype[Any]]:
    """A new memory-mapped .npy whose disk space is taken at once: a map on a full disk kills the process."""
    size = np.prod(shape, dtype=float) * np.dtype(dtype).itemsize
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(f"The output would need {format_bytes(size)} of disk, and {format_bytes(free)} is free.")
    array = np.lib.format.open_memmap(path, mode="w+", dtype=dtype, shape=shape)
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array


def save_archive(path: PathLike, kind: str, version: int, facts: dict[str, Any], **arrays: Array) -> None:
    """Write an .npz of plain arrays, with a JSON header that holds the kind, version and facts."""
    header = json.dumps({"format": kind, "version": version, **facts})
    with replacing(path) as temporary, temporary.open("wb") as file:
        contents: dict[str, Array] = {name: to_host(array) for name, array in arrays.items()}
        np.savez(file, header=np.array(header), **contents)


def load_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Host]]:
    """Read an archive of this kind, written at `version` or earlier. Nothing is unpickled."""
    path = check_path("path", path)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(str(arrays.pop("header")))
        found, written_at = facts["format"], int(facts["version"])
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a {kind} file, or it is damaged.") from None
    if found != kind:
        raise InputError(f"{path} is a {found} file, not a {kind} file.")
    if written_at > version:
        raise InputError(f"{path} has format version {written_at}; this release reads up to {version}. Upgrade.")
    return facts, arrays
