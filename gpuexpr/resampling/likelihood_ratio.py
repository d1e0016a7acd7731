"""The number of a mixture's components, by a parametric bootstrap of the likelihood ratio (McLachlan 1987)."""

from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.progress import progress
from gpuexpr.errors import CollapseError, check_count, counted, warn
from gpuexpr.mixture.evaluation import draw_rows
from gpuexpr.mixture.families import family
from gpuexpr.mixture.options import Options, Regularize
from gpuexpr.mixture.problem import Problem
from gpuexpr.mixture.runs import Effort, FamilyRun
from gpuexpr.mixture.stopping import Stopping
from gpuexpr.stats.pvalues import rejecting_ranks
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.result import Result, from_records

#: The data and every sample stop alike, so the test holds its level whatever these leave ungained.
_STOPPING = Stopping(1e-3, 200)
#: A poor fit of K would pass for evidence of K + 1. A poor fit of K + 1 only costs power.
_NULL_STARTS = 11


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapLRT(Result):
    """`table` has a row per test: ``n_components``, ``against``, the ``statistic``, its ``p``, and ``n_collapsed``."""

    best: int
    table: Frame
    model: str
    notes: tuple[str, ...] = ()

    def _headline(self) -> str:
        return f"of {self.model}: {counted(self.best, 'component')}"


def bootstrap_lrt(
    x: Data,
    max_components: int,
    model: str = "VVV",
    n_resamples: int = 199,
    *,
    alpha: float = 0.05,
    n_starts: int = 3,
    regularize: Regularize = None,
    seed: int = 0,
    device: str | None = None,
) -> BootstrapLRT:
    """Test K components of (n, d) against K + 1, from K = 1 until a p exceeds `alpha`. That K is `best`.

    The statistic is twice the gain in log-likelihood. It is compared with that of samples from the fit of K, which
    are fitted just as the data are: K + 1 from `n_starts`, and K from at least 11. Samples on which every start
    collapses are counted and left out.
    """
    max_components, n_resamples = (
        check_count("max_components", max_components, 2),
        check_count("n_resamples", n_resamples),
    )
    rejecting_ranks(n_resamples, "resample", alpha)
    test = _Test(model, Options(regularize, False, "gaussian"), Effort(n_starts, _STOPPING), seed)
    rows, notes, best = [], [], 1
    with computing(x, device) as table:
        table.reject_non_finite()
        while best < max_components:
            rows.append(found := test.of(table, best, n_resamples))
            if found["n_collapsed"]:
                notes.append(f"{found['n_collapsed']} of the samples from {counted(best, 'component')} collapsed.")
            if found["p"] > alpha:
                break
            best += 1
    if best == max_components:
        notes.append(f"Every test was significant, so more than {max_components} components may fit better.")
    for note in notes:
        warn(note)
    return BootstrapLRT(best, from_records(rows), family(model).name, tuple(notes))


@dataclass(frozen=True)
class _Test:
    model: str
    options: Options
    effort: Effort
    seed: int

    def of(self, table: Table, k: int, n_resamples: int) -> dict[str, float]:
        statistic, null = self._statistic(table, k, n_resamples)
        remedy = "Lower max_components, choose a simpler model, or give regularize='prior'."
        if np.isnan(statistic):
            raise CollapseError(f"Every start of {self.model} with {k} or {k + 1} components collapsed. {remedy}")
        assert null.best is not None
        proportions, means, covariances = null.start(null.best, np.zeros(table.shape[1]))
        simulated = np.empty(n_resamples)
        with progress(f"{k} against {k + 1}", n_resamples) as report:
            for number in range(n_resamples):
                rng = generator(self.seed, k, number)
                rows = draw_rows(means, covariances, rng.choice(k, table.shape[0], p=proportions), rng)
                simulated[number] = self._statistic(table.holding(table.space.floats(rows)), k, 1)[0]
                report(number + 1)
        if (n_collapsed := int(np.isnan(simulated).sum())) > n_resamples / 2:
            raise CollapseError(f"{n_collapsed} of {n_resamples} samples from {k} components collapsed. {remedy}")
        p = (1 + np.count_nonzero(simulated >= statistic)) / (1 + n_resamples - n_collapsed)
        return {"n_components": k, "against": k + 1, "statistic": statistic, "p": p, "n_collapsed": n_collapsed}

    def _statistic(self, table: Table, k: int, n_to_come: int) -> tuple[float, FamilyRun]:
        """NaN if either fit collapsed; and the fit of k. `n_to_come` tells whether a kernel will pay."""
        effort = replace(self.effort, n_starts=self.effort.n_starts * n_to_come)
        rng = generator(self.seed)
        problem = Problem(table, None, [family(self.model)], [k, k + 1], self.options, effort, self.seed, rng)
        null_starts = max(self.effort.n_starts, _NULL_STARTS) if k > 1 else 1
        null, wider = (
            problem.run(count, generator(self.seed, count), None, rescues=False, n_starts=n_starts)[0]
            for count, n_starts in {k: null_starts, k + 1: self.effort.n_starts}.items()
        )
        if null.best is None or wider.best is None:
            return np.nan, null
        return max(2 * float(wider.log_likelihood[wider.best] - null.log_likelihood[null.best]), 0.0), null
