"""From the differences of a ChIP comparison to each row's posteriors, q-value and call."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.differential.contrast import SideContrast
from gpuexpr.chip.differential.differences import ESTIMATE, Differences, statistics
from gpuexpr.chip.differential.effects import (
    DOWN,
    DRIFT_DOWN,
    DRIFT_UP,
    UP,
    bayesian_q,
    chained_effects,
    independent_effects,
)
from gpuexpr.chip.ipip.calls import CALLS, MERGES
from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL
from gpuexpr.mixture.chains import Chains
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.stats.tails import t_tail

#: A row whose fold change is known no better than this, in log2, cannot be significant, and is not counted as a test.
_UNTESTABLE = 1.3


class Changes(NamedTuple):
    """(n) host arrays: the probabilities of a rise and of a fall, `q`, and the call: 1, -1 or 0."""

    up: Host
    down: Host
    q: Host
    direction: Host
    #: With the HMM: each row's direction on the Viterbi path, and the transitions among its five states.
    path: Host | None = None
    transitions: Host | None = None


def find_changes(
    contrast: SideContrast, chains: Chains | None, *, by_test: bool, one_sided: bool, fdr: float, threshold: float
) -> Changes:
    """With `by_test`, q is Benjamini and Hochberg's. Otherwise it is the expected false share under the posteriors."""
    differences = contrast.differences
    if chains is None:
        effects = independent_effects(differences, contrast.level)
    else:
        effects = chained_effects(differences, chains, contrast.blurred)
    posterior, estimate = to_host(effects.posterior), to_host(differences.table[:, ESTIMATE])
    is_told = ~np.isnan(estimate)
    may_fall = is_told & (not one_sided)
    up, down = posterior[:, UP] * is_told, posterior[:, DOWN] * may_fall
    if by_test:
        q = _tested(differences, is_told)
        direction = np.where(q < fdr, np.sign(estimate), 0).astype(np.int8)
        # A small shift is no change, unless the replicates show it to be one.
        up = up + posterior[:, DRIFT_UP] * (direction > 0)
        down = down + posterior[:, DRIFT_DOWN] * (direction < 0)
        return Changes(up, down, q, direction)
    sure = np.maximum(up, down)
    if chains is None:
        # Where nearly all rows change one way, the prior alone would call a row that went the other.
        sure = sure * ((up - down) * estimate > 0)
    # A uncertain row must not pass on the strength of the sure ones before it.
    q = np.where(sure >= threshold, bayesian_q(1 - sure), 1 - sure)
    direction = np.where((q < fdr) & (sure >= threshold), np.sign(up - down), 0).astype(np.int8)
    if effects.path is None:
        return Changes(up, down, q, direction)
    path = to_host(effects.path)
    moved = ((path == UP) & is_told).astype(np.int8) - ((path == DOWN) & may_fall)
    return Changes(up, down, q, direction, moved, effects.transitions)


def _tested(differences: Differences, is_told: Host) -> Host:
    t, error, df = statistics(differences)
    tested = is_told & (error < max(_UNTESTABLE, np.nanquantile(error[is_told], 0.02)))
    q = np.ones(len(t))
    q[tested] = adjust_pvalues(t_tail(t[tested], df[tested]))
    return q


def group_posteriors(changes: Changes, background: Host, missing: Host) -> Host:
    """(n, 4), with what is not a change shared out by each row's probability of being `background`."""
    unchanged = np.maximum(1 - changes.up - changes.down, 0)
    posterior = np.column_stack([unchanged * background, unchanged * (1 - background), changes.up, changes.down])
    posterior[missing] = np.nan
    return posterior


def call_rows(posterior: Host, direction: Host, groups: int, threshold: float) -> Host:
    """Positions in `CALLS`. A row that is not called changed needs the `threshold` to be called unchanged."""
    merge = MERGES[groups]
    codes = np.full(len(direction), CALLS.index("unclassified"), np.int8)
    if groups == 4:
        leading = np.where(posterior[:, BACKGROUND] > posterior[:, IDENTICAL], BACKGROUND, IDENTICAL)
        is_sure = posterior[:, : IDENTICAL + 1].max(axis=1) >= threshold
        codes[is_sure] = leading[is_sure]
    else:
        codes[posterior[:, : IDENTICAL + 1].sum(axis=1) >= threshold] = IDENTICAL
    codes[direction > 0] = merge[ENRICHED]
    codes[direction < 0] = merge[DEPLETED]
    return codes


def viterbi_groups(path: Host, background: Host) -> Host:
    return np.select([path > 0, path < 0, background > 0.5], [ENRICHED, DEPLETED, BACKGROUND], IDENTICAL)
