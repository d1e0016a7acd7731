"""The two ways in which a ChIP comparison is judged: by each row's difference, or by the paper's mixture alone."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.differential.differences import ESTIMATE
from gpuexpr.chip.differential.effects import bayesian_q, log_density_of_logs
from gpuexpr.chip.ipip.calls import IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.compare import compare_ip
from gpuexpr.chip.ipip.levels import background_probability, log_density_of_differences
from gpuexpr.chip.ipip.model import DEPLETED, ENRICHED
from gpuexpr.errors import DataWarning, InputError
from gpuexpr.mixture.chains import find_chains
from gpuexpr.study import calling
from gpuexpr.study.contrast import Contrast
from gpuexpr.study.evidence import evenly
from gpuexpr.study.genome import ChainArguments
from gpuexpr.study.inputs import on_workers
from gpuexpr.table.containers import Labelled, take_in

if TYPE_CHECKING:
    from distributed import Client

_MOST_FITTED, _MOST_COMPARED = 200_000, 20_000
#: The paper's mixture is tried as the judge only where it finds this share of the rows changed.
_WIDE_CHANGE = 0.1


@dataclass(frozen=True)
class Calling:
    """The user's choices. `chains` is None without the HMM."""

    groups: int
    threshold: float
    fdr: float
    chains: ChainArguments | None
    variant: str
    n_starts: int
    seed: int
    checkpoint: PathLike | None
    device: str | None
    client: "Client | None"


class Verdict(NamedTuple):
    """Host arrays: positions in `CALLS`, (n, 4) posteriors, q-values, and with the HMM the Viterbi groups."""

    codes: Host
    posterior: Host
    q: Host
    path: Host | None
    transitions: Host | None
    fit: IPComparison | None


def by_mixture(channels: Channels, how: Calling) -> Verdict:
    """The paper's model on all rows, and its calls."""
    spread = replace(channels, values=on_workers(Labelled(channels.values, None, None), how.client).values)
    chains = how.chains or ChainArguments(sequences=None, positions=None, max_gap=None)
    fit = compare_ip(
        spread,
        n_starts=how.n_starts,
        hmm=how.chains is not None,
        variant=how.variant,
        seed=how.seed,
        checkpoint=how.checkpoint,
        device=how.device,
        **chains,
    )
    posterior = to_host(fit.posterior)
    q = bayesian_q(1 - posterior[:, ENRICHED:].max(axis=1).astype(float))
    path, transitions = (None if part is None else to_host(part) for part in (fit.path, fit.transitions))
    return Verdict(fit._codes(how.groups, how.threshold), posterior, q, path, transitions, fit)


def _fit_quietly(channels: Channels, values: Host, how: Calling, variant: str) -> IPComparison | None:
    """A fit that only helps the verdict: its doubts are not the study's, and its failure stops nothing.

    It is short, and takes no checkpoint: one left by another fit would pass for such a failure.
    """
    part = replace(channels, values=values, row_names=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            return compare_ip(part, n_starts=how.n_starts, variant=variant, seed=how.seed, device=how.device)
        except InputError:
            return None


def mixture_fits_better(channels: Channels, contrast: Contrast, how: Calling) -> bool:
    """Whether the paper's model tells two arrays' differences, given their level, better than a trend with few changes.

    Where a third of the probes change, as in the paper, the unchanged ones are no longer the main mode at every level.
    """
    table = to_host(contrast.differences.table)
    told = np.flatnonzero(~np.isnan(table[:, ESTIMATE]))
    rows = told[evenly(len(told), _MOST_COMPARED)]
    ours = contrast.differences._replace(table=table[rows])
    del table
    values = to_host(channels.values)[rows]
    fit = _fit_quietly(channels, values, how, "auto")
    if fit is None or not fit.n_structured_starts:
        return False
    if fit.proportions[ENRICHED] + fit.proportions[DEPLETED] < _WIDE_CHANGE:
        return False
    gains = log_density_of_differences(fit, values) - log_density_of_logs(ours)
    return bool(gains.mean() > 2 * gains.std() / np.sqrt(len(rows)))


def by_differences(
    channels: Channels, contrast: Contrast, how: Calling, *, against_input: bool, are_peaks: bool
) -> Verdict:
    """Changes come from the differences. The mixture tells background from identical among the other rows."""
    chains = None if how.chains is None else find_chains(take_in(channels.values), **how.chains)
    changes = calling.find_changes(
        contrast,
        chains,
        by_test=contrast.has_replicates and chains is None and not against_input,
        one_sided=against_input,
        fdr=how.fdr,
        threshold=how.threshold,
    )
    values = to_host(channels.values)
    level = values.mean(axis=1)
    missing = np.isnan(level)
    rows = evenly(len(level), _MOST_FITTED)
    values = values[rows]
    if are_peaks or against_input:
        variant = "no_background" if are_peaks else "no_depleted"
        fit = _fit_quietly(channels, values, how, variant)
        background = np.full(len(level), 0.0 if are_peaks else 1.0)
    else:
        unchanged = _as_if_shared(values, changes.direction[rows] != 0)
        fit = _fit_quietly(channels, unchanged, how, "no_difference")
        background = np.zeros(len(level)) if fit is None else background_probability(fit, level)
        if contrast.seen.are_counts:
            # Counts with no estimate have next to no reads.
            background[np.isnan(to_host(contrast.differences.table[:, ESTIMATE]))] = 1.0
    posterior = calling.group_posteriors(changes, background, missing)
    codes = calling.call_rows(posterior, changes.direction, how.groups, how.threshold)
    path = None if changes.path is None else calling.viterbi_groups(changes.path, background)
    return Verdict(codes, posterior, np.where(missing, np.nan, changes.q), path, changes.transitions, fit)


def _as_if_shared(values: Host, is_changed: Host) -> Host:
    """Changed rows moved to the diagonal at their higher side, with the noise of the unchanged ones.

    They show the fit what a marked row is like. Two marks may share no row, and their background would pass for it.
    """
    gaps = (values - values.mean(axis=1, keepdims=True))[~is_changed & ~np.isnan(values).any(axis=1)]
    shared = values.copy()
    shared[is_changed] = values[is_changed].max(axis=1, keepdims=True) + np.resize(gaps, (is_changed.sum(), 2))
    return shared
