"""The sampling error of a mixture's parameters."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.draws import resample_batches, resample_weights
from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Host, host_space
from gpuexpr.errors import CollapseError, InputError, check_between, warn
from gpuexpr.mixture import layouts
from gpuexpr.mixture.batch import COLLAPSED, LIMIT
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Parameters, concatenate, each
from gpuexpr.mixture.refits import Refits
from gpuexpr.table.result import Result, class_table


@dataclass(frozen=True, repr=False, eq=False)
class MixtureBootstrap(Result):
    """Each of the first three has ``proportions``, ``means`` and ``covariances``, shaped as the fit's.

    `intervals` have a first axis of two, the lower and the upper limit. `resamples` have one of the resamples that
    did not collapse.
    """

    standard_errors: Gaussians
    intervals: Gaussians
    resamples: Gaussians
    confidence: float
    n_resamples: int
    n_collapsed: int
    notes: tuple[str, ...] = ()

    def _headline(self) -> str:
        return f"of {self.n_resamples:,} resamples, {self.n_collapsed:,} of which collapsed"

    def _answer(self) -> dict[str, object]:
        errors = self.standard_errors
        return {"standard_errors": class_table("proportion", errors.proportions, errors.means, None)}


def bootstrap(refits: Refits, n_resamples: int, confidence: float, seed: int) -> MixtureBootstrap:
    check_between("confidence", confidence, 0, 1)
    n, (_, k, d) = refits.data.ordered.rows.shape[0], refits.fitted.means.shape
    if refits.weights is not None and (refits.weights % 1).any():
        raise InputError("A bootstrap draws rows, so weights must be whole numbers of copies.")
    size, remedy = 3 * 8 * n_resamples * k * d * d, "Fit on fewer variables, or ask for fewer resamples."
    require_memory(size, host_space(), f"The covariances of {n_resamples:,} resamples", remedy)
    parts, statuses = [], []
    with progress("Bootstrap", n_resamples) as report:
        for numbers in resample_batches(n_resamples, max(n, 8 * k * d * d)):
            batch = refits.run(resample_weights(n, numbers, seed, counts=refits.weights))
            parts.append(take_each(batch.parameters, np.flatnonzero(batch.status != COLLAPSED)))
            statuses.append(batch.status)
            report(numbers.stop)
    n_collapsed, n_unfinished = (int((np.concatenate(statuses) == status).sum()) for status in (COLLAPSED, LIMIT))
    cause = "a component has too few distinct rows. Fit fewer components, a simpler model, or with regularize='prior'."
    if n_collapsed > n_resamples / 2 or n_resamples - n_collapsed < 2:
        raise CollapseError(f"{n_collapsed:,} of the {n_resamples:,} resamples collapsed: {cause}")
    notes = []
    if n_collapsed:
        notes.append(
            f"{n_collapsed:,} of the {n_resamples:,} resamples collapsed and were left out, so errors are too small: "
            f"{cause}"
        )
    if n_unfinished:
        notes.append(f"{n_unfinished:,} of the {n_resamples:,} resamples had not converged, and count as they stood.")
    for note in notes:
        warn(note)
    found = _matched(concatenate(parts), refits.fitted)
    errors = each(lambda part: part.std(axis=0, ddof=1), found)
    intervals = each(lambda part: np.quantile(part, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0), found)
    return MixtureBootstrap(errors, intervals, found, confidence, n_resamples, n_collapsed, tuple(notes))


def _matched(found: Parameters, fitted: Parameters) -> Gaussians:
    """Each resample's components in the order of the fit's, to which they are nearest in means and variances."""
    from scipy.optimize import linear_sum_assignment

    def variances(parameters: Parameters) -> Host:
        return np.broadcast_to(layouts.variances(parameters.covariances), parameters.means.shape)

    own, theirs = variances(fitted)[:, :, None], variances(found)[:, None]
    gaps = fitted.means[:, :, None] - found.means[:, None]
    # Bhattacharyya's distance, without the correlations.
    costs = (gaps**2 / (own + theirs) + np.log((own + theirs) ** 2 / (own * theirs))).sum(axis=-1)
    order = np.array([linear_sum_assignment(cost)[1] for cost in costs])
    proportions = found.proportions if found.noise is None else found.proportions * (1 - found.noise[:, None])
    shown = Gaussians(proportions, found.means, layouts.in_full(found.covariances, order.shape[1]))
    return each(lambda part: part[np.arange(len(order))[:, None], order], shown)
