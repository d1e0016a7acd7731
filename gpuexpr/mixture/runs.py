"""Running EM for some families, and what their starts leave. Fits, selection and the IP/IP model share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import check_count
from gpuexpr.mixture.batch import COLLAPSED, CONVERGED, STATUSES, Batch
from gpuexpr.mixture.checkpoint import Checkpoint
from gpuexpr.mixture.distributions import Pass, block_sizing, components
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.evaluation import entropy, summed_entropy
from gpuexpr.mixture.gaussians import Family, Gaussians
from gpuexpr.mixture.parameters import Parameters
from gpuexpr.mixture.regularizers import NONE, Regularizer
from gpuexpr.mixture.result import bic
from gpuexpr.mixture.samples import Prepared, is_rich
from gpuexpr.mixture.search import SplitMerge, is_worth_searching
from gpuexpr.mixture.starts import GIVEN, Starts, combine
from gpuexpr.mixture.stopping import Stopping
from gpuexpr.table.containers import Table

#: As mclust counts them: the noise's share, and the volume that it fills.
_NOISE_PARAMETERS = 2


@dataclass(frozen=True)
class Effort:
    n_starts: int
    stopping: Stopping

    def __post_init__(self) -> None:
        check_count("n_starts", self.n_starts)


@dataclass(frozen=True)
class FamilyRun:
    """One family's starts after EM. Parameters are on the host, relative to the data's centre."""

    family: Family
    regularizer: Regularizer
    kinds: tuple[str, ...]
    parameters: Parameters
    log_likelihood: Host
    iterations: Host
    status: Host
    best: int | None
    history: tuple[float, ...]

    @property
    def n_parameters(self) -> int:
        _, k, d = self.parameters.means.shape
        of_noise, of_tails = self.parameters.noise is not None, self.parameters.df is not None
        return self.family.n_parameters(k, d) + of_noise * _NOISE_PARAMETERS + of_tails * k

    @property
    def converged(self) -> bool:
        return self.best is not None and bool(self.status[self.best] == CONVERGED)

    def bic(self, total: float) -> float:
        """Of the best start; if none was finished, of the highest likelihood reached."""
        reached = self.log_likelihood.max() if self.best is None else self.log_likelihood[self.best]
        return bic(float(reached), self.n_parameters, total)

    def start(self, index: int, centre: Host) -> Gaussians:
        """One start's components, in the data's own coordinates and with no axis of starts."""
        proportions, means, covariances = (part[index] for part in self.parameters.gaussians)
        return Gaussians(
            proportions, means + centre, covariances if covariances.ndim == 2 else (covariances + covariances.mT) / 2
        )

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
    stopping: Stopping,
    *,
    regularizer: Regularizer = NONE,
    bars: dict[Family, float] | None = None,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
) -> list[FamilyRun]:
    """Fit families with one number of components and one layout as one batch, so that they share every pass."""
    per_start = [family for family, starts in entries for _ in starts.kinds]
    together = combine([starts for _, starts in entries])
    _, k, d = together.moments.means.shape
    given = [start for start, kind in enumerate(together.kinds) if kind.startswith(GIVEN)]
    driver = Driver(data.levels, per_start, stopping, regularizer, bars or {}, given, data.races and is_rich(k, d))
    if is_worth_searching(data, k):
        driver.search = search = SplitMerge(data, per_start, stopping, regularizer, seed)
        driver.search_level = search.level
    batch = Batch.begin(together.moments)
    batch = driver.run(batch) if checkpoint is None else checkpoint.run(driver, batch)
    runs = []
    for family, starts in entries:
        members = np.array([other == family for other in per_start])
        index = np.flatnonzero(members)
        best = batch.best(family, members)
        history = np.empty(0) if best is None else batch.history[:, batch.twin[best]]
        runs.append(
            FamilyRun(
                family=family,
                regularizer=regularizer,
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


def _run_entropy(data: Prepared, run: FamilyRun) -> float:
    whole = data.levels[-1]
    model = components(take_each(run.parameters, np.array([run.best])), whole.log_sides).placed(whole.space)
    how = Pass(whole.incomplete)
    return float(to_host(whole.rows.sum(entropy, model, how, beside=(whole.weights,), **block_sizing(model)))[0])


def _entropy_of(posterior: Array, weights: Array | None) -> float:
    return float(to_host(Rows(posterior).sum(summed_entropy, beside=(weights,), least=8192))[0])


def shared_fields(table: Table, data: Prepared, run: FamilyRun, posterior: Array | None = None) -> dict[str, Any]:
    """The fields of `Fit` that follow from a run alone. The `posterior`, if it is at hand, spares a pass."""
    return {
        "model": run.family.name,
        "log_likelihood": float(run.log_likelihood[run.best]),
        "n_parameters": run.n_parameters,
        "n_observations": data.total,
        "entropy": _run_entropy(data, run) if posterior is None else _entropy_of(posterior, data.ordered.weights),
        "converged": run.converged,
        "history": run.history,
        "row_names": table.row_names,
        "column_names": table.column_names,
        "notes": run.notes(),
        "_starts": run.start_columns(),
    }


def score_row(data: Prepared, run: FamilyRun) -> dict[str, Any]:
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
