"""What a container or a job scheduler allows this process, whatever the machine has. Both versions of cgroups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of this process's group and of those above it, and whether each is of the first version."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                yield from ((_ROOT / controllers / folder, bool(controllers)) for folder in (own, *own.parents))


def memory_left() -> list[int]:
    """Bytes, for each group that has a limit. Beyond one, the process is killed."""
    left = []
    for folder, is_old in _groups("memory"):
        with suppress(OSError, ValueError):
            limit = int((folder / ("memory.limit_in_bytes" if is_old else "memory.max")).read_text())
            left.append(max(limit - _memory_held(folder, is_old), 0))
    return left


def _memory_held(folder: Path, is_old: bool) -> int:
    """The use counts cached files, which the system gives up when it must."""
    try:
        used = int((folder / ("memory.usage_in_bytes" if is_old else "memory.current")).read_text())
    except (OSError, ValueError):
        return 0
    with suppress(OSError, ValueError):
        sizes = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        prefix = "total_" if is_old else ""
        used -= sum(int(sizes.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
    return max(used, 0)


@cache
def cores_allowed() -> tuple[int, ...]:
    """For each group that has a quota of processor time. More threads than this would only be paused."""
    allowed = []
    for folder, is_old in _groups("cpu"):
        with suppress(OSError, ValueError):
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_old else ("cpu.max",)
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0:
                allowed.append(math.ceil(quota / period))
    return tuple(allowed)
