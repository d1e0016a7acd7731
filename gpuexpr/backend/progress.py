"""A progress bar for long work: shown on a terminal and in Jupyter, silent in a batch log."""

import html
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, TypeAlias

from gpuexpr.backend.forking import in_each_child
from gpuexpr.backend.settings import settings

#: Takes the amount done.
_Report: TypeAlias = Callable[[float], None]
#: Takes a label, the share done if it is known, and the seconds spent.
_Draw: TypeAlias = Callable[[str, float | None, float], None]
_Bar: TypeAlias = Callable[[], AbstractContextManager[_Draw]]

QUIET_SECONDS = 1.0
#: Between drawings. A notebook's server drops messages that come too fast.
_TICK_SECONDS = 0.2
#: The request to run a cell that last showed a bar, and the name of that bar's output.
_last_output: tuple[object, str] = (None, "")


@dataclass(eq=False)
class _Task:
    label: str
    total: float
    started: float
    done: float = 0


class _Display:
    """The one bar of a thread's nested tasks. A thread of its own keeps it moving through steps that report nothing."""

    def __init__(self, label: str, bar: _Bar) -> None:
        self.owner = threading.get_ident()
        #: The outermost first.
        self.tasks: list[_Task] = []
        self._label, self._bar, self._started = label, bar, time.monotonic()
        self._draw: _Draw | None = None
        self._next = self._started + QUIET_SECONDS
        self._lock, self._ended, self._opened = threading.Lock(), threading.Event(), ExitStack()

    def start(self) -> None:
        # The context tells a notebook which cell is running.
        ticker = threading.Thread(target=copy_context().run, args=(self._tick,), name="gpuexpr-progress", daemon=True)
        with suppress(RuntimeError):
            ticker.start()

    def _tick(self) -> None:
        while not self._ended.wait(_TICK_SECONDS):
            self.refresh()

    def refresh(self) -> None:
        """Show the outermost task that has a total and has lasted, so that a loop of short passes does not flicker."""
        if (now := time.monotonic()) < self._next:
            return
        with self._lock, suppress(OSError):
            if self._ended.is_set():
                return
            self._next = now + _TICK_SECONDS
            self._draw = self._draw or self._opened.enter_context(self._bar())
            task = next((task for task in self.tasks[:] if task.total and now - task.started >= QUIET_SECONDS), None)
            share = None if task is None else min(task.done / task.total, 1.0)
            self._draw((task and task.label) or self._label, share, now - self._started)

    def end(self) -> None:
        self._ended.set()
        with self._lock, suppress(OSError):
            self._opened.close()


#: The display that is open, if any, under the key 0: `setdefault` lets one of several threads win without a lock.
_screen: dict[int, _Display] = {}
in_each_child(_screen.clear)


@contextmanager
def progress(label: str, total: float = 0) -> Iterator[_Report]:
    """Yield a function that takes the amount done. Without a `total`, only the time spent is shown.

    Nested tasks share a bar. One without a `label` opens none, and only fills in that of the task around it.
    """
    with ExitStack() as stack:
        if label and not _screen and settings.progress and (bar := _kind_of_bar()):
            new = _Display(label, bar)
            if _screen.setdefault(0, new) is new:
                stack.callback(_close, new)
                new.start()
        display = _screen.get(0)
        if display is None or display.owner != threading.get_ident():
            yield lambda _: None
            return
        task = _Task(label, total, time.monotonic())
        display.tasks.append(task)
        stack.callback(display.tasks.remove, task)

        def report(done: float) -> None:
            task.done = done
            display.refresh()

        yield report


def _close(display: _Display) -> None:
    # A forked child has lost its parent's display, whose lock may be held.
    if _screen.get(0) is display:
        _screen.clear()
        display.end()


def _kind_of_bar() -> _Bar | None:
    if hasattr(_shell(), "kernel"):
        return _notebook_bar
    return _terminal_bar if sys.stderr and sys.stderr.isatty() else None


def _shell() -> Any:
    """IPython's, if it is running. It is never imported for this."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def _status(share: float | None, seconds: float) -> str:
    return f"{seconds:,.0f} s" if share is None else f"{share:.0%}, {seconds:,.0f} s"


@contextmanager
def _terminal_bar() -> Iterator[_Draw]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    with Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False) as live:

        def draw(label: str, share: float | None, seconds: float) -> None:
            line, bar = Table.grid(padding=(0, 1)), ProgressBar(None if share is None else 1, share or 0, width=40)
            line.add_row(Text(label), bar, _status(share, seconds))
            live.update(line, refresh=True)

        yield draw


@contextmanager
def _notebook_bar() -> Iterator[_Draw]:
    """An output that is updated in place, and emptied at the end.

    A kernel cannot remove one output without the cell's others, so all the bars of a cell share one.
    """
    global _last_output
    shell = _shell()
    request = getattr(shell, "parent_header", {}).get("header", {}).get("msg_id", shell.execution_count)

    def show(content: dict[str, str], *, update: bool = True) -> None:
        shell.display_pub.publish(content, transient={"display_id": _last_output[1]}, update=update)

    if _last_output[0] != request:
        _last_output = (request, uuid.uuid4().hex)
        show({}, update=False)

    def draw(label: str, share: float | None, seconds: float) -> None:
        value, status = "" if share is None else f' value="{share:.3f}" max="1"', _status(share, seconds)
        bar = f"{html.escape(label)} <progress{value}></progress> {status}"
        show({"text/html": bar, "text/plain": f"{label} {status}"})

    try:
        yield draw
    finally:
        show({})
