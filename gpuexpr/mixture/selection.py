"""Choosing a covariance model and a number of components by BIC or ICL."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

from gpuexpr.backend.draws import generator
from gpuexpr.backend.forks import can_fork, forked_map
from gpuexpr.backend.progress import progress
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_choice, check_count, check_path, warn
from gpuexpr.mixture.families import family, usual_models
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.runs import Effort, Run, mixture_fit, run_families, score_row
from gpuexpr.mixture.samples import Prepared, prepare
from gpuexpr.mixture.starts import general_starts
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import computing
from gpuexpr.table.result import Result, from_records

#: On fewer rows a pass is too short to keep threads busy, and the time goes to Python's own steps.
_MOST_ROWS_TO_FORK = 20_000


@dataclass(frozen=True, repr=False, eq=False)
class MixtureSelection(Result):
    """The `best` fit, and a `table` with a row per model and number of components, best first."""

    best: MixtureFit
    table: Frame
    criterion: str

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
    tol: float = 1e-6,
    max_iter: int = 2000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: str | None = None,
) -> MixtureSelection:
    """Fit every model with every number of components, and rank them by ``"bic"`` or ``"icl"``.

    A single `n_components` means that number alone. `models` defaults to all 14, or in one
    dimension to the two that differ there. Other options are those of `fit_mixture`. A model whose
    starts all collapse stays in the table, with that status and no score. Each number of components
    has its own `checkpoint` file, with that number as a suffix.
    """
    check_choice("criterion", criterion, ("bic", "icl"))
    asked: Iterable[object] = [n_components] if isinstance(n_components, int | Integral | float | str) else n_components
    counts = sorted({check_count("n_components", k) for k in asked})
    checkpoint = None if checkpoint is None else check_path("checkpoint", checkpoint)
    effort = Effort(n_starts, tol, max_iter)
    with computing(x, device) as table:
        if models is None:
            models = usual_models(table.shape[1])
        names = [models] if isinstance(models, str) else models
        families = list(dict.fromkeys(family(name) for name in names))
        if not counts or not families:
            raise InputError("n_components and models must each hold at least one choice.")
        all_starts = n_starts * len(families) * len(counts)
        data = prepare(table, table.weights(weights), counts[-1], generator(seed), n_starts=all_starts)
        runs = _run_counts(data, families, counts, effort, seed, checkpoint)
        scores = from_records(score_row(data, run) for run in runs)
        # Rounded, so that models which coincide are ranked in the order given.
        scores = scores.sort_values(criterion, kind="stable", key=lambda values: values.round(6))
        winner = runs[scores.index[0]]
        if winner.best is None:
            raise InputError("Every model collapsed. Use fewer components, or drop repeated or dependent columns.")
        best = mixture_fit(table, data, winner)
    for note in best.notes:
        warn(note)
    return MixtureSelection(best, scores.reset_index(drop=True), criterion)


def _run_counts(
    data: Prepared,
    families: Sequence[Family],
    counts: list[int],
    effort: Effort,
    seed: int,
    checkpoint: PathLike | None,
) -> list[Run]:
    """Each number of components has its own draws, so they can be fitted in any order, or side by side."""

    def run_count(k: int) -> list[Run]:
        starts = general_starts(data, k, effort.n_starts if k > 1 else 1, generator(seed, k))
        path = None if checkpoint is None else f"{checkpoint}.{k}"
        return run_families(data, [(each, starts) for each in families], effort, checkpoint=path)

    rows = data.ordered.rows
    is_small = rows.space.on_host and rows.in_memory and rows.shape[0] <= _MOST_ROWS_TO_FORK
    with progress("Mixtures", sum(counts)) as report:
        if can_fork() and is_small and checkpoint is None:
            slowest_first = counts[::-1]
            batches = forked_map(run_count, slowest_first, lambda place: report(sum(slowest_first[:place])))
            batches.reverse()
        else:
            batches = []
            for k in counts:
                batches.append(run_count(k))
                report(sum(counts[: len(batches)]))
    return [run for batch in batches for run in batch]
