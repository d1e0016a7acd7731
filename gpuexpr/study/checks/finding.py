"""What a check returns."""

from collections.abc import Sequence
from typing import NamedTuple


class Finding(NamedTuple):
    passed: bool
    message: str
    #: Remarks for the study's notes.
    notes: Sequence[str]


def passed(message: str, *, notes: Sequence[str] = ()) -> Finding:
    return Finding(True, message, notes)


def failed(*sentences: str, notes: Sequence[str] = ()) -> Finding:
    """The sentences say what was seen, the likely cause and what to try."""
    return Finding(False, " ".join(sentences), notes)
