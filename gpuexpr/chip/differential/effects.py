"""From each row's difference to the probability that it changed, under a distribution of changes fitted to all rows.

Changes lie on a grid. Those under about 1.6-fold are *drift*: neighbours share them between true
replicates, so they count as no change. The five states are no shift, and drift and change each way.
"""

from typing import Any

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.jobs import Beside, Step
from gpuexpr.backend.kernels.recursions import Markov, smallest_probability
from gpuexpr.backend.ops import overwrite
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of, to_host
from gpuexpr.chip.differential.differences import DF, ERROR, ESTIMATE, Differences, Residuals
from gpuexpr.chip.robust import at_most, distinct_rows
from gpuexpr.mixture.chains import Chains
from gpuexpr.mixture.scan import Scan

STEADY, DRIFT_UP, DRIFT_DOWN, UP, DOWN = range(5)
#: The grid's sizes in log2, the state of each, and the same as a (sizes, states) table of 0 and 1. This module's
#: numbers were tuned together on the benchmarks' H3K27ac, HeLa and rat trials, with true replicates as the null.
_DRIFTS = (0.25, 0.48, 0.68)
_CHANGES = (1.0, 1.27, 1.6, 2.0, 2.6, 3.4, 4.5)
_SIZES = np.array([0, *_DRIFTS, *(-size for size in _DRIFTS), *_CHANGES, *(-size for size in _CHANGES)])
_STATES = np.repeat(np.arange(5), [1, len(_DRIFTS), len(_DRIFTS), len(_CHANGES), len(_CHANGES)])
_MEMBERS = (_STATES[:, None] == np.arange(5)).astype(float)
#: Each size but 0 stands for those around it, with this deviation.
_WIDTHS = np.where(_SIZES == 0, 0.0, np.maximum(0.1, 0.12 * np.abs(_SIZES)))
#: Rows to fit the distribution to, overall and in a stratum. The chain gets twice the first, in this many stretches.
_MOST_FITTED, _MOST_PER_STRATUM, _STRETCHES = 100_000, 25_000, 50
_EM_ROUNDS, _HMM_ROUNDS, _HMM_STEPS = 150, 6, 6
#: Changes are commoner where there is signal, so rows are put in strata at these quantiles of their level.
_STRATA = (0.3, 0.6, 0.85)
#: A stratum's distribution is drawn towards that of all rows, as if by this many more of them.
_PRIOR_ROWS = 100
#: No size is ruled out altogether, so that one row far beyond the rest is still called.
_LEAST_WEIGHT = 1e-6
#: Rows that cannot tell sizes apart leave the fit where it starts, so it starts from next to no change.
_FIRST_WEIGHTS = np.array([0.8, 0.09, 0.09, 0.01, 0.01])
#: The chain starts from runs of ten rows, and from sizes that are four times rarer with each doubling.
_FIRST_STAY, _FIRST_SIZES = 0.9, 1e-2 / 4 ** np.abs(_SIZES)
#: Small counts that keep every move and every size possible; and the log below which a likelihood is as good as 0.
_ADDED_MOVES, _ADDED_ROWS, _LEAST_LOG = 1e-3, 0.1, -60.0


def _likelihoods(block: Array, residuals: Residuals, sizes: Array, widths: Array) -> Array:
    """(rows, sizes), each row's largest being 1. A row that tells nothing has ones."""
    xp, df = namespace(block), block[:, DF : DF + 1]
    t = residuals(block, sizes)
    # The outermost sizes stand for all beyond them too.
    t = xp.where((xp.abs(sizes) >= xp.max(sizes)) & (t * sizes > 0), 0.0, t)
    widened = 1 + (widths / block[:, ERROR : ERROR + 1]) ** 2
    logs = -(df + 1) / 2 * xp.log1p(t * t / (widened * df)) - xp.log(widened) / 2
    logs = xp.where(xp.isnan(block[:, ESTIMATE : ESTIMATE + 1]) | xp.isnan(logs), 0.0, logs)
    return overwrite("exp", xp.maximum(logs - xp.max(logs, axis=1, keepdims=True), _LEAST_LOG))


def _by_state(block: Array, strata: Array | None, weights: Array, members: Array, *grid: Any) -> Array:
    """(rows, states), under (strata, sizes) `weights`."""
    own = weights[0, :] if strata is None else take_rows(weights, strata)
    return (_likelihoods(block, *grid) * own) @ members


def _on_the_grid(step: Step, differences: Differences, *arguments: Host, beside: Beside = ()) -> Array:
    grid, space = (part * differences.compression for part in (_SIZES, _WIDTHS)), space_of(differences.table)
    *own, sizes, widths = map(space.floats, (*arguments, *grid))
    return Rows(differences.table).stack(
        step, *own, differences.residuals, sizes, widths, beside=beside, cost=2 * len(_SIZES)
    )


def _of_sizes(differences: Differences, rows: Host) -> Array:
    return _on_the_grid(_likelihoods, differences._replace(table=take_rows(differences.table, rows)))


def _fit_weights(differences: Differences, among: Host, most: int = _MOST_FITTED, prior: Host | None = None) -> Host:
    """EM for the share of the rows in a mask at each size, drawn towards a `prior` as if by some more rows.

    Its rounds are many, short and serial, so the host runs them, on the distinct ones of a bounded number of rows.
    """
    rows = np.flatnonzero(among)
    table = to_host(take_rows(differences.table, rows[at_most(len(rows), most)]))
    kept, counts = distinct_rows(table)
    likelihoods = np.asfortranarray(_of_sizes(differences._replace(table=table), kept))
    weights = (_FIRST_WEIGHTS / _MEMBERS.sum(axis=0))[_STATES] if prior is None else prior
    extra_rows = 0 if prior is None else _PRIOR_ROWS
    pull = extra_rows * weights
    for _ in range(_EM_ROUNDS):
        owed = weights * (counts / (likelihoods @ weights) @ likelihoods)
        weights = np.maximum((owed + pull) / (len(table) + extra_rows), _LEAST_WEIGHT)
    return weights


