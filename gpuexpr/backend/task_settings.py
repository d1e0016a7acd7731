"""The caller's settings, carried by a task to the process that runs it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gpuexpr.backend.settings import settings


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
