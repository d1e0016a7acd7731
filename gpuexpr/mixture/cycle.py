"""What EM does on the device between two reads: two plain steps, then a safeguarded leap.

The leap is SQUAREM (Varadhan and Roland 2008), applied to the moments rather than the parameters.
The M-step then turns the extrapolated moments into parameters that obey the family's constraint,
so their likelihood can be compared with the plain step's, and the better one kept.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import row_dots, where_rows
from gpuexpr.backend.rows import cut_each
from gpuexpr.backend.space import Array, namespace
from gpuexpr.mixture.expectation import Expectation, Sample
from gpuexpr.mixture.gaussians import (
    Family,
    Gaussians,
    choose,
    concatenate,
    largest_change,
    scaled_difference,
)

PASSES_PER_CYCLE = 3
_LEAP_GROWTH = 4.0


class Outcome(NamedTuple):
    """Where each start stands: its parameters, and the E-step made with them."""

    parameters: Gaussians
    expectation: Expectation
    #: The largest change of a parameter in the last plain step.
    change: Array
    #: The longest leap allowed next.
    reach: Array


def maximise(families: Sequence[Family], moments: Gaussians, previous: Gaussians | None) -> Gaussians:
    """The M-step of a batch in which starts of one family stand together."""
    parts, start = [], 0
    for family, members in groupby(families):
        span = slice(start, start + len(list(members)))
        whole = span == slice(0, len(families))
        parts.append(
            family.maximise(*((moments, previous) if whole else cut_each((moments, previous), span)))
        )
        start = span.stop
    return concatenate(parts)


def rounding_noise(sample: Sample, amplification: Array) -> Array:
    """By how much two log-likelihoods may differ through rounding alone."""
    return sample.space.eps * sample.total * (4 + amplification / 4)


def cycle(
    sample: Sample,
    families: Sequence[Family],
    parameters: Gaussians,
    moments: Gaussians,
    reach: Array,
    form: int,
) -> Outcome:
    xp = namespace(reach)
    first = maximise(families, moments, parameters)
    after_first = sample.expect(first, form)
    second = maximise(families, after_first.moments, first)
    plain = sample.expect(second, form)

    target, length = _extrapolate(moments, after_first.moments, plain.moments, second, reach)
    leapt = maximise(families, target, second)
    after_leap = sample.expect(leapt, form)
    slack = rounding_noise(sample, plain.amplification)
    better = after_leap.valid & (after_leap.log_likelihood >= plain.log_likelihood - slack)
    better = better & ~after_leap.underflow & (after_leap.amplification < 100 * plain.amplification)

    expectation = Expectation(
        choose(better, after_leap.moments, plain.moments),
        xp.where(better, after_leap.log_likelihood, plain.log_likelihood),
        after_first.valid & plain.valid,
        xp.maximum(
            after_first.amplification, xp.where(better, after_leap.amplification, plain.amplification)
        ),
        after_first.underflow | plain.underflow,
    )
    longer = xp.where(length >= reach, reach * _LEAP_GROWTH, reach)
    reach = where_rows(better, longer, xp.maximum(length / _LEAP_GROWTH, 1.0))
    return Outcome(choose(better, leapt, second), expectation, largest_change(second, first), reach)


def _extrapolate(
    start: Gaussians, middle: Gaussians, end: Gaussians, parameters: Gaussians, reach: Array
) -> tuple[Gaussians, Array]:
    xp = namespace(reach)
    deviations = xp.sqrt(linalg.diagonal(parameters.covariances))
    step = scaled_difference(middle, start, deviations)
    bend = scaled_difference(end, middle, deviations) - step
    length = xp.sqrt(row_dots(step, step) / row_dots(bend, bend))
    length = xp.where(length > 1, xp.minimum(length, reach), 1.0)

    def leap(a: Array, b: Array, c: Array) -> Array:
        factor = xp.reshape(length, (-1,) + (1,) * (a.ndim - 1))
        return a + factor * (2 * (b - a) + factor * (c - 2 * b + a))

    return Gaussians(*map(leap, start, middle, end)), length
