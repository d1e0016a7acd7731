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
from gpuexpr.backend.kernels import small
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.threads import parallel_map
from gpuexpr.mixture import evaluation
from gpuexpr.mixture.batch import RUNNING, Batch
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
ROUNDS, FAILURES = 4, 2
SPLIT_PASSES, JOINED_PASSES = 7, 7
_TWO_MEANS_STEPS = 3
SPLIT_ROWS = 400
#: Halves may fall on ties. This share of each variance keeps them going until they are joined again.
_HALVES_RIDGE = 1e-6
WORTH = 0.05


def is_worth_searching(data: Prepared, k: int) -> bool:
    n, d = data.ordered.rows.shape
    return k > 2 and is_rich(k, d) and n >= max(_LEAST_ROWS * k, d)


@dataclass
class Search:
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
            return self._improved(
                self.families[start], batch.state(np.array([start])).parameters, batch.log_likelihood[start]
            )

        even = len(starts) - len(starts) % thread_count() if self._sample.space.on_host else 0
        _ = self._points
        found = [*parallel_map(improve, starts[:even].tolist()), *map(improve, starts[even:])]
        for start, (better, passes) in zip(starts, found, strict=True):
            batch.iterations[start] += passes
            if better is not None:
                batch.adopt(start, better)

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
        margin = WORTH * family.n_parameters(k, d) * self._sample.total / self._sample.rows.shape[0]
        best, bar, passes, failures = None, reached, 0, 0
        for turn in range(ROUNDS):
            halves = self._run(family, self._split(parameters, turn, rng), SPLIT_PASSES, is_split=True)
            found = self._run(family, self._joined(family, halves.moments, k), JOINED_PASSES)
            passes += int(halves.iterations[0] + found.iterations[0])
            failures += found.log_likelihood[0] < bar + margin
            if found.log_likelihood[0] > bar:
                best, bar, parameters = found, found.log_likelihood[0], found.parameters
            if failures == FAILURES:
                break
        if best is not None and not self._sample.is_summary:
            best = self._run(family, best.moments, None)
            passes += int(best.iterations[0])
        return best if best is not None and best.log_likelihood[0] > reached else None, passes

    def _run(self, family: Family, moments: Moments, passes: int | None, *, is_split: bool = False) -> Batch:
        """Roughly for a few passes, or to the end."""
        sample, regularizer = self._sample, self.regularizer
        if is_split:
            sample = replace(sample, is_summary=True)
            regularizer = (
                Ridge(_HALVES_RIDGE * self.data.variances, moments.means.shape[2])
                if regularizer is NONE
                else regularizer
            )
        stopping = self.stopping if passes is None else Stopping(0.0, passes, is_rough=True)
        batch = Batch.begin(moments)
        # With no rivals to be compared with, it needs no pass to enter.
        batch.status[:] = RUNNING
        return Driver([sample], [family], stopping, regularizer, racing=True).run(batch)

    def _split(self, parameters: Parameters, turn: int, rng: np.random.Generator) -> Moments:
        """Some rows of each component, parted by 2-means: on the data's scale, or in turn on that within components."""
        sample, (points, weights), k = self._sample, self._points, parameters.means.shape[1]
        rows = sample.rows.cached() if sample.rows.shape[0] == len(points) else Rows(sample.space.floats(points))
        exact = evaluation.Exact(parameters, sample.log_sides)
        labels = to_host(exact.stack(rows, evaluation.likeliest, sample.usual_pass()))
        rates = np.minimum(SPLIT_ROWS / np.bincount(labels + 1)[labels + 1], 1.0)
        is_noise = (labels == evaluation.NOISE_LABEL) & (labels.max() >= 0)
        kept = np.flatnonzero((rng.random(len(labels)) < rates) & ~is_noise)
        points, weights, labels = zero_filled(points[kept]), weights[kept] / rates[kept], np.maximum(labels[kept], 0)
        gaps = points - class_means(points, weights, labels, k)[1][labels]
        if turn % 2:
            variances = weights @ gaps**2
            gaps /= np.sqrt(np.where(variances > 0, variances, 1.0))
        halves = 2 * labels + _halved(gaps, weights, labels, k, rng)
        moments = partition_moments(points, weights, halves[:, None], 2 * k, parameters.layout, sample.fused.whitened)
        return moments._replace(
            log_noise=None if parameters.noise is None else np.log(parameters.noise),
            log_df=None if parameters.df is None else np.log(parameters.df).repeat(2, axis=1),
        )

    def _joined(self, family: Family, halves: Moments, k: int) -> Moments:
        rows = halves.shares * self._sample.rows.shape[0]
        counts = halves.shares * self._sample.total
        regularizer = (
            self.regularizer
            if isinstance(self.regularizer, Ridge)
            else Ridge(_HALVES_RIDGE * self.data.variances, halves.means.shape[2])
        )
        with small.fusing(self._sample.fused.factors):
            judged = regularizer.maximise(family, steadied(halves.gaussians, rows), counts, None)
            return joined(halves, judged, family.layout, k)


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
