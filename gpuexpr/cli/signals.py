"""Ctrl-C, a scheduler's SIGTERM and a closed terminal: each unwinds, leaves no partial results, and prints nothing."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: By convention, a process that a signal ends has this status plus the signal's number.
_SIGNALLED = 128
_SECONDS_TO_RETRY = 0.01
#: A terminal sends these to every process of a command. Windows has only the first.
_FROM_TERMINAL = [getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def exiting_quietly() -> Iterator[None]:
    """Within the block, these signals end the process by `SystemExit`, wherever they land."""
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def stop(number: int, _: object) -> None:
        # A terminal that closes and its shell each send one, and the second must not cut the tidying short.
        if number in received and number != signal.SIGINT and isinstance(sys.exception(), SystemExit):
            return
        received.append(number)
        sys.exit(_SIGNALLED + number)

    def retry(lost: "sys.UnraisableHookArgs") -> None:
        """Python prints and drops an exception raised in a finaliser, and every import runs some."""
        if not received or lost.exc_type is not SystemExit:
            report_unraisable(lost)
            return
        timer = threading.Timer(_SECONDS_TO_RETRY, signal.raise_signal, received[-1:])
        timer.daemon = True
        timer.start()

    # A shell has its background jobs ignore Ctrl-C, as nohup does a closed terminal, and that must hold.
    heeded = [signal.SIGTERM, *(number for number in _FROM_TERMINAL if signal.getsignal(number) is not signal.SIG_IGN)]
    previous = {number: signal.signal(number, stop) for number in heeded}
    sys.unraisablehook = retry
    try:
        yield
    finally:
        sys.unraisablehook = report_unraisable
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            # A library stopped halfway through its import may have raised an error of its own instead.
            sys.exit(_SIGNALLED + received[0])


@contextmanager
def sheltering_children() -> Iterator[None]:
    """Threads and processes that start within never get the terminal's signals. This one ends them as it unwinds."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    before = signal.pthread_sigmask(signal.SIG_BLOCK, _FROM_TERMINAL)
    try:
        # The first child would start this helper, which unblocks Ctrl-C.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, _FROM_TERMINAL)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
