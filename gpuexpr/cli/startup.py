"""Settings for a process that runs one command and ends, most of whose time goes to imports."""

import atexit
import gc
import os
import sys
from importlib import import_module
from types import ModuleType

#: Imports make about half a million objects and no garbage; by default Python would search them 700 at a time.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
#: glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD.
_ALLOCATOR = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}
#: Not empty once `hasten` has said that the process is a command's own.
_is_ours: list[bool] = []


def hasten() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # The collections that Python makes as it exits would free what the system is about to take back.
    atexit.register(gc.freeze)
    # A command opens no window. Matplotlib would search for a toolkit, or fail on the backend of a notebook above it.
    os.environ["MPLBACKEND"] = "agg"
    _is_ours.append(True)


def keep_freed_memory() -> None:
    """For a command that streams slabs. glibc would give each one's memory back, and fault it in again for the next."""
    if not _is_ours or sys.platform != "linux":
        return
    import ctypes

    if (set_option := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        for option, size in _ALLOCATOR.items():
            set_option(option, size)


def defer_numpy_tools() -> None:
    """The array API's wrappers copy each of NumPy's names, which would import its Fortran wrapper and test helpers."""
    if not _is_ours:
        return
    import numpy

    for name in ("f2py", "testing"):
        if f"numpy.{name}" not in sys.modules:
            setattr(numpy, name, _Deferred(f"numpy.{name}"))


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)
