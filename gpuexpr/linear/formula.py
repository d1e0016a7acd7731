"""Formulas: the fixed part goes to formulaic, and lme4's ``(effects | group)`` terms are split off."""

import re
from typing import NamedTuple

from gpuexpr.errors import InputError


class RandomTerm(NamedTuple):
    effects: str
    groups: tuple[str, ...]
    correlated: bool


def _split(text: str, mark: str) -> list[str]:
    """Split at a character that stands outside brackets and quotes."""
    parts, depth, quote, start = [], 0, "", 0
    for at, character in enumerate(text):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
        elif character in "([{)]}":
            depth += 1 if character in "([{" else -1
        elif character == mark and depth == 0:
            parts.append(text[start:at].strip())
            start = at + 1
    return [*parts, text[start:].strip()]


def split_formula(formula: str) -> tuple[str, list[RandomTerm]]:
    """The fixed right-hand side, and the random terms with ``a/b`` expanded into a and a:b."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as '~ genotype * diet', not {type(formula).__name__}.")
    *response, right = _split(formula, "~")
    if len(response) > 1 or (response and not re.fullmatch(r"[\w.]*", response[0])):
        raise InputError(f"In {formula!r}, leave the left of ~ empty: the responses are the table's genes.")
    fixed, random = [], []
    for term in _split(right, "+"):
        sides = _split(term[1:-1], "|") if term.startswith("(") and term.endswith(")") else [term]
        if len(sides) == 1 and "|" not in re.sub(r"`[^`]*`|\w\([^()]*\)", "", term):
            fixed.append(term)
            continue
        if len(sides) == 1 or not sides[0] or not sides[-1] or any(sides[1:-1]):
            raise InputError(f"In {formula!r}, write each random term on its own, as + (1 | mouse).")
        groups: tuple[str, ...] = ()
        for level in _split(sides[-1], "/"):
            groups += tuple(name.strip("`") for name in _split(level, ":"))
            random.append(RandomTerm(sides[0], groups, correlated=len(sides) == 2))
    return " + ".join(fixed) or "1", random


def fixed_only(formula: str) -> str:
    fixed, random = split_formula(formula)
    if random:
        raise InputError(f"The formula {formula!r} has a random term, which only gpuexpr.lmm takes.")
    return fixed
