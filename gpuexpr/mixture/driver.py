"""The EM driver: all starts advance together, from a summary of the rows to the whole data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpuexpr.backend.devices import free_memory
from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Array, Host, map_arrays
from gpuexpr.backend.threads import map_large
from gpuexpr.mixture import layouts, ranking
from gpuexpr.mixture.batch import COLLAPSED, CONVERGED, FRESH, LIMIT, RUNNING, Batch
from gpuexpr.mixture.cycle import PASSES_PER_CYCLE, PASSES_PER_STRIDE, EMSteps, StepResult, rounding_noise
from gpuexpr.mixture.distributions import Pass
from gpuexpr.mixture.expectation import GUARDED, MOST_EXPANDED, NEGLIGIBLE, WHITENED, Sample
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.regularizers import NONE, Regularizer, Subsampled
from gpuexpr.mixture.singular import has_singular_component
from gpuexpr.mixture.stopping import Stopping

#: Up to this many cells in a start's covariances, its M-step is the host's: a GPU would need 100 launches for it.
_SMALL_M_STEP = 2**16
#: From this many products in a start's pass, it outweighs the calls that make it, and each start takes a thread.
_LARGE_PASS = 2**22
#: Iterations that a start gets before its structure, and then its likelihood, is compared with the others.
_TIME_TO_SETTLE, _TIME_TO_ESCAPE = 40, 100
#: With fewer components a shortlist leaves out too few.
_LEAST_TO_SHORTLIST = 4
#: In a race, a start goes on while this many times its last gain would bring it level with a later one.
_RACE_PATIENCE = 8
#: A share that moves no parameter by anything near sampling error.
_ROUGHLY_NEGLIGIBLE = 1e-6


@dataclass
class Driver:
    """Runs a batch. `families` has one entry per start, equal ones standing together.

    `bars` gives per family a log-likelihood below which its starts are of no interest.
    `given` lists the user's starts. They skip the summaries, which may hold too few rows of a rare group.
    With `racing`, a start goes beyond the first level only if it leads all earlier ones on the next.
    `search` may improve a start, at the end of `search_level`. It is given each that leads the earlier ones.
    `after_read` is called whenever the batch is in a state from which it could be resumed.
    """

    levels: Sequence[Sample]
    families: Sequence[Family]
    stopping: Stopping
    regularizer: Regularizer = NONE
    bars: dict[Family, float] = field(default_factory=dict)
    given: Sequence[int] = ()
    racing: bool = False
    search: Callable[[Batch, Host], None] | None = None
    search_level: int = 0
    after_read: Callable[[Batch], None] = lambda _: None

    def run(self, batch: Batch) -> Batch:
        count = len(self.families)
        with progress("EM", len(self.levels) * count) as report:
            while True:
                if (fresh := self._fresh(batch)).size:
                    self._advance(batch, fresh)
                elif (running := self._running(batch)).size:
                    self._advance(batch, running)
                    report((batch.level + 1) * count - len(running))
                elif self.search is not None and batch.level == self.search_level and not batch.searched:
                    self.search(batch, self._leaders(batch))
                    batch.searched = True
                elif batch.level + 1 < len(self.levels):
                    self._next_level(batch)
                else:
                    for members in self._members.values():
                        ranking.place_retired(batch, members & ~self._is_given)
                    return batch.follow_twins()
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
        if self.racing and batch.level > 1:
            for members in self._members.values():
                ranking.recall(batch, members & ~self._is_given)
        fresh = self._at_work(batch) & (batch.status == FRESH)
        untried = fresh & (batch.iterations == 0)
        return np.flatnonzero(untried if untried.any() else fresh)

    def _running(self, batch: Batch) -> Host:
        """Who moves next. Starts with weights of their own fit different data, and are not compared."""
        undecided = self._at_work(batch) & batch.undecided
        has_rivals = (len(self.families) > 1 or self.bars) and not self.levels[batch.level].has_own_weights
        for family, members in self._members.items():
            if has_rivals and (undecided & members).any():
                self._merge_twins(batch, members)
                if batch.level > 0 or batch.iterations.max() >= self._grace(_TIME_TO_SETTLE):
                    members = members & self._at_work(batch)
                    ranking.keep_running(batch, members, self._hopeful(batch, family, members))
        return np.flatnonzero(self._at_work(batch) & (batch.status == RUNNING))

    def _grace(self, iterations: int) -> int:
        """In many dimensions posteriors are nearly 0 or 1, and a start has no plateau to cross."""
        return iterations if self.levels[0].rows.shape[1] <= MOST_EXPANDED else 0

    def _hopeful(self, batch: Batch, family: Family, members: Host) -> Host:
        eligible = members & family.eligible(batch.parameters.gaussians)
        bar = self.bars.get(family, -np.inf)
        contenders = eligible if eligible.any() or bar > -np.inf else members
        earlier = ranking.best_so_far(batch, contenders)
        # Whoever leads the earlier starts has a search to come, after which no gain tells where it will stand.
        leader = earlier if self.search is not None and not batch.searched else earlier[-1]
        # A summary's likelihood says little of a bar, and a young start may still be crossing a plateau.
        leader = np.maximum(leader, bar) if batch.level > 0 else leader
        young = ((batch.level == 0) | self._is_given) & (batch.iterations < self._grace(_TIME_TO_ESCAPE))
        if not self.racing or batch.level == 0:
            return contenders & (young | ranking.may_catch_up(batch, leader))
        leads = ranking.may_catch_up(batch, ranking.best_so_far(batch, contenders & ~self._is_given), 0)
        return contenders & (young | ((leads | self._is_given) & ranking.may_catch_up(batch, leader, _RACE_PATIENCE)))

    def _leaders(self, batch: Batch) -> Host:
        """The drawn starts that are finished and stand above all earlier ones of their family."""
        leading = np.zeros(len(self.families), bool)
        for members in self._members.values():
            finished = members & batch.own & ~batch.undecided & ~self._is_given
            leading |= finished & (batch.log_likelihood >= ranking.best_so_far(batch, finished))
        return np.flatnonzero(leading)

    def _merge_twins(self, batch: Batch, members: Host) -> None:
        members = members & self._at_work(batch)
        ranking.merge_twins(batch, members, self.levels[0].total, into_earlier=self.racing or self.search is not None)

    def _next_level(self, batch: Batch) -> None:
        for members in self._members.values():
            self._merge_twins(batch, members)
            if self.racing and batch.level > 0:
                ranking.retire(batch, members & self._at_work(batch))
        batch.level, batch.form = batch.level + 1, 0
        batch.status[(batch.status != COLLAPSED) & np.isnan(batch.deficit)] = FRESH
        batch.level_iterations[:] = 0
        batch.history = batch.history[:0]

    def _advance(self, batch: Batch, starts: Host) -> None:
        """One E-step for fresh starts, or a cycle or a stride for running ones."""
        sample, fresh = self.levels[batch.level], batch.status[starts[0]] == FRESH
        passes = 1 if fresh else PASSES_PER_STRIDE if self._strides(batch, starts) else PASSES_PER_CYCLE
        found = self._step(batch, starts, passes)
        alive = found.valid > 0
        # Those that have collapsed keep their last sound values.
        batch.store(starts[alive], found.state if alive.all() else take_each(found.state, np.flatnonzero(alive)))
        gain = self._expected_gain(batch, starts) if fresh else found.log_likelihood - batch.log_likelihood[starts]
        for counter in (batch.iterations, batch.level_iterations):
            counter[starts] += passes

        noise = rounding_noise(sample, found.amplification, np.where(alive, found.log_likelihood, 0.0))
        settled = (
            np.zeros(len(starts), bool) if fresh else self._has_settled(batch, starts, found, gain / passes, noise)
        )
        spent = batch.level_iterations[starts] + PASSES_PER_CYCLE > self.stopping.max_iter
        batch.log_likelihood[starts] = found.log_likelihood
        if (ending := alive & (settled | spent)).any():
            # A stride ends on a lower bound.
            if passes == PASSES_PER_STRIDE and not sample.is_summary and not self.stopping.is_rough:
                batch.log_likelihood[starts[ending]] = self._step(batch, starts[ending], 1).log_likelihood
            if self._regularizer(sample) is NONE:
                ended = take_each(batch.parameters.gaussians, starts[ending])
                alive[ending] = ~has_singular_component(ended, sample.floors)

        batch.status[starts] = np.select([~alive, settled, spent], [COLLAPSED, CONVERGED, LIMIT], RUNNING)
        batch.log_likelihood[starts[~alive]] = -np.inf
        batch.gain[starts] = np.maximum(gain, noise)
        batch.amplification[starts] = found.amplification
        batch.record(starts)

    def _has_settled(self, batch: Batch, starts: Host, found: StepResult, gain: Host, noise: Host) -> Host:
        """`gain` is per pass. It is infinite for a start that has had no pass to compare with."""
        sample = self.levels[batch.level]
        settled = found.change < self.stopping.tolerance(sample, found.amplification)
        if self._regularizer(sample) is NONE:
            # A likelihood that fell by more than rounding is no sign of convergence.
            settled &= PASSES_PER_CYCLE * gain >= -8 * noise
        # Axes that no row determines may turn for ever without changing the likelihood.
        settled |= (found.change > 1e-3) & (PASSES_PER_CYCLE * np.abs(gain) < 1e-13 * sample.total)
        return np.isfinite(gain) & (settled | (np.abs(gain) < self._least_gain(batch, starts)))

    def _form(self, batch: Batch, amplification: float) -> int:
        return max(batch.form, self.levels[batch.level].fastest_form(batch.parameters, amplification))

    def _strides(self, batch: Batch, starts: Host) -> bool:
        """Whether shortlists pay and fit. Rows that are not at hand would have theirs travel with each pass."""
        sample, (_, k, d) = self.levels[batch.level], batch.parameters.means.shape
        pays = k >= _LEAST_TO_SHORTLIST and d > MOST_EXPANDED and batch.parameters.layout == layouts.FULL
        if not pays or sample.incomplete or not sample.rows.in_memory or self._form(batch, 1.0) != WHITENED:
            return False
        has_time = batch.level_iterations[starts].max() + PASSES_PER_STRIDE <= self.stopping.max_iter
        size = len(starts) * k * sample.rows.shape[0]
        return bool(has_time and (size < 2**20 or size < free_memory(sample.space) // 4))

    def _step(self, batch: Batch, starts: Host, passes: int) -> StepResult:
        """On the host. Large starts go one by one, which keeps each in the cache and spreads M-steps over threads."""
        sample, (_, k, d) = self.levels[batch.level], batch.parameters.means.shape
        is_large = self._form(batch, 1.0) == WHITENED and sample.rows.shape[0] * k * d * d >= _LARGE_PASS
        if len(starts) == 1 or not (is_large and sample.space.on_host and sample.rows.in_memory):
            return self._accurate_step(batch, starts, passes)

        def one(start: int) -> StepResult:
            return self._accurate_step(batch, np.array([start]), passes)

        return _joined(map_large(one, starts.tolist()))

    def _accurate_step(self, batch: Batch, starts: Host, passes: int) -> StepResult:
        """The step is made again in a safer form if it overflowed or lost too many digits."""
        form = self._form(batch, batch.amplification[starts].max())
        while True:
            found = _in_one_read(self._step_in_form(batch, starts, passes, form))
            if found.overflow.any():
                batch.form = max(batch.form, GUARDED)
            if (needed := self._form(batch, found.amplification.max())) <= form:
                return found
            form = needed

    def _step_in_form(self, batch: Batch, starts: Host, passes: int, form: int) -> StepResult:
        sample = self.levels[batch.level]
        how = Pass(sample.incomplete, NEGLIGIBLE if self.stopping.is_exact(sample) else _ROUGHLY_NEGLIGIBLE)
        steps = EMSteps(
            sample.for_starts(starts), [self.families[start] for start in starts], self._regularizer(sample), form, how
        )
        state = batch.state(starts)
        if state.parameters.covariances[0].size > _SMALL_M_STEP:
            state = map_arrays(sample.space.wide.floats, state)
        if batch.iterations[starts[0]] == 0:
            state = state._replace(parameters=steps.maximise(state.source, None))
        return {1: steps.evaluate, PASSES_PER_CYCLE: steps.cycle, PASSES_PER_STRIDE: steps.stride}[passes](state)

    def _regularizer(self, sample: Sample) -> Regularizer:
        if self.racing and sample.is_summary:
            return Subsampled(self.regularizer, sample.rows.shape[0] / sample.total)
        return self.regularizer

    def _n_parameters(self, batch: Batch, starts: Host) -> Host:
        return np.array([self.families[start].n_parameters(*batch.parameters.means.shape[1:]) for start in starts])

    def _expected_gain(self, batch: Batch, starts: Host) -> Host:
        """Parameters fitted on m rows in place of n lose about (n / m) / 2 each."""
        if batch.iterations[starts[0]] == 0:
            return np.full(len(starts), np.inf)
        thinning = self.levels[0].total / self.levels[batch.level - 1].rows.shape[0]
        patience = _RACE_PATIENCE * 2 if self.racing else ranking.PATIENCE
        return 2 * self._n_parameters(batch, starts) * max(thinning, 1.0) / patience

    def _least_gain(self, batch: Batch, starts: Host) -> Host | float:
        sample, (_, k, d) = self.levels[batch.level], batch.parameters.means.shape
        work = batch.level_iterations[starts] * float(k * layouts.feature_count(batch.parameters.layout, d))
        share = self.stopping.least_gain(sample, work, racing=self.racing)
        return share * self._n_parameters(batch, starts) if np.any(share) else 0.0


def _leaves(outcome: StepResult) -> list[Array]:
    found: list[Array] = []
    map_arrays(found.append, outcome)
    return found


def _in_one_read(outcome: StepResult) -> StepResult:
    """The outcome on the host."""
    if isinstance(outcome.valid, np.ndarray):
        return outcome
    arrays = iter(fetch(*_leaves(outcome)))
    return map_arrays(lambda _: next(arrays), outcome)


def _joined(outcomes: list[StepResult]) -> StepResult:
    arrays = (np.concatenate(parts) for parts in zip(*map(_leaves, outcomes), strict=True))
    return map_arrays(lambda _: next(arrays), outcomes[0])
