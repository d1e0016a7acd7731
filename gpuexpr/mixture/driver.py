"""The EM driver: all starts advance together, from a summary of the rows to the whole data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.kernels import small
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Host, map_arrays
from gpuexpr.mixture.cycle import PASSES_PER_CYCLE, Outcome, State, cycle, evaluate, maximise, rounding_noise
from gpuexpr.mixture.expectation import GUARDED, Sample
from gpuexpr.mixture.gaussians import Family, Gaussians
from gpuexpr.mixture.singular import has_singular_component

STATUSES = ("fresh", "running", "converged", "iteration limit", "outranked", "collapsed")
FRESH, RUNNING, CONVERGED, LIMIT, OUTRANKED, COLLAPSED = range(len(STATUSES))

#: A summary is itself only this good a picture of the data.
_SUMMARY_TOLERANCE = 1e-4
#: A start is set aside when this many times its last gain would not bring it near the leader.
_PATIENCE = 50
_NEAR = 5.0
#: Two starts are twins if their log-likelihoods are this close, and each component this near one of the other's.
_TWINS_GAP_PER_ROW, _TWINS_DISTANCE = 1e-5, 0.03
_FIRST_REACH = 4.0
#: Up to this many covariances' cells, the host makes an M-step sooner than a GPU could be told to.
_SMALL_M_STEP = 2**16
#: Iterations that a start gets before its structure, and then its likelihood, is compared with the others.
_TIME_TO_SETTLE, _TIME_TO_ESCAPE = 40, 100


@dataclass
class Batch:
    """Every start's state, on the host. It holds all that a checkpoint needs."""

    #: See `State`.
    source: Gaussians
    parameters: Gaussians
    moments: Gaussians
    log_likelihood: Host
    gain: Host
    reach: Host
    amplification: Host
    status: Host
    #: E-steps on all levels, and on the current one.
    iterations: Host
    level_iterations: Host
    #: The start that each one met on its way, and follows since; itself if none.
    twin: Host
    #: (reads, starts) log-likelihoods on the current level; NaN where a start did not move.
    history: Host
    level: int = 0
    form: int = 0

    @classmethod
    def begin(cls, moments: Gaussians) -> "Batch":
        n = len(moments.proportions)
        return cls(
            source=map_arrays(np.array, moments),
            parameters=map_arrays(np.array, moments),
            moments=map_arrays(np.array, moments),
            log_likelihood=np.full(n, -np.inf),
            gain=np.full(n, np.inf),
            reach=np.full(n, _FIRST_REACH),
            amplification=np.ones(n),
            status=np.full(n, FRESH),
            iterations=np.zeros(n, int),
            level_iterations=np.zeros(n, int),
            twin=np.arange(n),
            history=np.empty((0, n)),
        )

    @property
    def own(self) -> Host:
        """The starts that are alive and follow no other."""
        return (self.twin == np.arange(len(self.twin))) & (self.status != COLLAPSED)


