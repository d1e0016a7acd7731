"""Numbers as people write them: decimal commas, thousands marks and the spellings of a missing value."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nd", "n.d.", "missing", "<na>", ".", "-", "--", "?",
     "\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#num!", "#div/0!", "#value!", "#null!", "\\n",
     "undetermined", "undet", "undet.", "no ct", "no cq", "no data", "not detected", "<lod", "< lod", "filtered"]
)  # fmt: skip
COMMAS_NOTE = "Commas were read as decimal marks."
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_BARE_NONZERO = r"^[-+]?[1-9]\d*$"
#: To be filled with the thousands marks, and with what may follow the groups.
_GROUPED = r"^[-+]?[1-9]\d{0,2}([%s]\d{3})+%s$"
#: Any cell that a person would take for a number, whatever its marks.
_LOOSE = "^[-+\N{MINUS SIGN}<>(]?" + rf"[.,]?\d[\d.,{_SPACES}]*([eE][-+]?\d+)?[%)-]?$"
#: So many cells like 1.234 beside bare numbers are ambiguous; in a small table, fewer are.
_ENOUGH_MARKS, _FEWEST_MARKS = 20, 5
_LONGEST_SHOWN = 100
_loose = re.compile(_LOOSE)
_spaced = re.compile(_GROUPED % (_SPACES, r"([.,]\d+)?"))


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= _LONGEST_SHOWN else f"{cell[:_LONGEST_SHOWN]}...")


def looks_numeric(cell: str) -> bool:
    return _loose.match(cell) is not None and (" " not in cell or _spaced.match(cell) is not None)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Parsed(NamedTuple):
    """Per cell: its value or NaN, whether it is missing, and whether it resembles a number."""

    values: Host
    missing: Host
    resembles: Host

    @property
    def is_mostly_numbers(self) -> bool:
        """Whether at least half of the cells that are not missing resemble numbers."""
        return bool(2 * self.resembles.sum() >= (~self.missing).sum())

    @property
    def bad(self) -> Host:
        return np.isnan(self.values) & ~self.missing


def are_exact_integers(values: Host) -> Host:
    """Which floats are whole, and small enough that no digit of theirs was lost."""
    return (np.abs(values) < 2**53) & (values == np.round(values))


def _matches(cells: pa.Array, pattern: str) -> Host:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def decimal_mark(
    cells: pa.Array, columns: Host, separator: str, locate: Callable[[int], str] | None = None
) -> str | None:
    """The decimal mark of Arrow cells, in the given `columns`. If 1,234 could mean either, None or an error."""
    marks = {mark: _matches(cells, rf"^[-+\x{{2212}}]?[\d.,{_SPACES}]*[{mark}]\d+([eE][-+]?\d+)?$") for mark in ".,"}
    grouped = {mark: _matches(cells, _GROUPED % (mark, "")) for mark in ".,"}
    certain = {mark: int(np.count_nonzero(marks[mark] & ~grouped[mark])) for mark in ".,"}
    if certain["."] or certain[","]:
        return "," if certain[","] > certain["."] else "."
    for mark, other in (".,", ",."):
        millions = _matches(cells, rf"^[-+]?\d+([{mark}]\d{{3}}){{2,}}$")
        # One 1.234.567 among numbers that all have three decimals is a damaged cell, and must not rescale them.
        is_rare = _ENOUGH_MARKS * millions.sum() < marks[mark].sum()
        is_stray = is_rare and not _matches(cells, _BARE_NONZERO).any()
        if millions.any() and not is_stray:
            return other
    if not (marks[","].any() or marks["."].any()):
        return "."
    ambiguous = "," if marks[","].any() else "."
    # Grouped thousands come with bare numbers below 1000 in the same columns, and never with any above.
    bare = _matches(cells, r"^[-+]?\d+$")
    large = _matches(cells, r"^[-+]?\d{4,}$").any()
    mixed = np.intersect1d(columns[bare], columns[marks[ambiguous]]).size > 0 and not large
    usual = "," if separator == ";" else "."
    n_marked = marks[ambiguous].sum()
    n_bare = (_matches(cells, _BARE_NONZERO) & np.isin(columns, columns[marks[ambiguous]])).sum()
    enough = n_marked >= _ENOUGH_MARKS or (n_marked >= _FEWEST_MARKS and 0 < n_bare <= 2 * n_marked)
    if ambiguous == usual and not (mixed and enough):
        return usual
    if ambiguous != usual and separator != "," and not mixed:
        return ambiguous
    if locate is None:
        return None
    at = int(np.argmax(marks[ambiguous]))
    raise InputError(
        f"{locate(at)}: {shown(cells[at].as_py())} could have a decimal mark or a thousands mark. "
        "Say which is the decimal mark with --decimal . or --decimal ,"
    )


def parse(cells: pa.Array, decimal: str) -> Parsed:
    """Parse an Arrow array of trimmed cells."""
    text = pc.replace_substring(pc.utf8_lower(cells), "\N{MINUS SIGN}", "-")
    missing = pc.is_in(text, value_set=pa.array(sorted(MISSING))).to_numpy(zero_copy_only=False)
    thousands = _SPACES + ("," if decimal == "." else ".")
    grouped = pc.match_substring_regex(text, _GROUPED % (thousands, rf"([{decimal}]\d*)?"))
    if pc.any(grouped).as_py():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{thousands}]", ""), text)
    if decimal == ",":
        # A point that is left must spoil its cell, rather than pass for a decimal mark.
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    text = pc.if_else(pc.match_substring_regex(text, _PLAIN), pc.utf8_ltrim(text, "+"), None)
    values = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    return Parsed(values, missing, ~np.isnan(values) | _matches(cells, _LOOSE))
