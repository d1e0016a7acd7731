"""Exact counts of what the cards are asked to do."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple


class Launch(NamedTuple):
    name: str
    card: int
    grid: tuple[int, int, int]
    block: tuple[int, int, int]
    #: For one of CuPy's reductions, how many values go in and how many come out.
    reduces: tuple[int, int] | None

    @property
    def blocks(self):
        return prod(self.grid)


@dataclass
class Activity:
    kernels: list[Launch] = field(default_factory=list)
    #: Calls of cuBLAS, cuSOLVER and Thrust, by name. On a real card each is one launch or several.
    library_calls: Counter = field(default_factory=Counter)
    #: Copies and their bytes, by direction: "up", "down", "within" a card (fills too), and "between" cards.
    copies: Counter = field(default_factory=Counter)
    bytes: Counter = field(default_factory=Counter)
    #: Times that the host waited for work that it had queued.
    waits: int = 0
    #: The cards on which anything ran.
    cards: set[int] = field(default_factory=set)

    @property
    def launches(self):
        """All that is queued to run on a card: kernels, library calls, and copies and fills within it."""
        return len(self.kernels) + self.library_calls.total() + self.copies["within"]


_recordings: list[Activity] = []
_queued = False


@contextmanager
def recording():
    _recordings.append(activity := Activity())
    try:
        yield activity
    finally:
        _recordings.pop()


@contextmanager
def unrecorded():
    paused, _recordings[:] = list(_recordings), []
    try:
        yield
    finally:
        _recordings[:] = paused


def _queue():
    global _queued
    _queued = True
    return _recordings


def note_launch(launch):
    for activity in _queue():
        activity.kernels.append(launch)
        activity.cards.add(launch.card)


def note_call(name, card):
    for activity in _queue():
        activity.library_calls[name] += 1
        activity.cards.add(card)


def note_copy(direction, size):
    for activity in _queue():
        activity.copies[direction] += 1
        activity.bytes[direction] += size


def note_wait():
    """A second wait in a row finds nothing to wait for, and is not counted."""
    global _queued
    for activity in _recordings:
        activity.waits += _queued
    _queued = False
