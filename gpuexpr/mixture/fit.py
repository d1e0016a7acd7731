"""`fit_mixture`: one model, from several starts."""

from gpuexpr.backend.draws import generator
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import CollapseError, check_count, check_path, warn
from gpuexpr.mixture import families
from gpuexpr.mixture.given import Init
from gpuexpr.mixture.options import Options, Regularize
from gpuexpr.mixture.problem import Problem
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.runs import Effort
from gpuexpr.mixture.stopping import USUAL_TOL, Stopping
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
    regularize: Regularize = "auto",
    noise: bool = False,
    distribution: str = "gaussian",
    tol: float = USUAL_TOL,
    max_iter: int = 2000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: str | None = None,
) -> MixtureFit:
    """Fit a mixture to (n, d) rows, or to (n) values, by EM from several starts at once. NaN is a missing value.

    `model` is one of mclust's 14 names. `init` is the first of the `n_starts`: labels (n),
    posteriors (n, K), a fit, or a dict of ``proportions``, ``means`` and ``covariances``.
    `weights` (n) count rows: a weight of 3 is the same as three copies.

    A start that collapses is rejected. If all do, ``regularize="auto"`` fits again with a ridge that follows
    the data's scale, and warns; None raises. ``"prior"`` is mclust's default prior. A number, or one per
    column, is added to each variance, as scikit-learn's ``reg_covar`` is.

    `noise` adds a uniform component, which has the label -1 and a last column of the posteriors, in `init` too.
    ``distribution="t"`` fits Student components, each with its own degrees of freedom.

    A start has converged when an EM step moves no parameter by `tol`, in units of its component's deviations.
    Unless `tol` is given, a large fit also stops once its gains are far below sampling error. With `checkpoint`,
    the state is saved to that file about once a second, and the same call resumes from it.
    """
    family, k = families.family(model), check_count("n_components", n_components)
    checkpoint = None if checkpoint is None else check_path("checkpoint", checkpoint)
    options, effort = Options(regularize, noise, distribution), Effort(n_starts, Stopping(tol, max_iter))
    rng = generator(seed)
    with computing(x, device) as table:
        problem = Problem(table, weights, [family], [k], options, effort, seed, rng)
        if (distinct := len(problem.data.points)) < k:
            raise CollapseError(f"{k} components cannot be fitted to {distinct} distinct rows; ask for fewer.")
        (run,) = problem.run(k, rng, checkpoint, rescues=True, init=init, n_starts=n_starts)
        if run.best is None:
            remedy = "regularize='auto'" if run.regularizer.used is None else "a larger number for regularize"
            raise CollapseError(
                f"All {n_starts} starts of {model} with {k} components collapsed on repeated or too few rows, "
                f"or on columns that are combinations of others. Use {remedy}, fewer components or columns, or a "
                "simpler model such as EEE or VII."
            )
        fit = problem.fit(run)
    for note in fit.notes:
        warn(note)
    return fit