@dataclass
class Driver:
    """Runs a batch. `families` has one entry per start, equal ones standing together.

    `bars` gives per family a log-likelihood below which its starts are of no interest.
    `given` lists the user's starts. They skip the summaries, which may hold too few rows of a rare group.
    `after_read` is called whenever the batch is in a state from which it could be resumed.
    """

    levels: Sequence[Sample]
    families: Sequence[Family]
    tol: float
    max_iter: int
    bars: dict[Family, float] = field(default_factory=dict)
    given: Sequence[int] = ()
    after_read: Callable[[Batch], None] = lambda _: None

    def run(self, batch: Batch) -> Batch:
        count = len(self.families)
        with progress("EM", len(self.levels) * count) as report, small.fusing(self.levels[0].fused.factors):
            while True:
                if (fresh := self._fresh(batch)).size:
                    self._advance(batch, fresh)
                elif (running := self._running(batch)).size:
                    self._advance(batch, running)
                    report((batch.level + 1) * count - len(running))
                elif batch.level + 1 < len(self.levels):
                    self._next_level(batch)
                else:
                    return _follow_twins(batch)
                self.after_read(batch)

    @cached_property
    def _members(self) -> dict[Family, Host]:
        return {f: np.array([other == f for other in self.families]) for f in dict.fromkeys(self.families)}

    @cached_property
    def _is_given(self) -> Host:
        return np.isin(np.arange(len(self.families)), self.given)

    def _at_work(self, batch: Batch) -> Host:
        """The starts that run on the current level, and follow no other."""
        return batch.own if batch.level + 1 == len(self.levels) else batch.own & ~self._is_given

    def _fresh(self, batch: Batch) -> Host:
        """Who enters the level next. Those that have had no M-step yet enter apart from the others."""
        fresh = self._at_work(batch) & (batch.status == FRESH)
        untried = fresh & (batch.iterations == 0)
        return np.flatnonzero(untried if untried.any() else fresh)

    def _running(self, batch: Batch) -> Host:
        """Who moves next. Being outranked is judged anew each time, as a leader may yet collapse."""
        undecided = self._at_work(batch) & ((batch.status == RUNNING) | (batch.status == OUTRANKED))
        for family, members in self._members.items():
            if (undecided & members).any():
                self._merge_twins(batch, members)
                if batch.level > 0 or batch.iterations.max() >= _TIME_TO_SETTLE:
                    self._rank(batch, family, members & self._at_work(batch))
        return np.flatnonzero(self._at_work(batch) & (batch.status == RUNNING))

    def _rank(self, batch: Batch, family: Family, members: Host) -> None:
        eligible = members & family.eligible(batch.parameters)
        bar = self.bars.get(family, -np.inf)
        contenders = eligible if eligible.any() or bar > -np.inf else members
        leader = batch.log_likelihood[contenders].max(initial=-np.inf)
        # A summary's likelihood says little of a bar, and a young start may still be crossing a plateau.
        leader = max(leader, bar) if batch.level > 0 else leader
        young = ((batch.level == 0) | self._is_given) & (batch.iterations < _TIME_TO_ESCAPE)
        may_catch_up = batch.log_likelihood + _PATIENCE * batch.gain + _NEAR >= leader
        hopeful = contenders & (young | may_catch_up)
        undecided = members & ((batch.status == RUNNING) | (batch.status == OUTRANKED))
        batch.status[undecided] = np.where(hopeful[undecided], RUNNING, OUTRANKED)

    def _merge_twins(self, batch: Batch, members: Host) -> None:
        """Starts that have reached the same point, up to the order of components, go on as one."""
        starts = np.flatnonzero(members & self._at_work(batch))
        starts = starts[np.argsort(-batch.log_likelihood[starts], kind="stable")]
        near = np.diff(batch.log_likelihood[starts]) >= -_TWINS_GAP_PER_ROW * self.levels[0].total
        for ahead, start in zip(starts[:-1][near], starts[1:][near], strict=True):
            leader = batch.twin[ahead]
            if _distance_between(batch.parameters, start, leader) < _TWINS_DISTANCE:
                batch.twin[batch.twin == start] = leader

    def _next_level(self, batch: Batch) -> None:
        for members in self._members.values():
            self._merge_twins(batch, members)
        batch.level, batch.form = batch.level + 1, 0
        batch.status[batch.status != COLLAPSED] = FRESH
        batch.level_iterations[:] = 0
        batch.history = batch.history[:0]

    def _advance(self, batch: Batch, starts: Host) -> None:
        """One E-step for fresh starts, or one cycle for running ones."""
        sample = self.levels[batch.level]
        fresh = batch.status[starts[0]] == FRESH
        found = self._accurate_step(batch, starts, fresh)
        alive = found.valid > 0
        _store(batch, starts, found.state, alive)
        gain = self._expected_gain(batch, starts) if fresh else found.log_likelihood - batch.log_likelihood[starts]
        for counter in (batch.iterations, batch.level_iterations):
            counter[starts] += 1 if fresh else PASSES_PER_CYCLE

        noise = rounding_noise(sample, found.amplification, np.where(alive, found.log_likelihood, 0.0))
        # A likelihood that fell by more than rounding is no sign of convergence.
        settled = (found.change < self._tolerance(batch, found.amplification)) & (gain >= -8 * noise)
        # Axes that no row determines may turn for ever without changing the likelihood.
        settled |= (found.change > 1e-3) & (np.abs(gain) < 1e-13 * sample.total)
        spent = batch.level_iterations[starts] + PASSES_PER_CYCLE > self.max_iter
        if (ending := alive & (settled | spent)).any():
            alive[ending] = ~has_singular_component(take_each(batch.parameters, starts[ending]), sample.floors)

        batch.status[starts] = np.select([~alive, settled, spent], [COLLAPSED, CONVERGED, LIMIT], RUNNING)
        batch.log_likelihood[starts] = np.where(alive, found.log_likelihood, -np.inf)
        batch.gain[starts] = np.maximum(gain, noise)
        batch.reach[starts] = found.state.reach
        batch.amplification[starts] = found.amplification
        batch.history = np.vstack([batch.history, np.full(len(self.families), np.nan)])
        batch.history[-1, starts] = batch.log_likelihood[starts]

    def _accurate_step(self, batch: Batch, starts: Host, fresh: bool) -> Outcome:
        """On the host. The step is made again in a safer form if it overflowed or lost too many digits."""
        sample = self.levels[batch.level]
        form = max(batch.form, sample.fastest_form(batch.amplification[starts].max()))
        while True:
            found = _in_one_read(self._step(batch, starts, fresh, form))
            if found.overflow.any():
                batch.form = max(batch.form, GUARDED)
            needed = max(batch.form, sample.fastest_form(found.amplification.max()))
            if needed <= form:
                return found
            form = needed

    def _step(self, batch: Batch, starts: Host, fresh: bool, form: int) -> Outcome:
        sample = self.levels[batch.level]
        families = [self.families[start] for start in starts]
        stored = State(batch.source, batch.parameters, batch.moments, batch.reach)
        state = take_each(stored, starts)
        if state.parameters.covariances.size > _SMALL_M_STEP:
            state = map_arrays(sample.space.wide.floats, state)
        if not fresh:
            return cycle(sample, families, state, form)
        if batch.iterations[starts[0]] == 0:
            state = state._replace(parameters=maximise(families, state.source, None))
        return evaluate(sample, state, form)

    def _expected_gain(self, batch: Batch, starts: Host) -> Host:
        """Parameters fitted on m rows in place of n lose about (n / m) / 2 each."""
        if batch.iterations[starts[0]] == 0:
            return np.full(len(starts), np.inf)
        _, k, d = batch.parameters.means.shape
        thinning = self.levels[0].total / self.levels[batch.level - 1].rows.shape[0]
        counts = np.array([self.families[start].n_parameters(k, d) for start in starts])
        return 2 * counts * max(thinning, 1.0) / _PATIENCE

    def _tolerance(self, batch: Batch, amplification: Host) -> Host:
        wanted = self.tol if batch.level + 1 == len(self.levels) else max(self.tol, _SUMMARY_TOLERANCE)
        return np.maximum(wanted, self.levels[batch.level].space.eps * (16 + np.sqrt(amplification)))


