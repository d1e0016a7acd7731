"""Names in any script: drawn with an installed font that has their characters, or else replaced by a key."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby

_NORMAL_WEIGHT = 400


@dataclass
class Lettering:
    """What the names on one figure need."""

    #: Font families to fall back on.
    families: list[str] = field(default_factory=list)
    #: From each piece of text that no font can draw to the mark that stands for it, such as ``[1]``.
    marks: dict[str, str] = field(default_factory=dict)

    def spell(self, text: str) -> str:
        pieces = []
        for is_drawn, run in groupby(text, self._can_draw):
            piece = "".join(run)
            pieces.append(piece if is_drawn else self.marks.setdefault(piece, f"[{len(self.marks) + 1}]"))
        return "".join(pieces)

    def _can_draw(self, character: str) -> bool:
        family = _family_with(character)
        if family and family not in self.families:
            self.families.append(family)
        return family is not None


_current: ContextVar[Lettering | None] = ContextVar("lettering", default=None)


@contextmanager
def lettering() -> Iterator[Lettering]:
    """Within the block, `drawable` minds the fonts. Outside it they are the user's, as set in Matplotlib."""
    token = _current.set(found := Lettering())
    try:
        yield found
    finally:
        _current.reset(token)


def drawable(text: str) -> str:
    current = _current.get()
    is_plain = text.isascii() and text.isprintable()
    return text if current is None or is_plain else current.spell(text)


@cache
def _family_with(character: str) -> str | None:
    """The family that draws a character: empty for the default one, and None if there is none."""
    import matplotlib

    # Before 3.11, Matplotlib would write these unjoined and from left to right.
    if unicodedata.bidirectional(character) in ("R", "AL") and matplotlib.__version_info__ < (3, 11):
        return None
    # Controls, surrogates and private characters have no agreed look.
    if unicodedata.category(character) in ("Cc", "Cs", "Co"):
        return None
    if ord(character) in _characters_of(_default_font()):
        return ""
    return next((family for family, path in _installed() if ord(character) in _characters_of(path)), None)


def _default_font() -> str:
    from matplotlib.font_manager import FontProperties, findfont

    return str(findfont(FontProperties()))


@cache
def _installed() -> list[tuple[str, str]]:
    """Each family's upright face nearest the normal weight, sans-serif families first."""
    from matplotlib.font_manager import fontManager

    # The last-resort fonts have every character, as a box; colour emoji are bitmaps that Agg cannot scale.
    unusable = ("lastresort", "coloremoji")
    faces = [
        face
        for face in fontManager.ttflist
        if face.style == "normal" and not any(word in face.name.lower().replace(" ", "") for word in unusable)
    ]
    faces.sort(key=lambda face: ("Sans" not in face.name, face.weight != _NORMAL_WEIGHT, face.name))
    paths: dict[str, str] = {}
    for face in faces:
        paths.setdefault(face.name, face.fname)
    return list(paths.items())


@cache
def _characters_of(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        # Matplotlib's list of fonts outlives those that are removed.
        return frozenset()
