"""Columns as a page stores them: deflated, in base 64. ``unpacking.js`` is the other half."""

import base64
import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuexpr.backend.space import Host

_LONGEST_TEXT = 200
#: In a table this short, large numbers keep all their digits: likelihoods differ only in the last.
_MOST_EXACT = 2000
#: A number is its sign times (its exponent + `_BIAS`) x 10,000 + its four leading digits. The codes sort as the
#: numbers do, show the digits that the tables have, and hold p-values far below the smallest float.
_BIAS, _MISSING = 200_000, -(2**31)
_INFINITE = 2**31 - 1


@dataclass(frozen=True)
class Packed:
    #: ``text``, ``exact`` or ``decimal``.
    kind: str
    data: str


@dataclass(frozen=True, eq=False)
class Log10:
    """Positive numbers that are given by their logs, since some are too small for a float."""

    logs: Host


def pack(values: Any) -> Packed:
    """Of a Series or a `Log10`."""
    if isinstance(values, Log10):
        return Packed("decimal", _planes(_decimal_codes(values.logs, np.ones(len(values.logs)))))
    if values.dtype.kind not in "fiu":
        texts = [str(value)[:_LONGEST_TEXT] for value in values.astype(object).where(values.notna(), "").tolist()]
        return Packed(
            "text", _deflated(json.dumps(texts, ensure_ascii=False, separators=(",", ":")).encode(errors="replace"))
        )
    numbers = values.to_numpy(float, na_value=np.nan)
    present = numbers[~np.isnan(numbers)]
    largest = np.abs(present).max(initial=0)
    if largest < 2**53 and (
        np.array_equal(present, present.round()) or (largest >= 1000 and len(numbers) <= _MOST_EXACT)
    ):
        return Packed("exact", _planes(numbers.astype("<f8")))
    with np.errstate(divide="ignore"):
        return Packed("decimal", _planes(_decimal_codes(np.log10(np.abs(numbers)), np.sign(numbers))))


def _decimal_codes(logs: Host, signs: Host) -> Host:
    bounded = np.clip(np.nan_to_num(np.asarray(logs, float)), 1 - _BIAS, 400)
    exponents = np.floor(bounded)
    digits = np.round(10 ** (bounded - exponents + 3))
    # 9.9996 rounds to 1.000 of the next power.
    exponents, digits = exponents + (digits == 10_000), np.where(digits == 10_000, 1000, digits)
    codes = np.select([logs == np.inf, logs == -np.inf], [_INFINITE, 0], (exponents + _BIAS) * 10_000 + digits)
    return np.where(np.isnan(logs), _MISSING, signs * codes).astype("<i4")


def _planes(numbers: Host) -> str:
    """All the first bytes, then all the second: like stands beside like, and deflates far better."""
    return _deflated(numbers.view(np.uint8).reshape(-1, numbers.itemsize).T.tobytes())


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()
