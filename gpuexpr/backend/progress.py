"""A progress bar for long work: shown on a terminal and in Jupyter, silent in a batch log."""

import html
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeAlias

from gpuexpr.backend.settings import settings

#: Takes the amount done.
_Report: TypeAlias = Callable[[float], None]

QUIET_SECONDS = 1.0
#: Between the messages to a notebook, whose server drops them if they come too fast.
_NOTEBOOK_SECONDS = 0.2
_screen = threading.Lock()
#: The request to run a cell that last showed a bar, and the name of that bar's output.
_last_output: tuple[object, str] = (None, "")


@contextmanager
def progress(label: str, total: float) -> Iterator[_Report]:
    """Yield a function that takes the amount done. Only the outermost task draws a bar."""
    bar = _kind_of_bar() if settings.progress else None
    if bar is None or not _screen.acquire(blocking=False):
        yield lambda _: None
        return
    started = time.monotonic()
    draw: _Report | None = None
    with ExitStack() as stack:
        stack.callback(_screen.release)

        def report(done: float) -> None:
            nonlocal draw
            if draw is None and time.monotonic() - started >= QUIET_SECONDS:
                draw = stack.enter_context(bar(label, total))
            if draw is not None:
                draw(done)

        yield report


def _kind_of_bar() -> Callable[[str, float], AbstractContextManager[_Report]] | None:
    if hasattr(_shell(), "kernel"):
        return _notebook_bar
    return _terminal_bar if sys.stderr and sys.stderr.isatty() else None


def _shell() -> Any:
    """IPython's, if it is running. It is never imported for this."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


@contextmanager
def _terminal_bar(label: str, total: float) -> Iterator[_Report]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _notebook_bar(label: str, total: float) -> Iterator[_Report]:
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
    shown_at = -_NOTEBOOK_SECONDS

    def draw(done: float) -> None:
        nonlocal shown_at
        if (now := time.monotonic()) - shown_at >= _NOTEBOOK_SECONDS:
            shown_at, share = now, min(done / total, 1.0) if total else 1.0
            bar = f'{html.escape(label)} <progress value="{share:.3f}" max="1"></progress> {share:.0%}'
            show({"text/html": bar, "text/plain": f"{label} {share:.0%}"})

    try:
        yield draw
    finally:
        show({})
