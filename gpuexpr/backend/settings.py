"""Process-wide limits: memory, threads, kernels and the progress bar. Calls hand them on to their tasks."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any, Literal

from gpuexpr.backend import cgroups
from gpuexpr.backend.forking import fork_safe, in_each_child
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
_DEFAULTS = asdict(settings)
#: The calls of `configure` that still hold, the latest last.
_in_force: list["configure"] = []
_lock = fork_safe(threading.RLock())
_routes: ContextVar[dict[str, bool]] = ContextVar("routes")


class configure:
    """Set limits for the process, or for a ``with`` block. Options left out keep their value.

    `memory` is the budget in bytes, or text such as ``"8GB"``: larger requests are refused and
    files are streamed in slabs that fit it. `threads` overrides the CPU affinity and
    ``OMP_NUM_THREADS``. `progress=False` hides the bar that long work shows on a terminal and in Jupyter.

    `kernels` is ``"auto"`` to use compiled kernels on work that pays for loading them, True to use
    them on all work, even if that means waiting for the compiler, or False for array calls alone.
    The variable ``GPUEXPR_KERNELS``, 1 or 0, sets its first value.

    Settings hold for all threads. Where the blocks of several overlap, the latest that is still open holds.
    """

    def __init__(
        self,
        *,
        memory: int | str | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        kernels: bool | Literal["auto"] | None = None,
    ) -> None:
        changes = {
            "memory": None if memory is None else parse_size(memory),
            "threads": None if threads is None else check_count("threads", threads),
            "progress": None if progress is None else check_switch("progress", progress),
            "kernels": None if kernels is None else _check_kernels(kernels),
        }
        self._changes = {name: value for name, value in changes.items() if value is not None}
        self._thread = threading.get_ident()
        with _lock:
            _in_force.append(self)
            vars(settings).update(self._changes)

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        """Undo this call, and those that its thread has made since. What other threads have set stays."""
        with _lock:
            place = _in_force.index(self) if self in _in_force else len(_in_force)
            _in_force[place:] = [call for call in _in_force[place:] if call._thread != self._thread]
            changes = {name: value for call in _in_force for name, value in call._changes.items()}
            vars(settings).update(_DEFAULTS | changes)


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
    """The cores this process may use, capped by its quota and by ``OMP_NUM_THREADS``."""
    if settings.threads is not None:
        return settings.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min((cores, *cgroups.cores_allowed()))
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


def host_memory() -> int:
    """Bytes that a request may take: the budget, or else what the machine and the job have left."""
    if settings.memory is not None:
        return settings.memory
    import psutil

    return int(min([psutil.virtual_memory().available, *cgroups.memory_left()]))


def settings_for_tasks() -> dict[str, object]:
    """All that is set, but for the threads: each worker has cores of its own."""
    return {name: value for name, value in vars(settings).items() if name != "threads" and value is not None}


class _Loan:
    """Settings belong to the process, and a worker may run several tasks at once.

    Tasks that agree run together. A task that disagrees waits until the last of them has ended.
    """

    def __init__(self) -> None:
        self._clear()
        in_each_child(self._clear)

    def _clear(self) -> None:
        self._changed = threading.Condition()
        self._tasks = 0

    @contextmanager
    def __call__(self, wanted: dict[str, Any]) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._tasks or wanted == self._lent)
            if not self._tasks:
                self._lent: dict[str, Any] = wanted
                self._call = configure(**wanted)
                # No thread owns it: the last task to end may be on any.
                self._call._thread = id(self._call)
            self._tasks += 1
        try:
            yield
        finally:
            with self._changed:
                self._tasks -= 1
                if not self._tasks:
                    self._call.__exit__()
                    self._changed.notify_all()


#: Encloses a task, with the outcome of `settings_for_tasks` in its caller.
under_settings = _Loan()
