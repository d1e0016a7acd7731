"""What EM does on the device between two reads: a plain step, a leap, and a step that settles it.

The leap is SQUAREM (Varadhan and Roland 2008), applied to the moments rather than the parameters,
so that the M-step brings it back within the family's constraint. It is kept only if it ends with
a likelihood at least as high as the plain step's, with the regularizer's penalty.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, namespace
from gpuexpr.mixture import student
from gpuexpr.mixture.distributions import LEAST_NOISE, Pass, densities
from gpuexpr.mixture.expectation import Expectation, Sample
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.parameters import (
    Moments,
    Parameters,
    choose,
    concatenate,
    each,
    largest_change,
    scaled_difference,
)
from gpuexpr.mixture.regularizers import NONE, Regularizer

PASSES_PER_CYCLE = 3
#: Cycles that run on one shortlist. With the full pass that makes it, they are a stride.
_SHORT_CYCLES = 2
PASSES_PER_STRIDE = 1 + _SHORT_CYCLES * PASSES_PER_CYCLE
_LEAP_GROWTH = 4.0
#: Blocks are added in float64, whatever the data's type.
_SUM_ERROR = 32 * 2.0**-52


class EMState(NamedTuple):
    """An M-step made `parameters` from `source`, and an E-step made `moments` from those."""

    source: Moments
    parameters: Parameters
    moments: Moments
    #: The longest leap allowed next.
    reach: Array


class StepResult(NamedTuple):
    """Where each start stands, with the fields of `Expectation` there."""

    state: EMState
    log_likelihood: Array
    valid: Array
    amplification: Array
    overflow: Array
    #: The largest change of a parameter in the plain step.
    change: Array


def rounding_noise(sample: Sample, amplification: Array, log_likelihood: Array) -> Array:
    """By how much two log-likelihoods may differ through rounding alone: in each row, and in their sum."""
    return sample.space.eps * sample.total * (4 + amplification / 4) + _SUM_ERROR * abs(log_likelihood)


@dataclass(frozen=True)
class EMSteps:
    """The steps of some starts on one sample. `families` has one entry per start, equal ones standing together."""

    sample: Sample
    families: Sequence[Family]
    regularizer: Regularizer
    form: int
    how: Pass
    shortlist: Array | None = None

    def maximise(self, moments: Moments, previous: Parameters | None) -> Parameters:
        xp = namespace(moments.means)
        whole = moments.gaussians, self._counts(moments), previous and previous.gaussians
        parts = []
        for family, span in self._spans():
            own = whole if span.stop - span.start == len(self.families) else cut_each(whole, span)
            parts.append(self.regularizer.maximise(family, *own))
        noise = None if moments.log_noise is None else xp.maximum(xp.exp(moments.log_noise), LEAST_NOISE)
        df = None if moments.log_df is None else student.bounded(xp.exp(moments.log_df))
        return Parameters(*concatenate(parts), noise, df)

    def evaluate(self, state: EMState) -> StepResult:
        """A single E-step, with which a start enters a level."""
        found = self._expect(state.parameters)
        return StepResult(state._replace(moments=found.moments), *found[1:5], state.reach * math.inf)

    def step(self, state: EMState) -> StepResult:
        """One plain step."""
        stepped = self.maximise(state.moments, state.parameters)
        found = self.evaluate(state._replace(source=state.moments, parameters=stepped))
        return found._replace(change=largest_change(stepped, state.parameters))

    def cycle(self, state: EMState) -> StepResult:
        xp = namespace(state.reach)
        stepped = self.maximise(state.moments, state.parameters)
        plain = self._expect(stepped)

        target, length = _extrapolate(state.source, state.moments, plain.moments, stepped, state.reach)
        leapt = self.maximise(target, stepped)
        landing = self._expect(leapt)
        settled = self.maximise(landing.moments, leapt)
        final = self._expect(settled)
        sound = landing.valid & final.valid & ~final.overflow & (final.amplification < 100 * plain.amplification)
        noise = rounding_noise(self.sample, plain.amplification, plain.log_likelihood)
        better = sound & (self._merit(final, final.moments) >= self._merit(plain, final.moments) - noise)

        longer = xp.where(length >= state.reach, state.reach * _LEAP_GROWTH, state.reach)
        reached = EMState(
            source=choose(better, landing.moments, state.moments),
            parameters=choose(better, settled, stepped),
            moments=choose(better, final.moments, plain.moments),
            reach=xp.where(better, longer, xp.maximum(length / _LEAP_GROWTH, 1.0)),
        )
        return StepResult(
            reached,
            xp.where(better, final.log_likelihood, plain.log_likelihood),
            plain.valid,
            xp.where(better, final.amplification, plain.amplification),
            plain.overflow,
            largest_change(stepped, state.parameters),
        )

    def stride(self, state: EMState) -> StepResult:
        """A full step lists the components that each row is near, and the cycles that follow skip the others.

        That is the sparse EM of Neal and Hinton (1998). The likelihood that it ends with is a close lower bound.
        """
        space, shape = self.sample.space, (*state.parameters.proportions.shape, self.sample.rows.shape[0])
        near = space.xp.empty(shape, dtype=space.xp.bool, device=space.device)
        short = replace(self, shortlist=space.xp.permute_dims(near, (2, 0, 1)))
        found = replace(short, how=self.how._replace(renews=True)).step(state)
        for _ in range(_SHORT_CYCLES):
            reached = short.cycle(found.state)
            found = reached._replace(valid=found.valid & reached.valid, change=found.change)
        return found

    def _expect(self, parameters: Parameters) -> Expectation:
        blur = None
        if parameters.df is not None and self.regularizer is not NONE:
            xp, whole = namespace(parameters.df), (densities(parameters)[0], parameters.proportions * self.sample.total)
            parts = [self.regularizer.blur(family, *cut_each(whole, span)) for family, span in self._spans()]
            blur = xp.concat([factor for factor, _ in parts]), xp.concat([term for _, term in parts])
        return self.sample.expect(parameters, self.form, self.shortlist, self.how, blur)

    def _spans(self) -> Iterator[tuple[Family, slice]]:
        start = 0
        for family, members in groupby(self.families):
            yield family, slice(start, start := start + len(list(members)))

    def _counts(self, moments: Moments) -> Array:
        counts = moments.shares * self.sample.total
        return counts if moments.log_noise is None else counts * -namespace(counts).expm1(moments.log_noise)[:, None]

    def _merit(self, found: Expectation, moments: Moments) -> Array:
        if self.regularizer is NONE:
            return found.log_likelihood
        whole = found.forms, self._counts(moments)
        merits = [
            found.log_likelihood[span] + self.regularizer.penalty(family, *cut_each(whole, span))
            for family, span in self._spans()
        ]
        return namespace(found.log_likelihood).concat(merits)


def _extrapolate(
    start: Moments, middle: Moments, end: Moments, parameters: Parameters, reach: Array
) -> tuple[Moments, Array]:
    xp = namespace(reach)
    step = scaled_difference(middle, start, parameters.covariances)
    bend = scaled_difference(end, middle, parameters.covariances) - step
    length = xp.sqrt(row_dots(step, step) / row_dots(bend, bend))
    length = xp.where(length > 1, xp.minimum(length, reach), 1.0)

    def leap(a: Array, b: Array, c: Array) -> Array:
        factor = xp.reshape(length, (-1,) + (1,) * (a.ndim - 1))
        return a + factor * (2 * (b - a) + factor * (c - 2 * b + a))

    return each(leap, start, middle, end), length
