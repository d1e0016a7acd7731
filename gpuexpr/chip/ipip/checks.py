"""What a comparison says about itself: its starts, its choice of variant, and its misfits."""

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.kernels.softmax import exponentiate
from gpuexpr.backend.kernels.whitened import Densities, log_terms
from gpuexpr.backend.space import Array, Host, map_arrays, namespace, space_of, to_host
from gpuexpr.chip.ipip.calls import THRESHOLD, call_codes
from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, IPModel, membership
from gpuexpr.chip.ipip.variants import Search, has_structure
from gpuexpr.mixture.batch import COLLAPSED
from gpuexpr.mixture.distributions import densities
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.runs import FamilyRun
from gpuexpr.mixture.samples import Prepared

_LEAST_CORRELATION = 0.5
_OPPOSITE = {"no_enriched": "no_depleted", "no_depleted": "no_enriched"}
_MEANINGS = {
    "full": "the paper's four groups",
    "mirror": "four groups, enriched and depleted mirroring each other",
    "no_enriched": "three groups, with no enriched group",
    "no_depleted": "three groups, with no depleted group",
    "no_background": "three groups, with no background",
    "no_difference": "two unchanged groups, and no differential one",
}


def variant_name(name: str, swapped: bool) -> str:
    return _OPPOSITE.get(name, name) if swapped else name


def describe_choice(name: str, automatic: bool) -> str:
    return f"Variant '{name}' was {'chosen' if automatic else 'asked for'}: {_MEANINGS[name]}."


def variant_columns(search: Search, chosen: FamilyRun, swapped: bool) -> dict[str, list[object]]:
    """A variant is not finished once it cannot win, and then has no BIC."""
    runs = sorted((variant_name(name, swapped), run) for name, run in search.runs.items())
    return {
        "variant": [name for name, _ in runs],
        "n_parameters": [run.n_parameters for _, run in runs],
        "bic": [np.nan if run.best is None else run.bic(search.data.total) for _, run in runs],
        "expected_structure": [has_structure(run) for _, run in runs],
        "chosen": [run is chosen for _, run in runs],
    }


def changed_calls(data: Prepared, run: FamilyRun, model: IPModel) -> Host:
    """Per start, how many rows it calls otherwise than the kept start does; NaN if it collapsed."""
    alive = np.flatnonzero(run.status != COLLAPSED)
    # Starts that reached one likelihood make the same calls, so one stands for them all.
    _, distinct, back = np.unique(run.log_likelihood[alive], return_index=True, return_inverse=True)
    starts = alive[distinct]
    changed = np.full(len(run.kinds), np.nan)
    changed[alive] = 0
    if len(starts) > 1:
        whole = data.levels[-1]
        members = np.array([membership(model.groups(run.start(start, data.centre))) for start in starts])
        placed = map_arrays(whole.space.floats, (densities(take_each(run.parameters, starts))[0], members))
        kept = int(back[np.searchsorted(alive, run.best or 0)])
        sums = whole.rows.sum(_count_changes, *placed, kept, beside=(whole.weights,), cost=8 * len(starts))
        changed[alive] = to_host(sums)[back]
    return changed.round()


def _count_changes(block: Array, weights: Array | None, model: Densities, members: Array, kept: int) -> Array:
    scaled, totals, _ = exponentiate(log_terms(block, model)[0])
    posteriors = (members.mT @ scaled / totals[:, None, :]).mT
    codes = call_codes(posteriors, possible=None, groups=4, threshold=THRESHOLD)
    differs = space_of(block).floats(codes != codes[kept, :])
    return namespace(block).sum(differs if weights is None else differs * weights, axis=1)


def misfits(data: Prepared, run: FamilyRun, model: IPModel, groups: Gaussians, swapped: bool) -> list[str]:
    """Plain sentences on each way in which the data do not look like the model."""
    found = []
    present = groups.proportions > 0
    covariance = np.cov(data.points.T, aweights=data.weights)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    if correlation < _LEAST_CORRELATION:
        found.append(
            f"The two channels correlate poorly (r = {correlation:.2f}), whereas the model expects most rows to be "
            "alike in both. Check that they are the same mark, with their rows in the same order."
        )
    if model.bias:
        found.append(
            f"Most rows lie {-model.bias if swapped else model.bias:+.2f} off the diagonal and were taken as "
            "unchanged. Balance the channels first, with gpuexpr.prepare_channels."
        )
    if not has_structure(run):
        found.append("No start found the expected groups, so components were named from where they lie.")
    if not present[ENRICHED] and not present[DEPLETED]:
        found.append("No differential group was found: the samples differ by no more than their noise.")
    if not present[BACKGROUND]:
        found.append("No background group was found: no cloud of low signal stands apart in both samples.")
    elif present[IDENTICAL] and _overlap(groups) < 1:
        found.append("Background and identical overlap heavily, so the line between them means little; use 3 groups.")
    return found


def _overlap(groups: Gaussians) -> float:
    """The distance between the two unchanged groups along the diagonal, in pooled deviations."""
    gap = (groups.means[IDENTICAL] - groups.means[BACKGROUND]).sum()
    return float(gap / np.sqrt(groups.covariances[: IDENTICAL + 1].sum() / 2))
