"""Process-wide limits: memory, threads, kernels and the progress bar. Calls hand them on to their tasks."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from gpuexpr.errors import InputError, check_count, check_switch

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


@dataclass
class _Settings:
    memory: int | None = None
    threads: int | None = None
    progress: bool = True
    kernels: bool | Literal["auto"] = "auto"


_SWITCH_WORDS = dict.fromkeys(("0", "false", "off", "no"), False) | dict.fromkeys(("1", "true", "on", "yes"), True)
settings = _Settings(kernels=_SWITCH_WORDS.get(os.environ.get("GPUEXPR_KERNELS", "").strip().lower(), "auto"))
_routes: ContextVar[dict[str, bool]] = ContextVar("routes")


class configure:
    """Set limits for the process, or for a ``with`` block. Options left out keep their value.

    `memory` is the budget in bytes, or text such as ``"8GB"``: larger requests are refused and
    files are streamed in slabs that fit it. `threads` overrides the CPU affinity and
    ``OMP_NUM_THREADS``. `progress=False` hides the bar that long work shows on a terminal and in Jupyter.

    `kernels` is ``"auto"`` to use compiled kernels on work that pays for loading them, True to use
    them on all work, even if that means waiting for the compiler, or False for array calls alone.
    The variable ``GPUEXPR_KERNELS``, 1 or 0, sets its first value.
    """

    def __init__(
        self,
        *,
        memory: int | str | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        kernels: bool | Literal["auto"] | None = None,
    ) -> None:
        self._before = asdict(settings)
        changes = {
            "memory": None if memory is None else parse_size(memory),
            "threads": None if threads is None else check_count("threads", threads),
            "progress": None if progress is None else check_switch("progress", progress),
            "kernels": None if kernels is None else _check_kernels(kernels),
        }
        vars(settings).update({name: value for name, value in changes.items() if value is not None})

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        vars(settings).update(self._before)


def _check_kernels(kernels: object) -> bool | str:
    if not isinstance(kernels, str):
        return check_switch("kernels", kernels)
    if kernels != "auto":
        raise InputError(f"kernels is {kernels!r}; give True, False or 'auto'.")
    return kernels


def current_routes() -> dict[str, bool]:
    """For each CPU kernel that this call has asked for, whether it could be had. Outside a call, nothing is kept."""
    return _routes.get({})


@contextmanager
def under_routes(routes: dict[str, bool]) -> Iterator[None]:
    token = _routes.set(routes)
    try:
        yield
    finally:
        _routes.reset(token)


def parse_size(size: int | str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if match is None or float(match[1]) * _UNITS[match[2]] < 1e6:
        raise InputError(f"memory is {size!r}; give a size of at least 1MB, such as '500MB' or '8GB'.")
    number, prefix, is_binary = match.groups()
    unit = 1024 ** list(_UNITS).index(prefix) if is_binary else _UNITS[prefix]
    return int(float(number) * unit)


def thread_count() -> int:
    """The cores this process may use, capped by ``OMP_NUM_THREADS``."""
    if settings.threads is not None:
        return settings.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


def host_memory() -> int:
    """Bytes that a request may take: the budget, or else what the machine and the job have left."""
    if settings.memory is not None:
        return settings.memory
    import psutil

    return int(min([psutil.virtual_memory().available, *_cgroup_limits()]))


def _cgroup_limits() -> list[int]:
    """A scheduler or a container kills the process at these, whatever the machine has."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return []
    limits = []
    for line in membership.read_text().splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            try:
                limits.append(int(Path(f"/sys/fs/cgroup/{controller}{folder}", name).read_text()))
            except (OSError, ValueError):
                continue
    return limits


def settings_for_tasks() -> dict[str, object]:
    """All that is set, but for the threads: each worker has cores of its own."""
    return {name: value for name, value in vars(settings).items() if name != "threads" and value is not None}


class _Loan:
    """Settings belong to the process, and a worker may run several tasks at once.

    Tasks that agree share one loan, which the last of them ends. A task that disagrees waits for that.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._tasks = 0
        self._lent: dict[str, object] = {}
        self._own: dict[str, object] = {}

    @contextmanager
    def __call__(self, wanted: dict[str, object]) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._tasks or wanted == self._lent)
            if not self._tasks:
                self._own = {name: value for name, value in vars(settings).items() if wanted.get(name, value) != value}
                self._lent = wanted
                vars(settings).update(wanted)
            self._tasks += 1
        try:
            yield
        finally:
            with self._changed:
                self._tasks -= 1
                if not self._tasks:
                    vars(settings).update(self._own)
                    self._changed.notify_all()


#: Encloses a task, with the outcome of `settings_for_tasks` in its caller.
under_settings = _Loan()