def independent_effects(differences: Differences, level: Host) -> Array:
    """(n, 5) posteriors of rows with an estimate, by the distribution of changes among those of about their `level`."""
    overall = _fit_weights(differences, np.ones(len(level), bool))
    edges = np.unique(np.quantile(level[at_most(len(level), _MOST_FITTED)], _STRATA))
    strata = np.searchsorted(edges, level)
    weights = np.tile(overall, (len(edges) + 1, 1))
    for stratum in np.unique(strata):
        weights[stratum] = _fit_weights(differences, strata == stratum, _MOST_PER_STRATUM, overall)
    joint = _on_the_grid(_by_state, differences, weights, _MEMBERS, beside=(strata,))
    return overwrite("divide", joint, namespace(joint).sum(joint, axis=1, keepdims=True))


def chained_effects(differences: Differences, chains: Chains, seen: Host, is_told: Host) -> tuple[Scan, Markov, Host]:
    """States follow a Markov chain: all rows ready for it, the chain, and its transitions on the host.

    It is fitted on stretches spread over the genome. Rows outside the mask `seen` only pass it on.
    """
    model, transitions, within = _fit_chain(differences, chains, seen, _fit_weights(differences, is_told))
    emissions = _on_the_grid(_by_state, differences, within.sum(axis=1)[None], _MEMBERS, beside=(None,))
    return Scan.of(overwrite("log", emissions), seen, chains), model, transitions


def _fit_chain(differences: Differences, chains: Chains, seen: Host, weights: Host) -> tuple[Markov, Host, Host]:
    """By EM: the chain on the device, its transitions on the host, and (sizes, states) the sizes in each state."""
    space = space_of(differences.table)
    rows, stretches = _stretches(chains)
    likelihoods = _of_sizes(differences, rows)
    # Blocks of change that no single row shows must be able to emerge, whatever the rows alone said.
    shares = (weights @ _MEMBERS + _FIRST_WEIGHTS) / 2
    within = _within_states(weights + _FIRST_SIZES)
    transitions = _FIRST_STAY * np.eye(5) + (1 - _FIRST_STAY) * shares
    for _ in range(_HMM_ROUNDS):
        emissions = likelihoods @ space.floats(within)
        scan = Scan.of(space.xp.log(emissions), seen[rows], stretches)
        for _step in range(_HMM_STEPS):
            moves = to_host(scan.totals(_markov(space, shares, transitions)).moves) + _ADDED_MOVES * _FIRST_WEIGHTS
            shares = moves.sum(axis=1) / moves.sum()
            transitions = moves / moves.sum(axis=1, keepdims=True)
        owed = scan.posterior(_markov(space, shares, transitions)) / emissions
        rows_by_size = to_host(space.floats(seen[rows]) @ (likelihoods * (owed @ space.floats(within.T))))
        within = _within_states(rows_by_size + _ADDED_ROWS)
    return _markov(space, shares, transitions), transitions, within


def _within_states(weights: Host) -> Host:
    """(sizes, states): each state's own distribution of sizes."""
    members = _MEMBERS * weights[:, None]
    return members / members.sum(axis=0)


def _markov(space: Space, shares: Host, transitions: Host) -> Markov:
    initial, moves = (space.floats(np.maximum(p, smallest_probability(space))) for p in (shares, transitions))
    return Markov(initial, moves, None)


def _stretches(chains: Chains) -> tuple[Host, Chains]:
    """The positions of a bounded number of rows, in runs of neighbours, and those runs as chains."""
    n = len(chains.order)
    if n <= 2 * _MOST_FITTED:
        return chains.order, chains._replace(order=np.arange(n))
    length = 2 * _MOST_FITTED // _STRETCHES
    firsts = np.linspace(0, n - length, _STRETCHES).astype(np.int64)
    kept = (firsts[:, None] + np.arange(length)).ravel()
    begins = chains.begins[kept] | (np.arange(len(kept)) % length == 0)
    return chains.order[kept], Chains(np.arange(len(kept)), begins, chains.max_gap)


def bayesian_q(wrong: Host) -> Host:
    """From each row's chance of being a wrong call, the expected false share of the rows at least as sure."""
    order = np.argsort(wrong, kind="stable")
    ordered = wrong[order]
    running = np.cumsum(ordered) / np.arange(1, len(wrong) + 1)
    q = np.empty(len(wrong))
    # Rows that tie are listed together or not at all.
    last_tied = np.searchsorted(ordered, ordered, side="right") - 1
    q[order] = running[last_tied]
    return np.where(np.isnan(wrong), np.nan, q)


def log_density_of_logs(differences: Differences) -> Host:
    """Of each row's estimate under the fitted distribution of changes, for differences of logs. On the host."""
    from scipy.special import logsumexp
    from scipy.stats import t

    estimate, error, df = to_host(differences.table).T[:, :, None]
    sizes, widths = _SIZES * differences.compression, _WIDTHS * differences.compression
    by_size = t.logpdf(estimate, df, loc=sizes, scale=np.hypot(error, widths))
    return logsumexp(by_size, axis=1, b=_fit_weights(differences, ~np.isnan(estimate[:, 0])))
