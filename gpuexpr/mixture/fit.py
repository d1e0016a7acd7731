"""`fit_mixture`: one model, from several starts."""

from gpuexpr.backend.draws import generator
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_count, check_path, warn
from gpuexpr.mixture import families
from gpuexpr.mixture.given import Init, user_start
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.runs import Effort, mixture_fit, run_families
from gpuexpr.mixture.samples import prepare
from gpuexpr.mixture.starts import combine, general_starts
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import computing


def fit_mixture(
    x: Data,
    n_components: int,
    *,
    model: str = "VVV",
    n_starts: int = 11,
    init: Init | None = None,
    weights: Vector | None = None,
    tol: float = 1e-6,
    max_iter: int = 2000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: str | None = None,
) -> MixtureFit:
    """Fit a Gaussian mixture to (n, d) rows, or to (n) values, by EM from several starts at once.

    `model` is one of mclust's 14 names. `init` is the first of the `n_starts`: labels (n),
    posteriors (n, K), a fit, or a dict of ``proportions``, ``means`` and ``covariances``.
    `weights` (n) count rows: a weight of 3 is the same as three copies.

    A start has converged when an EM step moves no parameter by `tol`, in units of its component's
    deviations. No ridge is added: a start that collapses is rejected. With `checkpoint`, the state
    is saved to that file about once a second, and the same call resumes from it.
    """
    family, k = families.family(model), check_count("n_components", n_components)
    checkpoint = None if checkpoint is None else check_path("checkpoint", checkpoint)
    effort = Effort(n_starts, tol, max_iter)
    rng = generator(seed)
    with computing(x, device) as table:
        data = prepare(table, table.weights(weights), k, rng, n_starts=n_starts)
        if len(data.points) < k:
            raise InputError(f"{k} components cannot be fitted to {len(data.points)} distinct rows; ask for fewer.")
        parts = [] if init is None else [user_start(table, data, init, k)]
        if n_starts > len(parts):
            parts.append(general_starts(data, k, n_starts - len(parts), rng))
        (run,) = run_families(data, [(family, combine(parts))], effort, checkpoint=checkpoint)
        if run.best is None:
            raise InputError(
                f"All {n_starts} starts of {model} with {k} components collapsed on repeated or too few rows, "
                "or on columns that are combinations of others. Use fewer components or columns, or a "
                "simpler model such as EEE or VII."
            )
        fit = mixture_fit(table, data, run)
    for note in fit.notes:
        warn(note)
    return fit
