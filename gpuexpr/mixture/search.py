"""Moves that EM cannot make: taking a component from where it is spare to where one is lacking.

A round splits every component in two, lets EM settle the halves, and joins the cheapest pairs until K are left. A split
that gained nothing is undone, and one that gained more than some other pair costs is kept, so a round makes many
of the moves of Ueda et al. (2000) at once. It is kept only if the likelihood ends higher.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.threads import map_large
from gpuexpr.mixture import evaluation
from gpuexpr.mixture.batch import RUNNING, Batch
from gpuexpr.mixture.cycle import PASSES_PER_STRIDE
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.expectation import Sample
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.joining import joined
from gpuexpr.mixture.missing import zero_filled
from gpuexpr.mixture.parameters import Moments, Parameters
from gpuexpr.mixture.partitions import class_means, partition_moments
from gpuexpr.mixture.regularizers import NONE, Regularizer, Ridge, steadied
from gpuexpr.mixture.samples import Prepared, held, is_rich
from gpuexpr.mixture.stopping import Stopping

#: With fewer rows per component, a higher likelihood is mostly a spurious one.
_LEAST_ROWS = 30
#: The search ends after this many rounds, or after so many that gained less than `_WORTH` per parameter.
#: On seven real tables of 12 to 38 columns, longer runs of EM in a round found nothing better.
_ROUNDS, _FAILURES, _WORTH = 4, 2, 0.05
_PASSES = PASSES_PER_STRIDE
_TWO_MEANS_STEPS, _ROWS_TO_SPLIT = 3, 400
#: Halves may fall on ties. This share of each variance keeps them going until they are joined again.
_HALVES_RIDGE = 1e-6


def is_worth_searching(data: Prepared, k: int) -> bool:
    n, d = data.ordered.rows.shape
    return k > 2 and is_rich(k, d) and n >= max(_LEAST_ROWS * k, d)


@dataclass
class SplitMerge:
    """The `search` of a driver, on its second level if it races, and otherwise on its only one."""

    data: Prepared
    families: Sequence[Family]
    stopping: Stopping
    regularizer: Regularizer
    seed: int

    @property
    def level(self) -> int:
        return int(self.data.races)

    def __call__(self, batch: Batch, starts: Host) -> None:
        def improve(start: int) -> tuple[Batch | None, int]:
            parameters = batch.state(np.array([start])).parameters
            return self._improved(self.families[start], parameters, batch.log_likelihood[start])

        found = (map_large if self._sample.space.on_host else map)(improve, starts.tolist())
        for start, (better, passes) in zip(starts, found, strict=True):
            batch.iterations[start] += passes
            if better is not None:
                batch.adopt(start, better)

    @cached_property
    def _for_halves(self) -> Regularizer:
        if self.regularizer is not NONE:
            return self.regularizer
        return Ridge(_HALVES_RIDGE * self.data.variances, len(self.data.centre))

    @cached_property
    def _points(self) -> tuple[Host, Host]:
        """The level's rows and weights on the host. It is small, even where it is the whole data."""
        level = self.data.levels[self.level]
        n = level.rows.shape[0]
        weights = np.ones(n) if level.weights is None else to_host(level.weights)
        kept = np.flatnonzero(weights)
        return to_host(level.rows.take(kept)).astype(np.float64), weights[kept].astype(np.float64)

    @cached_property
    def _sample(self) -> Sample:
        level = self.data.levels[self.level]
        return level if level.rows.in_memory else held(level, *self._points, is_summary=level.is_summary)

    def _improved(self, family: Family, parameters: Parameters, reached: float) -> tuple[Batch | None, int]:
        """A finished batch of one that stands above `reached`, if one is found, and the passes that were spent."""
        rng, (_, k, d) = generator(self.seed, parameters.means.shape[1], 1), parameters.means.shape
        sample, rough = self._sample, Stopping(0.0, _PASSES, is_rough=True)
        margin = _WORTH * family.n_parameters(k, d) * sample.total / sample.rows.shape[0]
        best, bar, passes, failures = None, reached, 0, 0
        for turn in range(_ROUNDS):
            split = self._split(parameters, turn, rng)
            halves = _run(replace(sample, is_summary=True), family, split, rough, self._for_halves)
            if not (np.isfinite(halves.log_likelihood[0]) and (halves.moments.shares > 0).all()):
                # A half has emptied or collapsed, and has no moments to join.
                break
            found = _run(sample, family, self._joined(family, halves.moments, k), rough, self.regularizer)
            passes += int(halves.iterations[0] + found.iterations[0])
            failures += found.log_likelihood[0] < bar + margin
            if found.log_likelihood[0] > bar:
                best, bar, parameters = found, found.log_likelihood[0], found.parameters
            if failures == _FAILURES:
                break
        if best is not None and not sample.is_summary:
            # It may yet collapse, and must not take a sound start's place before that is known.
            best = _run(sample, family, best.moments, self.stopping, self.regularizer)
            passes += int(best.iterations[0])
        return best if best is not None and best.log_likelihood[0] > reached else None, passes

    def _split(self, parameters: Parameters, turn: int, rng: np.random.Generator) -> Moments:
        """Some rows of each component, parted by 2-means: on the data's scale, or in turn on that within components."""
        sample, (points, weights), k = self._sample, self._points, parameters.means.shape[1]
        rows = sample.rows if sample.rows.shape[0] == len(points) else Rows(sample.space.floats(points))
        exact = evaluation.Exact(parameters, sample.log_sides)
        labels = to_host(exact.stack(rows, evaluation.likeliest, sample.incomplete))
        rates = np.minimum(_ROWS_TO_SPLIT / np.bincount(labels + 1)[labels + 1], 1.0)
        is_noise = (labels == evaluation.NOISE_LABEL) & (labels.max() >= 0)
        kept = np.flatnonzero((rng.random(len(labels)) < rates) & ~is_noise)
        points, weights, labels = zero_filled(points[kept]), weights[kept] / rates[kept], np.maximum(labels[kept], 0)
        gaps = points - class_means(points, weights, labels, k)[1][labels]
        if turn % 2:
            variances = weights @ gaps**2
            gaps /= np.sqrt(np.where(variances > 0, variances, 1.0))
        halves = 2 * labels + _halved(gaps, weights, labels, k, rng)
        moments = partition_moments(points, weights, halves[:, None], 2 * k, parameters.layout)
        return moments._replace(
            log_noise=None if parameters.noise is None else np.log(parameters.noise),
            log_df=None if parameters.df is None else np.log(parameters.df).repeat(2, axis=1),
        )

    def _joined(self, family: Family, halves: Moments, k: int) -> Moments:
        rows, counts = halves.shares * self._sample.rows.shape[0], halves.shares * self._sample.total
        judged = self._for_halves.maximise(family, steadied(halves.gaussians, rows), counts, None)
        return joined(halves, judged, family.layout, k)


def _run(sample: Sample, family: Family, moments: Moments, stopping: Stopping, regularizer: Regularizer) -> Batch:
    batch = Batch.begin(moments)
    # With no rivals to be compared with, it needs no pass to enter.
    batch.status[:] = RUNNING
    return Driver([sample], [family], stopping, regularizer, racing=True).run(batch)


def _halved(gaps: Host, weights: Host, labels: Host, k: int, rng: np.random.Generator) -> Host:
    """0 or 1 for each row, by 2-means within its class, from a cut across a random direction of the class's spread."""
    signs = rng.standard_normal(len(labels))
    directions = class_means(gaps * signs[:, None], weights, labels, k)[1]
    sides = row_dots(gaps, directions[labels]) > 0
    for _ in range(_TWO_MEANS_STEPS):
        centres = class_means(gaps, weights, 2 * labels + sides, 2 * k)[1].reshape(k, 2, -1)
        directions = centres[:, 1] - centres[:, 0]
        sides = row_dots(gaps, directions[labels]) > row_dots(centres.mean(axis=1), directions)[labels]
    return sides
