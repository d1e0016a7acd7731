"""Choosing a covariance model and a number of components by BIC or ICL."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from gpuexpr.backend.draws import generator
from gpuexpr.backend.progress import progress
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_choice, check_count, check_path, warn
from gpuexpr.mixture.families import family, usual_models
from gpuexpr.mixture.options import Options, Regularize
from gpuexpr.mixture.problem import Problem
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.runs import Effort, FamilyRun, score_row
from gpuexpr.mixture.stopping import USUAL_TOL, Stopping
from gpuexpr.table.aliases import AnnData, Data, Frame, Vector
from gpuexpr.table.containers import computing
from gpuexpr.table.result import Result, from_records

#: With this many rows per component and dimension, it is ties that make a model collapse, and not its size.
_AMPLE_ROWS = 10


@dataclass(frozen=True, repr=False, eq=False)
class MixtureSelection(Result):
    """The `best` fit, and a `table` with a row per model and number of components, best first."""

    best: MixtureFit
    table: Frame
    criterion: str
    notes: tuple[str, ...] = ()

    def write_to(self, adata: AnnData, key: str = "mixture", *, x: Data = None) -> None:
        """As the best fit's `write_to`, with the `table` and `criterion` in ``uns[key]``."""
        self.best.write_to(adata, key, x=x)
        adata.uns[key] |= {"criterion": self.criterion, "table": self.table.astype({"model": object, "status": object})}

    def _headline(self) -> str:
        return f"by {self.criterion.upper()}: {self.best.model} with {self.best.n_components} components"


def select_mixture(
    x: Data,
    n_components: int | Iterable[int] = range(1, 10),
    *,
    models: str | Iterable[str] | None = None,
    criterion: str = "bic",
    n_starts: int = 11,
    weights: Vector | None = None,
    regularize: Regularize = "auto",
    noise: bool = False,
    distribution: str = "gaussian",
    tol: float = USUAL_TOL,
    max_iter: int = 2000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: str | None = None,
) -> MixtureSelection:
    """Fit every model with every number of components, and rank them by ``"bic"`` or ``"icl"``.

    A single `n_components` means that number alone. `models` defaults to all 14, or in one
    dimension to the two that differ there. Other options are those of `fit_mixture`. A model whose
    starts all collapse stays in the table, with that status and no score. Under ``regularize="auto"`` it is
    fitted with a ridge instead, if it has ample rows or if every model collapsed. Each number of components
    has its own `checkpoint` file, with that number as a suffix.
    """
    check_choice("criterion", criterion, ("bic", "icl"))
    asked: Iterable[object] = [n_components] if isinstance(n_components, int | Integral | float | str) else n_components
    counts = sorted({check_count("n_components", k) for k in asked})
    checkpoint = None if checkpoint is None else check_path("checkpoint", checkpoint)
    options, effort = Options(regularize, noise, distribution), Effort(n_starts, Stopping(tol, max_iter))
    with computing(x, device) as table:
        if models is None:
            models = usual_models(table.shape[1])
        names = [models] if isinstance(models, str) else models
        families = list(dict.fromkeys(family(name) for name in names))
        if not counts or not families:
            raise InputError("n_components and models must each hold at least one choice.")
        problem = Problem(table, weights, families, counts, options, effort, seed, generator(seed))
        runs = _run_counts(problem, counts, checkpoint, rescues_all=False)
        if options.asks("auto") and all(run.best is None for run in runs):
            runs = _run_counts(problem, counts, checkpoint, rescues_all=True)
        scores = from_records(
            score_row(problem.data, run) | {"regularized": run.regularizer.used is not None} for run in runs
        )
        # Rounded, so that models which coincide are ranked in the order given.
        scores = scores.sort_values(criterion, kind="stable", key=lambda values: values.round(6))
        winner = runs[scores.index[0]]
        if winner.best is None:
            raise InputError("Every model collapsed. Use regularize or fewer components, or drop dependent columns.")
        best = problem.fit(winner)
    notes = _edge_notes(best.n_components, counts)
    for note in (*best.notes, *notes):
        warn(note)
    return MixtureSelection(best, scores.reset_index(drop=True), criterion, notes)


def _edge_notes(chosen: int, counts: list[int]) -> tuple[str, ...]:
    if len(counts) == 1 or chosen == 1 or counts[0] < chosen < counts[-1]:
        return ()
    edge, beyond = ("most", "more") if chosen == counts[-1] else ("fewest", "fewer")
    return (
        f"{chosen} components are the {edge} that were tried, at the edge of the range, so {beyond} may fit better.",
    )


def _run_counts(
    problem: Problem, counts: list[int], checkpoint: PathLike | None, *, rescues_all: bool
) -> list[FamilyRun]:
    """Each number of components has its own draws, so its fit does not depend on which others are tried."""
    n, d = problem.data.ordered.rows.shape
    runs: list[FamilyRun] = []
    with progress("Mixtures", sum(counts)) as report:
        for place, k in enumerate(counts, 1):
            path = None if checkpoint is None else f"{checkpoint}.{k}"
            rescues = rescues_all or n >= _AMPLE_ROWS * k * (d + 1)
            n_starts = problem.effort.n_starts if k > 1 else 1
            runs += problem.run(k, generator(problem.seed, k), path, rescues=rescues, n_starts=n_starts)
            report(sum(counts[:place]))
    return runs
