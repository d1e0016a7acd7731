"""A progress bar for long work: shown on a terminal, silent in a batch log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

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
    shown: list[Any] = []
    with ExitStack() as stack:
        stack.callback(_screen.release)

        def report(done: float) -> None:
            if not shown and time.monotonic() - started >= QUIET_SECONDS:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                shown.extend([bar, bar.add_task(label, total=total)])
            if shown:
                shown[0].update(shown[1], completed=done)

        yield report
