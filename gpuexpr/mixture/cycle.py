"""What EM does on the device between two reads: a plain step, a leap, and a step that settles it.

The leap is SQUAREM (Varadhan and Roland 2008), applied to the moments rather than the parameters,
so that the M-step brings it back within the family's constraint. It is kept only if it ends with
a likelihood at least as high as the plain step's.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, namespace
from gpuexpr.mixture.expectation import Sample
from gpuexpr.mixture.gaussians import Family, Gaussians, choose, concatenate, largest_change, scaled_difference

PASSES_PER_CYCLE = 3
_LEAP_GROWTH = 4.0
#: Blocks are added in float64, whatever the data's type.
_SUM_ERROR = 32 * 2.0**-52


class State(NamedTuple):
    """An M-step made `parameters` from `source`, and an E-step made `moments` from those."""

    source: Gaussians
    parameters: Gaussians
    moments: Gaussians
    #: The longest leap allowed next.
    reach: Array


class Outcome(NamedTuple):
    """Where each start stands, with the fields of `Expectation` there."""

    state: State
    log_likelihood: Array
    valid: Array
    amplification: Array
    overflow: Array
    #: The largest change of a parameter in the plain step.
    change: Array


def maximise(families: Sequence[Family], moments: Gaussians, previous: Gaussians | None) -> Gaussians:
    """The M-step of a batch in which starts of one family stand together."""
    parts, start = [], 0
    for family, members in groupby(families):
        span = slice(start, start + len(list(members)))
        whole = span == slice(0, len(families))
        own_moments, own_previous = (moments, previous) if whole else cut_each((moments, previous), span)
        parts.append(family.maximise(own_moments, own_previous))
        start = span.stop
    return concatenate(parts)


def rounding_noise(sample: Sample, amplification: Array, log_likelihood: Array) -> Array:
    """By how much two log-likelihoods may differ through rounding alone: in each row, and in their sum."""
    return sample.space.eps * sample.total * (4 + amplification / 4) + _SUM_ERROR * abs(log_likelihood)


def cycle(sample: Sample, families: Sequence[Family], state: State, form: int) -> Outcome:
    xp = namespace(state.reach)
    stepped = maximise(families, state.moments, state.parameters)
    plain = sample.expect(stepped, form)

    target, length = _extrapolate(state.source, state.moments, plain.moments, stepped, state.reach)
    leapt = maximise(families, target, stepped)
    landing = sample.expect(leapt, form)
    settled = maximise(families, landing.moments, leapt)
    final = sample.expect(settled, form)
    sound = landing.valid & final.valid & ~final.overflow & (final.amplification < 100 * plain.amplification)
    noise = rounding_noise(sample, plain.amplification, plain.log_likelihood)
    better = sound & (final.log_likelihood >= plain.log_likelihood - noise)

    longer = xp.where(length >= state.reach, state.reach * _LEAP_GROWTH, state.reach)
    reached = State(
        source=choose(better, landing.moments, state.moments),
        parameters=choose(better, settled, stepped),
        moments=choose(better, final.moments, plain.moments),
        reach=xp.where(better, longer, xp.maximum(length / _LEAP_GROWTH, 1.0)),
    )
    return Outcome(
        reached,
        xp.where(better, final.log_likelihood, plain.log_likelihood),
        plain.valid,
        xp.where(better, final.amplification, plain.amplification),
        plain.overflow,
        largest_change(stepped, state.parameters),
    )


def evaluate(sample: Sample, state: State, form: int) -> Outcome:
    """A single E-step, with which a start enters a level."""
    found = sample.expect(state.parameters, form)
    return Outcome(state._replace(moments=found.moments), *found[1:], state.reach * math.inf)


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
