"""Columns as a page stores them: deflated, in base 64. ``unpacking.js`` is the other half."""

import base64
import json
import zlib
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.table.aliases import Series

LONGEST_TEXT = 200
#: In a table this short, large numbers keep all their digits: likelihoods differ only in the last.
_MOST_EXACT = 2000
#: A number is its sign times (its exponent + `_BIAS`) x 10,000 + its four leading digits. The codes sort as the
#: numbers do, show the digits that the tables have, and hold p-values far below the smallest float.
_BIAS = 200_000
_MISSING, _INFINITE = -(2**31), 2**31 - 1
#: Above that of any float, and low enough for its code to fit in 32 bits.
_LARGEST_EXPONENT = 400


@dataclass(frozen=True)
class Packed:
    #: ``text``, ``exact`` or ``decimal``.
    kind: str
    data: str


def pack(values: Series) -> Packed:
    if values.dtype.kind not in "fiu":
        return _pack_texts(values)
    numbers = values.to_numpy(float, na_value=np.nan)
    if _needs_every_digit(numbers):
        return Packed("exact", _planes(numbers.astype("<f8")))
    with np.errstate(divide="ignore"):
        logs = np.log10(np.abs(numbers))
    return Packed("decimal", _planes(_decimal_codes(logs, np.sign(numbers))))


def pack_logs(logs: Host) -> Packed:
    """Positive numbers that are given by their log10, since some are too small for a float."""
    return Packed("decimal", _planes(_decimal_codes(logs, np.ones(len(logs)))))


def _pack_texts(values: Series) -> Packed:
    cells = values.astype(object).where(values.notna(), "").tolist()
    listed = json.dumps([str(cell)[:LONGEST_TEXT] for cell in cells], ensure_ascii=False, separators=(",", ":"))
    return Packed("text", _deflated(listed.encode(errors="replace")))


def _needs_every_digit(numbers: Host) -> bool:
    """Whole numbers do, such as positions, and the large ones of a short table."""
    present = numbers[~np.isnan(numbers)]
    largest = np.abs(present).max(initial=0)
    # Beyond this a float has lost its last digits, and every one is whole.
    if largest >= 2**53:
        return False
    are_whole = np.array_equal(present, present.round())
    return are_whole or (largest >= 1000 and len(numbers) <= _MOST_EXACT)


def _decimal_codes(logs: Host, signs: Host) -> Host:
    bounded = np.clip(np.nan_to_num(np.asarray(logs, float)), 1 - _BIAS, _LARGEST_EXPONENT)
    exponents = np.floor(bounded)
    digits = np.round(10 ** (bounded - exponents + 3))
    # 9.9996 rounds to 1.000 of the next power.
    carries = digits == 10_000
    exponents[carries] += 1
    digits[carries] = 1000
    codes = (exponents + _BIAS) * 10_000 + digits
    codes[logs == np.inf] = _INFINITE
    codes[logs == -np.inf] = 0
    return np.where(np.isnan(logs), _MISSING, signs * codes).astype("<i4")


def _planes(numbers: Host) -> str:
    """All the first bytes, then all the second: like stands beside like, and deflates far better."""
    return _deflated(numbers.view(np.uint8).reshape(-1, numbers.itemsize).T.tobytes())


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()
