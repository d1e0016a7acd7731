"""The block runner: cache-sized blocks on threads for NumPy, large blocks in turn for a GPU."""

import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

import array_api_compat as compat

from gpuexpr.backend.devices import card_memory
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import settings, thread_count
from gpuexpr.backend.space import Array, Space, is_float, map_arrays, space_of
from gpuexpr.backend.threads import parallel_map

_Output = TypeVar("_Output")
#: What a step makes of one block: an array, or a tuple of arrays.
Partial: TypeAlias = Any

#: Working values per block. On the host a block and its temporaries stay near the L2 cache.
HOST_BLOCK = 96 * 1024
#: A card's block has a value for so many of its bytes, within these bounds. It follows the card's size and not what
#: is free, so that the same call always adds the same blocks.
_CARD_BYTES_PER_VALUE, _DEVICE_BLOCK, _LARGEST_BLOCK = 128, 2**25, 2**28
#: Partial results wait for their turn to be combined; this many values bound the queue.
_WAVE_VALUES = 32 * 1024 * 1024
_WAVE_BLOCKS = 512
#: Under a memory budget, each working value of a block is allowed this many bytes.
_BUDGET_PER_VALUE = 64


def block_values(space: Space) -> int:
    """How many working values one block may hold."""
    values = HOST_BLOCK if space.on_host else _DEVICE_BLOCK
    if not space.on_host and compat.is_cupy_namespace(space.xp):
        values = min(max(values, card_memory(space.device.id) // _CARD_BYTES_PER_VALUE), _LARGEST_BLOCK)
    return values if settings.memory is None else min(values, settings.memory // _BUDGET_PER_VALUE)


def ceil_div(total: int, size: int) -> int:
    """How many pieces of `size` it takes to hold `total`."""
    return -(-total // size)


def spans(start: int, stop: int, size: int) -> list[slice]:
    """Cut a range into nearly equal slices of at most `size`."""
    count = ceil_div(stop - start, max(size, 1))
    edges = [start + (stop - start) * i // max(count, 1) for i in range(count + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def run_blocks(
    step: Callable[[slice], _Output], length: int, space: Space, *, cost: int, least: int = 1
) -> Iterator[_Output]:
    """Yield `step(span)` over `range(length)`, in order.

    `cost` is the number of working values per item. On the host a block holds at least `least`
    items, for matrix products that would starve on fewer. Block edges never depend on the number
    of threads, so neither does the answer.
    """
    size = max(block_values(space) // max(cost, 1), 1)
    if not space.on_host:
        yield from _run_in_turn(step, length, size)
        return
    size = max(size, least)
    if 0 < length <= size:
        yield step(slice(0, length))
        return
    blocks = spans(0, length, size)
    wave = max(thread_count(), min(_WAVE_BLOCKS, _WAVE_VALUES // (size * max(cost, 1))))
    for first in range(0, len(blocks), wave):
        yield from parallel_map(step, blocks[first : first + wave])


def _run_in_turn(step: Callable[[slice], _Output], length: int, size: int) -> Iterator[_Output]:
    """Blocks that do not fit in a device's memory are halved."""
    start = 0
    while start < length:
        stop = min(start + size, length)
        try:
            output = step(slice(start, stop))
        except MemoryError:
            if stop - start == 1:
                raise
            size = (stop - start) // 2
            continue
        yield output
        start = stop


def each_block(step: Callable[[slice], object], length: int, space: Space, *, cost: int, least: int = 1) -> None:
    """Run a step that writes its own output."""
    with progress("", length) as report:
        for _ in run_blocks(lambda span: (step(span), report(span.stop)), length, space, cost=cost, least=least):
            pass


def add_up(partials: Iterable[Partial]) -> Partial:
    """Add arrays, or tuples of arrays, from left to right and in float64."""
    total: Partial = None
    for number, partial in enumerate(partials):
        # The first partial may be a view of the caller's data, but the first sum is ours to overwrite.
        add = operator.add if number == 1 else operator.iadd
        if number == 0:
            total = map_arrays(_widen, partial)
        elif isinstance(partial, tuple):
            total = tuple(add(left, right) for left, right in zip(total, partial, strict=True))
        else:
            total = add(total, partial)
    return total


def _widen(array: Array) -> Array:
    return space_of(array).wide.floats(array) if is_float(array) else array


class _Stack:
    """Collects arrays, or tuples of arrays, into `length` rows. Threads may write to it at once."""

    def __init__(self, length: int, space: Space) -> None:
        self.length, self.space = length, space
        self._outputs: list[Array] = []
        self._several = False
        self._lock = threading.Lock()

    def write(self, start: int, partial: Partial) -> int:
        """Put a block's results at row `start`. Returns the row after them."""
        space = self.space
        self._several = isinstance(partial, tuple)
        parts = [space.adopt(part) for part in (partial if self._several else (partial,))]
        stop: int = start + parts[0].shape[0]
        if stop - start == self.length:
            self._outputs = parts
            return stop
        with self._lock:
            self._outputs = self._outputs or [
                space.xp.empty((self.length, *part.shape[1:]), dtype=part.dtype, device=space.device) for part in parts
            ]
        for output, part in zip(self._outputs, parts, strict=True):
            output[start:stop, ...] = part
        return stop

    @property
    def result(self) -> Partial:
        return tuple(self._outputs) if self._several else self._outputs[0]


def join(partials: Iterable[Partial], length: int, space: Space) -> Partial:
    """Stack results that arrive in order."""
    stack = _Stack(length, space)
    start = 0
    for partial in partials:
        start = stack.write(start, partial)
    return stack.result


def stack_blocks(step: Callable[[slice], Partial], length: int, space: Space, *, cost: int, least: int = 1) -> Partial:
    """Run a step that returns one row per item, and stack the rows."""
    stack = _Stack(length, space)
    each_block(lambda span: stack.write(span.start, step(span)), length, space, cost=cost, least=least)
    return stack.result
