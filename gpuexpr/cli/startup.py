"""Settings for a process that runs one command and ends, most of whose time goes to imports."""

import atexit
import gc

#: Imports make about half a million objects and no garbage; by default Python would search them 700 at a time.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def hasten() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # The collections that Python makes as it exits would free what the system is about to take back.
    atexit.register(gc.freeze)
