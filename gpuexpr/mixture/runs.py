"""Running EM for some families, and what their starts leave. Fits, selection and the IP/IP model share it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.kernels.whitened import doubt
from gpuexpr.backend.space import Host, map_arrays, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import check_between, check_count
from gpuexpr.mixture.checkpoint import run_resumably
from gpuexpr.mixture.driver import COLLAPSED, CONVERGED, STATUSES, Batch, Driver, best_start
from gpuexpr.mixture.evaluation import Exact
from gpuexpr.mixture.expectation import densities, whitened_cost
from gpuexpr.mixture.gaussians import Family, Gaussians, component_order
from gpuexpr.mixture.result import MixtureFit, bic
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.starts import GIVEN, Starts, combine
from gpuexpr.table.containers import Table
from gpuexpr.table.deferred import Deferred


@dataclass(frozen=True)
class Effort:
    n_starts: int
    tol: float
    max_iter: int

    def __post_init__(self) -> None:
        check_count("n_starts", self.n_starts)
        check_count("max_iter", self.max_iter)
        check_between("tol", self.tol, 0, 1)


@dataclass(frozen=True)
class Run:
    """One family's starts after EM. Parameters are on the host, relative to the data's centre."""

    family: Family
    kinds: tuple[str, ...]
    parameters: Gaussians
    log_likelihood: Host
    iterations: Host
    status: Host
    best: int | None
    history: tuple[float, ...]

    @property
    def n_parameters(self) -> int:
        return self.family.n_parameters(*self.parameters.means.shape[1:])

    @property
    def converged(self) -> bool:
        return self.best is not None and bool(self.status[self.best] == CONVERGED)

    def bic(self, total: float) -> float:
        """Of the best start; if none was finished, of the highest likelihood reached."""
        reached = self.log_likelihood.max() if self.best is None else self.log_likelihood[self.best]
        return bic(float(reached), self.n_parameters, total)

    def start(self, index: int, centre: Host) -> Gaussians:
        """One start's parameters, in the data's own coordinates."""
        proportions, means, covariances = (part[index] for part in self.parameters)
        return Gaussians(proportions, means + centre, (covariances + covariances.mT) / 2)

    def start_columns(self) -> dict[str, list[Any]]:
        count = len(self.kinds)
        return {
            "start": list(range(1, count + 1)),
            "kind": list(self.kinds),
            "log_likelihood": np.where(self.status == COLLAPSED, np.nan, self.log_likelihood).tolist(),
            "iterations": self.iterations.tolist(),
            "status": [STATUSES[status] for status in self.status],
            "best": [start == self.best for start in range(count)],
        }

    def notes(self) -> tuple[str, ...]:
        if self.converged:
            return ()
        return (
            f"The best start of {self.family.name} had not converged at the iteration limit, which often "
            "means more components than the data support. Raise max_iter to go on.",
        )


def run_families(
    data: Prepared,
    entries: Sequence[tuple[Family, Starts]],
    effort: Effort,
    *,
    bars: dict[Family, float] | None = None,
    checkpoint: PathLike | None = None,
) -> list[Run]:
    """Fit families with one number of components as one batch, so that they share every pass."""
    per_start = [family for family, starts in entries for _ in starts.kinds]
    together = combine([starts for _, starts in entries])
    given = [start for start, kind in enumerate(together.kinds) if kind.startswith(GIVEN)]
    driver = Driver(data.levels, per_start, effort.tol, effort.max_iter, bars or {}, given)
    batch = run_resumably(driver, Batch.begin(together.moments), data, checkpoint)
    runs = []
    for family, starts in entries:
        members = np.array([other == family for other in per_start])
        index = np.flatnonzero(members)
        best = best_start(batch, family, members)
        history = np.empty(0) if best is None else batch.history[:, batch.twin[best]]
        runs.append(
            Run(
                family=family,
                kinds=starts.kinds,
                parameters=take_each(batch.parameters, index),
                log_likelihood=batch.log_likelihood[index],
                iterations=batch.iterations[index],
                status=batch.status[index],
                best=None if best is None else best - int(index[0]),
                history=tuple(history[~np.isnan(history)].tolist()),
            )
        )
    return runs


def _run_entropy(data: Prepared, run: Run) -> float:
    whole = data.levels[-1]
    best = take_each(run.parameters, np.array([run.best]))
    model = map_arrays(whole.space.floats, densities(best)[0])
    fused = whole.fused.whitened
    summed = whole.rows.sum(doubt, model, fused, beside=(whole.weights,), cost=whitened_cost(model, fused), least=64)
    return float(to_host(summed)[0])


def shared_fields(table: Table, data: Prepared, run: Run) -> dict[str, Any]:
    """The fields of `Fit` that follow from a run alone."""
    return {
        "model": run.family.name,
        "log_likelihood": float(run.log_likelihood[run.best]),
        "n_parameters": run.n_parameters,
        "n_observations": data.total,
        "entropy": _run_entropy(data, run),
        "converged": run.converged,
        "history": run.history,
        "row_names": table.row_names,
        "column_names": table.column_names,
        "notes": run.notes(),
        "_starts": run.start_columns(),
    }


def mixture_fit(table: Table, data: Prepared, run: Run) -> MixtureFit:
    assert run.best is not None
    found = run.start(run.best, data.centre)
    exact = Exact(take_each(found, component_order(found.means, found.covariances)))
    fit = MixtureFit(**table.deliver(exact.parameters)._asdict(), **shared_fields(table, data, run), _exact=exact)
    fused = data.ordered.fused.whitened
    posterior = Deferred(table, lambda: exact.posteriors(table.rows, fused), values_per_row=fit.n_components)
    return replace(fit, _posterior=posterior)


def score_row(data: Prepared, run: Run) -> dict[str, Any]:
    fitted = run.best is not None
    bic = run.bic(data.total) if fitted else np.nan
    return {
        "model": run.family.name,
        "n_components": run.parameters.means.shape[1],
        "log_likelihood": run.log_likelihood[run.best] if fitted else np.nan,
        "n_parameters": run.n_parameters,
        "bic": bic,
        "icl": bic + 2 * _run_entropy(data, run) if fitted else np.nan,
        "collapsed_starts": int(np.count_nonzero(run.status == COLLAPSED)),
        "status": STATUSES[run.status[run.best] if fitted else COLLAPSED],
    }
