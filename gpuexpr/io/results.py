"""A folder of results with its summary, which appears whole or not at all."""

import hashlib
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from gpuexpr.backend.checksum import checksum
from gpuexpr.backend.space import is_array, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, name_some

SUMMARY = "summary.json"
SUMMARY_KIND = "gpuexpr results"
SUMMARY_VERSION = 1
_OWN_CHECKSUM = "summary_checksum"
_LOCK = ".gpuexpr.lock"


def plain(value: object) -> Any:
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


def read_summary(folder: PathLike) -> dict[str, Any]:
    """The ``summary.json`` of a folder of results."""
    path = check_path("folder", folder) / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        known = summary["format"] == SUMMARY_KIND
        version = int(summary["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise InputError(f"{path} is not a summary of gpuexpr results.")
    if version > SUMMARY_VERSION:
        raise InputError(f"{path} has format version {version}; this release reads up to {SUMMARY_VERSION}. Upgrade.")
    return summary


def write_summary(folder: Path, summary: dict[str, Any], checksum_of: Callable[[Path], str] = checksum) -> None:
    """Complete a folder with its summary, adding the ``files`` and the checksums by which an edit shows."""
    checksums = {path.name: checksum_of(path) for path in sorted(folder.iterdir()) if path.name != SUMMARY}
    summary = plain(summary | {"files": list(checksums), "checksums": checksums})
    summary[_OWN_CHECKSUM] = _checksum_of_content(summary)
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _checksum_of_content(summary: dict[str, Any]) -> str:
    content = {key: value for key, value in summary.items() if key != _OWN_CHECKSUM}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _summary_or_empty(folder: Path) -> dict[str, Any]:
    try:
        return read_summary(folder)
    except InputError:
        return {}


class FolderLock:
    """Runs that end in one folder at once take turns. The system lifts the lock of a process that is killed."""

    def __init__(self, folder: Path) -> None:
        self._lock = FileLock(folder.absolute() / _LOCK)

    def take(self) -> None:
        # Where a disk has no locks, the results matter more.
        with suppress(OSError, NotImplementedError):
            if not self._lock.is_locked:
                self._lock.acquire()

    def release(self) -> None:
        if self._lock.is_locked:
            # A run that waits on this file sees that it has gone, and makes another. Windows removes it on release.
            with suppress(OSError):
                os.unlink(self._lock.lock_file)
            self._lock.release()


@contextmanager
def staged_folder(folder: Path, inputs: list[Path], lock: FolderLock | None = None) -> Iterator[Path]:
    """Yield a place to write. On success its files replace the earlier results in `folder`.

    Only the same command's unedited results are ever removed, and never an input. What another
    command wrote, or the user changed, is set aside; `set_aside_notes` tells beforehand where. For
    that to stay true, pass the folder's `lock` and take it first. It is released here.
    """
    lock = lock or FolderLock(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder.")
    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    work = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        for name in ("new", "old", "aside"):
            (work / name).mkdir()
        yield work / "new"
        lock.take()
        _swap(folder, work, inputs)
    finally:
        lock.release()
        shutil.rmtree(work, ignore_errors=True)
        for parent in made:
            with suppress(OSError):
                parent.rmdir()


def set_aside_notes(folder: Path, staged: Path, command: str, inputs: list[Path]) -> list[str]:
    """What `staged_folder` will set aside to make way for the results that `command` has put in `staged`."""
    return _plan_clearance(folder, staged, command, inputs).notes


@dataclass
class _Clearance:
    """What becomes of the entries of a folder, by name, when new results arrive."""

    discarded: list[str] = field(default_factory=list)
    #: From each old name to the new one, which may lie in the `subfolder`.
    moved: dict[str, str] = field(default_factory=dict)
    #: Where another command's results go. Those that this run reads stay, and are `copied` there.
    subfolder: str | None = None
    copied: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _plan_clearance(folder: Path, staged: Path, command: object, inputs: list[Path]) -> _Clearance:
    plan = _Clearance()
    summary = _summary_or_empty(folder)
    earlier = _earlier_results(folder, summary)
    movable = [name for name in earlier if not _holds_input(folder / name, inputs)]
    if earlier and summary.get("command") != command:
        other = re.sub(r"\W", "_", str(summary.get("command", "results")))
        plan.subfolder = _free_name(folder, f"earlier-{other}")
        plan.moved = {name: f"{plan.subfolder}/{name}" for name in movable}
        plan.copied = [name for name in earlier if name not in movable]
        plan.notes.append(f"The earlier results of gpuexpr {other} were moved to {folder / plan.subfolder}.")
    else:
        for name in movable:
            if not _is_edited(folder / name, summary):
                plan.discarded.append(name)
                continue
            plan.moved[name] = _free_name(folder, f"{Path(name).stem}.edited", Path(name).suffix)
            verb = "had been" if "checksums" in summary else "may have been"
            plan.notes.append(f"The earlier {name} {verb} edited, so it was kept as {folder / plan.moved[name]}.")
    # A subfolder that a command nests may meet one that was the --out of a run of its own.
    for name in sorted(path.name for path in staged.iterdir() if path.is_dir()):
        if name not in earlier and _summary_or_empty(folder / name) and not _holds_input(folder / name, inputs):
            plan.moved[name] = _free_name(folder, f"{name}.earlier")
            plan.notes.append(f"The earlier results in {folder / name} were moved to {folder / plan.moved[name]}.")
    return plan


def _earlier_results(folder: Path, summary: dict[str, Any]) -> list[str]:
    """The entries of a folder that its summary accounts for, the summary first."""
    if not summary:
        return []
    present = {path.name: path for path in folder.iterdir()}
    listed = [SUMMARY, *map(str, summary.get("files", []))]
    if summary.get("command") == "demo" and "checksums" not in summary:
        # Release 0.1.0 did not list the folders of the demo's steps.
        listed += [name for name, path in present.items() if _summary_or_empty(path).get("command") == name]
    return [name for name in dict.fromkeys(listed) if name in present]


def _holds_input(path: Path, inputs: list[Path]) -> bool:
    return any(read.expanduser().resolve().is_relative_to(path.resolve()) for read in inputs)


def _is_edited(path: Path, summary: dict[str, Any]) -> bool:
    """Whether a result differs from what was written, or may do so."""
    checksums = summary.get("checksums")
    try:
        if not isinstance(checksums, dict):
            return path.name != SUMMARY and _is_newer_than_summary(path)
        if path.name == SUMMARY:
            return summary.get(_OWN_CHECKSUM) != _checksum_of_content(summary)
        return checksums.get(path.name) != checksum(path)
    except OSError:
        return True


def _is_newer_than_summary(path: Path) -> bool:
    completed = path.with_name(SUMMARY).stat().st_mtime_ns
    changed = max(member.stat().st_mtime_ns for member in (path, *path.rglob("*")))
    # Archives and some disks keep whole seconds, and a tie then proves nothing.
    return changed >= completed if completed % 10**9 == 0 else changed > completed


def _free_name(folder: Path, stem: str, suffix: str = "") -> str:
    names = (f"{stem}{suffix}" if number == 1 else f"{stem}-{number}{suffix}" for number in count(1))
    return next(name for name in names if not os.path.lexists(folder / name))


def _swap(folder: Path, work: Path, inputs: list[Path]) -> None:
    staged = work / "new"
    plan = _plan_clearance(folder, staged, _summary_or_empty(staged).get("command"), inputs)
    leaving = {name: work / "old" / name for name in plan.discarded}
    leaving |= {name: folder / target for name, target in plan.moved.items()}
    written = sorted((path.name for path in staged.iterdir()), key=lambda name: name == SUMMARY)
    if foreign := [name for name in written if os.path.lexists(folder / name) and name not in leaving]:
        raise InputError(
            f"{folder} already holds {name_some(foreign)}, which is an input or was not written by gpuexpr. "
            "Nothing was changed; give --out another folder."
        )
    for name in plan.copied:
        copy = shutil.copytree if (folder / name).is_dir() else shutil.copy2
        copy(folder / name, work / "aside" / name)
    moves = [] if plan.subfolder is None else [(work / "aside", folder / plan.subfolder)]
    # The summary leaves first and arrives last, so a folder that has one is complete.
    moves += [(folder / name, leaving[name]) for name in sorted(leaving, key=lambda name: name != SUMMARY)]
    moves += [(staged / name, folder / name) for name in written]
    _move_all_or_none(moves)


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    begun = 0
    try:
        for begun, (source, target) in enumerate(moves, 1):  # noqa: B007
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves[:begun]):
            if not os.path.lexists(source):
                target.rename(source)
        raise
