"""Floats as text with nine digits, by array calls. Arrow's exact digits take several times longer."""

import math
from functools import cache

import numpy as np

from gpuexpr.backend.space import Host

_WIDEST_EXPONENT = 99
#: What would round up to 10 goes with the next power.
_ROUNDING_UP = 1 + 5.001e-10


@cache
def _words() -> tuple[Host, Host, Host, Host]:
    """Four bytes each: a tab, sign, digit and point; four digits; an exponent. And the factor for each exponent."""
    exponents = range(-_WIDEST_EXPONENT, _WIDEST_EXPONENT + 1)
    heads = [f"\t{sign}{digit}." for sign in "\0-" for digit in range(10)]
    texts = heads, [f"{group:04}" for group in range(10_000)], [f"e{exponent:+03}" for exponent in exponents]
    head, group, tail = (np.frombuffer("".join(words).encode(), np.uint32) for words in texts)
    return head, group, tail, np.array([float(f"1e{8 - exponent}") for exponent in exponents])


def printed_rows(values: Host) -> list[bytes]:
    """Each row of finite (n, p) values, with a tab before each, as ``-1.23456789e-03``."""
    head, group, tail, factors = _words()
    sizes = np.abs(values, dtype=np.float64)
    is_ordinary = sizes < 1e300
    exponents = np.floor(np.log10(np.where((sizes > 0) & is_ordinary, sizes * _ROUNDING_UP, 1.0))).astype(np.intp)
    if not is_ordinary.all() or np.abs(exponents).max() > _WIDEST_EXPONENT:
        return [b"".join(map(_printed_slowly, row)) for row in values.tolist()]
    places = exponents + _WIDEST_EXPONENT
    digits = np.rint(sizes * factors.take(places)).astype(np.uint32)
    # The nine digits are printed as one, four and four.
    first, upper = digits // 10**8, digits // 10**4
    text = np.empty((*values.shape, 4), np.uint32)
    text[..., 0] = head.take(first + np.uint32(10) * (values < 0))
    text[..., 1] = group.take(upper - first * 10**4)
    text[..., 2] = group.take(digits - upper * 10**4)
    text[..., 3] = tail.take(places)
    return [row.tobytes().translate(None, b"\0") for row in text]


def _printed_slowly(value: float) -> bytes:
    return b"\tNA" if math.isnan(value) else b"\t%.8e" % value
