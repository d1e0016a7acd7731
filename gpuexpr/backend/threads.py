"""The thread pool that runs blocks on the CPU, and its truce with BLAS's own threads."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuexpr.backend.forking import fork_safe, in_each_child
from gpuexpr.backend.settings import current_routes, thread_count, under_routes

_Item = TypeVar("_Item")
_Output = TypeVar("_Output")
#: An object of threadpoolctl, which ships no types.
_Controller: TypeAlias = Any

_lock = fork_safe(threading.Lock())
_inside = threading.local()
#: An entry for each open `single_threaded_blas`. The first holds the limits to restore, and the others are None.
_pins: list[_Controller | None] = []


@cache
def _blas() -> _Controller:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="gpuexpr")


in_each_child(_pool.cache_clear)


def _is_inside_block() -> bool:
    return getattr(_inside, "block", False)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Blocks are the unit of parallelism: BLAS threads would fight them and vary the rounding.

    The limit is the whole process's, so the caller's other threads have it too while a call runs.
    """
    with _lock:
        _pins.append(None if _pins else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (first := _pins.pop()) is not None:
                first.restore_original_limits()


@contextmanager
def threaded_blas() -> Iterator[None]:
    """Lend the cores back to LAPACK for one factorisation that cannot be cut into blocks."""
    with _blas().limit(limits=1 if _is_inside_block() else thread_count()):
        yield


def parallel_map(function: Callable[[_Item], _Output], items: Sequence[_Item]) -> list[_Output]:
    """Apply a function to each item on the pool. Results keep the items' order."""
    threads = thread_count()
    if threads == 1 or len(items) <= 1 or _is_inside_block():
        return [function(item) for item in items]
    results: dict[int, _Output] = {}
    tickets = itertools.count()
    failed, routes = threading.Event(), current_routes()

    def work() -> None:
        _inside.block = True
        try:
            with np.errstate(all="ignore"), under_routes(routes):
                while (ticket := next(tickets)) < len(items) and not failed.is_set():
                    results[ticket] = function(items[ticket])
        except BaseException:
            failed.set()
            raise
        finally:
            _inside.block = False

    helpers = [_pool(threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[ticket] for ticket in range(len(items))]


def map_large(function: Callable[[_Item], _Output], items: Sequence[_Item]) -> list[_Output]:
    """`parallel_map` for a few long items. Those that would leave threads idle run in turn, and use them within."""
    even = len(items) - len(items) % thread_count()
    return [*parallel_map(function, items[:even]), *map(function, items[even:])]
