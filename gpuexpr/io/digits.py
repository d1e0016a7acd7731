"""Floats as text with nine digits, by array calls. Arrow's exact digits take several times longer."""

from functools import cache

import numpy as np

from gpuexpr.backend.space import Host

_WIDEST_EXPONENT = 99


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
    # What would round up to 10 goes with the next power.
    exponents = np.floor(np.log10(np.where((sizes > 0) & (sizes < 1e300), sizes * (1 + 5.001e-10), 1.0))).astype(
        np.intp
    )
    if not (sizes < 1e300).all() or np.abs(exponents).max() > _WIDEST_EXPONENT:
        return [b"".join(b"\tNA" if value != value else b"\t%.8e" % value for value in row) for row in values.tolist()]
    places = exponents + _WIDEST_EXPONENT
    digits = np.rint(sizes * factors.take(places)).astype(np.uint32)
    first, upper = digits // 10**8, digits // 10**4
    text = np.empty((*values.shape, 4), np.uint32)
    text[..., 0] = head.take(first + np.uint32(10) * (values < 0))
    text[..., 1], text[..., 2] = group.take(upper - first * 10**4), group.take(digits - upper * 10**4)
    text[..., 3] = tail.take(places)
    return [row.tobytes().translate(None, b"\0") for row in text]
