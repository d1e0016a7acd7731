"""Ctrl-C and a scheduler's SIGTERM: both unwind, leave no partial results, and print nothing."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: By convention, a process that a signal ends has this status plus the signal's number.
_SIGNALLED = 128
_SECONDS_TO_RETRY = 0.01


@contextmanager
def exiting_quietly() -> Iterator[None]:
    """Within the block, these signals end the process by `SystemExit`, wherever they land."""
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def stop(number: int, _: object) -> None:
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

    # A shell has its background jobs ignore Ctrl-C, and that must hold.
    heeded = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        heeded.append(signal.SIGINT)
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
