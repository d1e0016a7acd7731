"""Work that holds the GIL, shared among forked copies of a command's process.

A copy starts with the modules and the data already in place, so only its answers are pickled. The library
never forks a user's program: a command allows it, once it knows that no GPU or Dask client is in use.
"""

import os
import pickle
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import IO, NoReturn, TypeVar

from gpuexpr.backend.settings import configure, thread_count

_Item = TypeVar("_Item")
_Output = TypeVar("_Output")

_MOST_PROCESSES = 8
#: The tickets, of two bytes each, must all fit in the smallest pipe.
_MOST_ITEMS = 2048
#: A copy that is this many seconds late, plus this many times our own share, is taken to be stuck.
_PATIENCE = 20

_allowed = ContextVar("forks allowed", default=False)
_chore: ContextVar[Callable[[], object] | None] = ContextVar("chore", default=None)


@contextmanager
def allowing_forks(allowed: bool) -> Iterator[None]:
    # Elsewhere there is no fork, or the system's libraries do not survive it.
    token = _allowed.set(allowed and sys.platform == "linux")
    try:
        yield
    finally:
        _allowed.reset(token)


@contextmanager
def meanwhile(chore: Callable[[], object] | None) -> Iterator[None]:
    """If copies are made within the block, this process does the chore, such as an import, before it joins them."""
    token = _chore.set(chore)
    try:
        yield
    finally:
        _chore.reset(token)


def in_a_copy(function: Callable[[], _Output]) -> _Output:
    """Call a function as `forked_map` would, so that it runs beside the chore of `meanwhile`, if there is one."""
    (output,) = forked_map(lambda _: function(), [None])
    return output


def can_fork() -> bool:
    return _allowed.get() and thread_count() > 1


def forked_map(
    function: Callable[[_Item], _Output], items: Sequence[_Item], reached: Callable[[int], None] = lambda _: None
) -> list[_Output]:
    """Apply a function to each item. Put the slowest first.

    Beyond its answer, the function may only write files, and in a way that is safe to repeat.
    `reached` is told the place of each item that this process begins, all earlier ones having been begun.
    What a copy fails to deliver is computed here, so that an error is raised as it would be without copies.
    """
    owner = os.getpid()

    def compute(place: int) -> _Output:
        if os.getpid() == owner:
            reached(place)
        elif os.getppid() != owner:
            raise ProcessLookupError("The command was killed.")
        return function(items[place])

    n_tasks = len(items) + (_chore.get() is not None)
    processes = min(thread_count(), n_tasks, _MOST_PROCESSES)
    found: dict[int, _Output] = {}
    if can_fork() and 1 < n_tasks <= _MOST_ITEMS:
        with configure(threads=1):
            found = _share(compute, len(items), processes - 1)
    return [found[place] if place in found else compute(place) for place in range(len(items))]


def _share(compute: Callable[[int], _Output], count: int, helpers: int) -> dict[int, _Output]:
    tickets, inlet = os.pipe()
    os.write(inlet, b"".join(place.to_bytes(2) for place in range(count)))
    os.close(inlet)

    def work() -> dict[int, _Output]:
        places = map(int.from_bytes, iter(lambda: os.read(tickets, 2), b""))
        return {place: compute(place) for place in places}

    running: dict[int, IO[bytes]] = {}
    with ExitStack() as stack:
        stack.callback(os.close, tickets)
        stack.callback(_stop, running)
        with suppress(OSError), warnings.catch_warnings():
            # Python warns of any other thread. Ours are idle or hashing, and a stuck copy is not waited for.
            warnings.simplefilter("ignore", DeprecationWarning)
            for _ in range(helpers):
                answers = stack.enter_context(tempfile.TemporaryFile())
                if (process := os.fork()) == 0:
                    _serve(work, answers)
                running[process] = answers
        started = time.monotonic()
        if (chore := _chore.get()) is not None:
            chore()
        found = work()
        deadline = time.monotonic() + _PATIENCE * (1 + time.monotonic() - started)
        for process, file in list(running.items()):
            status = _wait(process, deadline)
            if status is not None:
                del running[process]
            if status == 0:
                file.seek(0)
                theirs, issued = pickle.load(file)
                found |= theirs
                for warning in issued:
                    warnings.warn(warning, stacklevel=1)
    return found


def _serve(work: Callable[[], object], answers: IO[bytes]) -> NoReturn:
    """A copy must never unwind: the stack above it would remove the command's folder."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            found = work()
        pickle.dump((found, [warning.message for warning in caught]), answers)
        answers.flush()
        os._exit(0)
    finally:
        os._exit(1)


def _wait(process: int, deadline: float) -> int | None:
    """The exit status, or None if the process still runs at the deadline."""
    while time.monotonic() < deadline:
        try:
            ended, status = os.waitpid(process, os.WNOHANG)
        except ChildProcessError:
            # Where SIGCHLD is ignored, the system keeps no status.
            return 1
        if ended:
            return status
        time.sleep(0.003)
    return None


def _stop(running: dict[int, IO[bytes]]) -> None:
    for process in running:
        with suppress(OSError):
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