def _distance_between(parameters: Gaussians, start: int, other: int) -> float:
    """How far the component of either start that is worst matched lies from its nearest in the other."""
    proportions, means, covariances = parameters
    deviations = np.sqrt(np.diagonal(covariances[start], axis1=1, axis2=2))
    apart = np.abs((means[start][:, None] - means[other]) / deviations[:, None]).max(axis=-1)
    apart += np.abs(np.log(proportions[start][:, None] / proportions[other]))
    return float(max(apart.min(axis=0).max(), apart.min(axis=1).max()))


def _in_one_read(outcome: Outcome) -> Outcome:
    """The outcome on the host, with its masks as numbers."""
    state = outcome.state
    arrays = iter(fetch(*state.source, *state.parameters, *state.moments, state.reach, *outcome[1:]))
    source, parameters, moments = (Gaussians(*islice(arrays, 3)) for _ in range(3))
    return Outcome(State(source, parameters, moments, reach=next(arrays)), *arrays)


def _store(batch: Batch, starts: Host, state: State, alive: Host) -> None:
    """Those that have collapsed keep their last sound values."""
    kept = (*batch.source, *batch.parameters, *batch.moments)
    for stored, new in zip(kept, (*state.source, *state.parameters, *state.moments), strict=True):
        stored[starts[alive]] = new[alive]


def _follow_twins(batch: Batch) -> Batch:
    for values in (*batch.parameters, batch.log_likelihood, batch.status):
        values[:] = values[batch.twin]
    return batch


def best_start(batch: Batch, family: Family, members: Host) -> int | None:
    """The finished start of highest likelihood, eligible ones first. Ties go to the earliest."""
    finished = members & np.isin(batch.status, (CONVERGED, LIMIT))
    eligible = finished & family.eligible(batch.parameters)
    candidates = eligible if eligible.any() else finished
    if not candidates.any():
        return None
    return int(np.argmax(np.where(candidates, batch.log_likelihood, -np.inf)))
