"""A forked child has its parent's locks and pools, but none of the threads that would release or serve them."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

_Lock = TypeVar("_Lock", "threading.Lock", "threading.RLock")


def fork_safe(lock: _Lock) -> _Lock:
    """A fork waits for this lock, so that the child finds it free, and what it guards whole."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


def in_each_child(reset: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def _free_cached_properties() -> None:
    """In Python 3.11 each has one lock for all instances, which is held while it is computed."""
    ours = [module for name, module in sys.modules.items() if name.startswith("gpuexpr.")]
    for kind in (member for module in ours for member in vars(module).values() if isinstance(member, type)):
        for member in vars(kind).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    in_each_child(_free_cached_properties)
