"""The rules by which a row that did not change is background, identical or unclassified."""

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, space_of, to_host
from gpuexpr.chip.differential.calls import Changes
from gpuexpr.chip.differential.differences import DF, Differences
from gpuexpr.chip.ipip.calls import CALLS, MERGES
from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL

#: Identical rows exclude a two-fold change, the least that is more than drift, by two one-sided tests at the usual 5%.
_REAL_CHANGE, _SURENESS = 1.0, 0.95


def excludes_a_change(differences: Differences) -> Host:
    """(n) whether the row's own data rule out a real change in both directions."""
    from scipy.special import stdtrit

    bounds = space_of(differences.table).floats(np.array([-1, 1]) * _REAL_CHANGE * differences.compression)
    t = to_host(Rows(differences.table).stack(differences.residuals, bounds))
    # The limit is smooth in one over the degrees of freedom.
    knots = np.linspace(1e-9, 1, 101)
    limit = np.interp(1 / to_host(differences.table[:, DF]), knots, stdtrit(1 / knots, _SURENESS))
    return (t[:, 0] > limit) & (t[:, 1] < -limit)


def group_posteriors(changes: Changes, background: Host, missing: Host) -> Host:
    """(n, 4), with what is not a change shared out by each row's probability of being `background`."""
    posterior = np.stack([background, np.maximum(1 - changes.up - changes.down, 0), changes.up, changes.down]).T
    posterior[:, BACKGROUND] *= posterior[:, IDENTICAL]
    posterior[:, IDENTICAL] -= posterior[:, BACKGROUND]
    posterior[missing] = np.nan
    return posterior


def call_rows(posterior: Host, direction: Host, is_settled: Host, groups: int, threshold: float) -> Host:
    """Positions in `CALLS`. An unchanged row needs the `threshold`, and is identical only if it `is_settled`."""
    codes = np.full(len(direction), CALLS.index("unclassified"), np.int8)
    absent, shared = posterior[:, BACKGROUND], posterior[:, IDENTICAL]
    if groups == 4:
        codes[(absent >= threshold) & (absent > shared)] = BACKGROUND
        codes[(shared >= threshold) & (shared >= absent) & is_settled] = IDENTICAL
    else:
        codes[(absent + shared >= threshold) & (is_settled | (absent > shared))] = IDENTICAL
    codes[direction > 0] = MERGES[groups][ENRICHED]
    codes[direction < 0] = MERGES[groups][DEPLETED]
    return codes


def viterbi_groups(path: Host, background: Host) -> Host:
    return np.select([path > 0, path < 0, background > 0.5], [ENRICHED, DEPLETED, BACKGROUND], IDENTICAL)
