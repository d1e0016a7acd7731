"""A progress bar for long work: shown on a terminal, silent in a batch log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from gpuexpr.backend.settings import settings

QUIET_SECONDS = 1.0
_screen = threading.Lock()


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done. Only the outermost task draws a bar."""
    if not (settings.progress and sys.stderr and sys.stderr.isatty() and _screen.acquire(blocking=False)):
        yield lambda _: None
        return
    started = time.monotonic()
    draw: Callable[[float], None] | None = None
    with ExitStack() as stack:
        stack.callback(_screen.release)

        def report(done: float) -> None:
            nonlocal draw
            if draw is None and time.monotonic() - started >= QUIET_SECONDS:
                draw = stack.enter_context(_bar(label, total))
            if draw is not None:
                draw(done)

        yield report


@contextmanager
def _bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
