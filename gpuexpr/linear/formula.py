"""Formulas: the fixed part goes to formulaic, and lme4's ``(effects | group)`` terms are split off."""

import keyword
import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.errors import InputError, first_line, name_some
from gpuexpr.linear.quoting import QUOTED, STRING, term, unquoted
from gpuexpr.table.aliases import Frame

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec

#: A name as R allows it, unless it is that of a function or of an argument.
_NAME = r"(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=(?!=)))"


class RandomTerm(NamedTuple):
    effects: str
    groups: tuple[str, ...]
    correlated: bool


def split_at(text: str, mark: str) -> list[str]:
    """Split at a character that stands outside brackets and quotes."""
    parts = []
    depth = start = 0
    for token in re.finditer(rf"{QUOTED}|{STRING}|.", text):
        at, character = token.start(), token[0]
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == mark and depth == 0:
            parts.append(text[start:at].strip())
            start = at + 1
    return [*parts, text[start:].strip()]


def without_quoted(text: str) -> str:
    """What is left to hold operators, once quoted names and strings are gone."""
    return re.sub(rf"{QUOTED}|{STRING}", "", text)


def split_formula(formula: str) -> tuple[str, list[RandomTerm]]:
    """The fixed right-hand side, and the random terms with ``a/b`` expanded into a and a:b."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as '~ genotype * diet', not {type(formula).__name__}.")
    *response, right = split_at(formula, "~")
    if len(response) > 1 or (response and not re.fullmatch(r"[\w.]*", response[0])):
        raise InputError(f"In {formula!r}, leave the left of ~ empty: the responses are the table's genes.")
    fixed, random = [], []
    for part in split_at(right, "+"):
        sides = split_at(part[1:-1], "|") if part.startswith("(") and part.endswith(")") else [part]
        outside_names_and_calls = re.sub(r"\w\([^()]*\)", "", without_quoted(part))
        if len(sides) == 1 and "|" not in outside_names_and_calls:
            fixed.append(part)
            continue
        # Effects and a group stand at the ends, with nothing between the two bars of ``||``.
        if len(sides) == 1 or not sides[0] or not sides[-1] or any(sides[1:-1]):
            raise InputError(f"In {formula!r}, write each random term on its own, as + (1 | mouse).")
        groups: tuple[str, ...] = ()
        for level in split_at(sides[-1], "/"):
            groups += tuple(unquoted(name) for name in split_at(level, ":"))
            random.append(RandomTerm(sides[0], groups, correlated=len(sides) == 2))
    return " + ".join(fixed) or "1", random


def fixed_only(formula: str) -> str:
    fixed, random = split_formula(formula)
    if random:
        raise InputError(f"The formula {formula!r} has a random term, which only gpuexpr.lmm takes.")
    return fixed


def variables_of(formula: str, sheet: Frame) -> list[str]:
    """The sheet's columns that a right-hand side uses. Names with dots are whole names, as in R."""
    import formulaic

    from gpuexpr.linear.parsing import Masked

    masked = Masked(formula)
    try:
        used = masked.variables()
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
        odd = [name for name in map(str, sheet) if not re.fullmatch(r"[\w.]+", name) and name in formula]
        hint = f" Write a name with spaces or signs in backticks, as {term(odd[0])}." if odd else ""
        reason = masked.restored(first_line(error))
        raise InputError(f"The formula {formula!r} cannot be read: {reason}{hint}") from None
    # formulaic misses the arguments of some functions, and cuts a name at a dot.
    plain = set(re.findall(rf"{STRING}|({_NAME})", masked.text)) - {"", *masked.names}
    words = plain | set(masked.names.values())
    return sorted(name for name in words if name in sheet or name in used)


def as_python(formula: str, sheet: Frame) -> str:
    """The formula with its calls, which formulaic hands to Python, made to mean what they do in R.

    Python would read ``^`` as exclusive or, ``Dose.Group`` as an attribute and ``class`` as a keyword.
    """
    for start, stop in reversed(_code_spans(formula)):
        formula = formula[:start] + _translated(formula[start:stop], sheet) + formula[stop:]
    return formula


def _code_spans(formula: str) -> list[tuple[int, int]]:
    """Where the outermost calls lie, and what stands in braces."""
    spans = []
    depth = start = 0
    for token in re.finditer(rf"{QUOTED}|{STRING}|[\w.]+\(|[(){{}}]", formula):
        opens = token[0][-1] in "({"
        # A bare bracket outside all calls only groups terms.
        if opens and (depth or token[0] != "("):
            if not depth:
                start = token.start()
            depth += 1
        elif depth and token[0] in ")}":
            depth -= 1
            if not depth:
                spans.append((start, token.start()))
    return spans


def _translated(code: str, sheet: Frame) -> str:
    tokens = re.compile(rf"({QUOTED})|{STRING}|({_NAME})|\^")
    names = [unquoted(found[1] or found[2] or "") for found in tokens.finditer(code)]
    aliases = {name: re.sub(r"\W", "_", name) for name in names if name}

    def translate(found: re.Match[str]) -> str:
        name = unquoted(found[1]) if found[1] else found[2]
        if name is None or name not in sheet:
            return "**" if found[0] == "^" else found[0]
        # Coefficients are named after this text, so each kind of name keeps the spelling that callers know.
        if name.isidentifier() and not _is_unquotable(name):
            return name if name in code.replace(f"`{name}`", "") else found[0]
        garbled = any(
            other != name and not other.isidentifier() and alias.startswith(aliases[name])
            for other, alias in aliases.items()
        )
        if garbled or _is_unquotable(name):
            return f"Q({name!r})"
        return term(name) if "." in name else found[0]

    return tokens.sub(translate, code)


def _is_unquotable(name: str) -> bool:
    """Whether a call takes the name as a string. Python would turn the micro sign into a mu, for one."""
    return keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name or bool(set(name) & set("'\"\\"))


def evaluate(formula: "str | ModelSpec", sheet: Frame) -> "ModelMatrix":
    """formulaic's model matrix of a formula, or of a fitted specification."""
    import formulaic
    import pandas as pd

    from gpuexpr.linear.arithmetic import model_matrix

    try:
        with np.errstate(all="ignore"):
            # formulaic's own DataFrame takes twice as long to build.
            plain = model_matrix(formula, sheet.reset_index(drop=True))
        matrix = pd.DataFrame(np.asarray(plain, float), columns=list(plain.model_spec.column_names))
    except InputError:
        raise
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {first_line(error)}") from None
    bad = ~np.isfinite(matrix.to_numpy(float)).all(axis=0)
    if bad.any():
        raise InputError(f"The formula gives values that are not finite in {name_some(matrix.columns[bad])}.")
    return formulaic.ModelMatrix(matrix, plain.model_spec)
