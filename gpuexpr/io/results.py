"""A folder of results with its summary, which appears whole or not at all."""

import hashlib
import json
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuexpr.backend.space import is_array, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, name_some

SUMMARY, SUMMARY_KIND, SUMMARY_VERSION = "summary.json", "gpuexpr results", 1


def plain(value: Any) -> Any:
    """A value as strict JSON can hold it: NaN and infinities become null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_array(value) or isinstance(value, np.generic):
        return plain(to_host(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's files in the order of their names."""
    digest = hashlib.sha256()
    for member in sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]:
        with member.open("rb") as file:
            while chunk := file.read(2**22):
                digest.update(chunk)
    return digest.hexdigest()


def read_summary(folder: PathLike) -> dict[str, Any]:
    """The ``summary.json`` of a folder of results."""
    path = Path(folder) / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        known, version = summary["format"] == SUMMARY_KIND, int(summary["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise InputError(f"{path} is not a summary of gpuexpr results.")
    if version > SUMMARY_VERSION:
        raise InputError(f"{path} has format version {version}; this release reads up to {SUMMARY_VERSION}. Upgrade.")
    return summary


@contextmanager
def staged_folder(folder: Path, inputs: list[Path]) -> Iterator[Path]:
    """Yield a place to write. On success its files replace the earlier results in `folder`.

    Only files that an earlier summary lists are ever replaced or removed, and never an input.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder.")
    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    work = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        for name in ("new", "old"):
            (work / name).mkdir()
        yield work / "new"
        _swap(folder, work, {path.expanduser().resolve() for path in inputs})
    finally:
        shutil.rmtree(work, ignore_errors=True)
        for parent in made:
            with suppress(OSError):
                parent.rmdir()


def _swap(folder: Path, work: Path, inputs: set[Path]) -> None:
    present = {path.name: path for path in folder.iterdir()}
    try:
        listed = [SUMMARY, *map(str, read_summary(folder).get("files", []))]
    except InputError:
        listed = []
    earlier = [n for n in listed if n in present and present[n].is_file() and present[n].resolve() not in inputs]
    written = sorted((path.name for path in (work / "new").iterdir()), key=lambda name: name == SUMMARY)
    if foreign := [name for name in written if name in present and name not in earlier]:
        raise InputError(
            f"{folder} already holds {name_some(foreign)}, which is an input or was not written by gpuexpr. "
            "Nothing was changed; give --out another folder."
        )
    # The summary leaves first and arrives last, so a folder that has one is complete.
    moves = [(folder / name, work / "old" / name) for name in dict.fromkeys(earlier)]
    moves += [(work / "new" / name, folder / name) for name in written]
    begun = 0
    try:
        for begun, (source, target) in enumerate(moves, 1):  # noqa: B007
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves[:begun]):
            if not source.exists():
                target.rename(source)
        raise
