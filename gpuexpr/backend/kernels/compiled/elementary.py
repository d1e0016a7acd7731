"""The exponential and the logarithm of lanes, to a few units in the last place. NaN stays NaN."""

import math

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Lanes
from gpuexpr.backend.kernels.compiled.lanes import ROUNDER, at_least, everywhere, power_of_two, rounded_exponent
from gpuexpr.backend.kernels.compiled.memory import load, store
from gpuexpr.backend.kernels.compiled.target import BITS, compiled

#: log 2 in two parts, the first so short that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = (0.6931471803691238, 1.9082149292705877e-10) if BITS == 64 else (0.693359375, -2.12194440e-4)
_LOG2_E, _ROOT_2 = 1 / math.log(2), math.sqrt(2)
#: Taylor series, highest power first: of exp r for |r| < 0.35, and of 2 atanh(s) / s in s^2 for |s| < 0.18.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12 if BITS == 64 else 6, -1, -1))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(10 if BITS == 64 else 4, -1, -1))


@compiled
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Of even degree. Even and odd powers go apart, so that neither waits for the other."""
    square = x * x
    even, odd = everywhere(coefficients[0]), everywhere(coefficients[1])
    for place in range(2, len(coefficients) - 1, 2):
        even, odd = even * square + coefficients[place], odd * square + coefficients[place + 1]
    return (even * x + odd) * x + coefficients[-1]


@compiled
def exp(x: Lanes) -> Lanes:
    """The caller bounds `x`, so that the result is a normal number."""
    rounded = x * _LOG2_E + ROUNDER
    twos = rounded - ROUNDER
    rest = (x - twos * _LOG_2_HEAD) - twos * _LOG_2_TAIL
    return _polynomial(rest, _EXP_SERIES) * power_of_two(rounded)


@compiled
def log(x: Lanes) -> Lanes:
    """Of positive normal numbers."""
    rounded = rounded_exponent(x * _ROOT_2)
    twos, nearest_power = rounded - ROUNDER, power_of_two(rounded)
    ratio = (x - nearest_power) / (x + nearest_power)
    return twos * _LOG_2_HEAD + (twos * _LOG_2_TAIL + ratio * _polynomial(ratio * ratio, _ATANH_SERIES))


@compiled
def exponentiate(terms: Buffer, largest: Lanes, lowest: float) -> Lanes:
    """Replace the terms by their scaled exponentials, and return the total."""
    total = everywhere(0.0)
    for k in range(terms.shape[0]):
        scaled = exp(at_least(load(terms, k) - largest, lowest))
        store(scaled, terms, k)
        total += scaled
    return total
