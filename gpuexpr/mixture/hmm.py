"""`fit_hmm`: a hidden Markov model with a mixture's Gaussian emissions."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.kernels.recursions import smallest_probability
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, check_between, check_count, name_some, warn
from gpuexpr.mixture import families
from gpuexpr.mixture.baum_welch import UNVISITED, Trained, baum_welch, path_entropy, viterbi
from gpuexpr.mixture.chains import find_chains
from gpuexpr.mixture.fit import fit_mixture
from gpuexpr.mixture.given import Init, as_parameters, checked_parameters
from gpuexpr.mixture.result import Fit
from gpuexpr.mixture.scan import Scan
from gpuexpr.stats.moments import column_moments
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import computing
from gpuexpr.table.deferred import Deferred
from gpuexpr.table.intake import as_numbers


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HMMFit(Fit):
    """See `fit_hmm`. `transitions` is (K from, K to), `path` (n) the Viterbi states, and
    `proportions` the share of rows in each state. `unvisited` lists states that no row uses."""

    covariances: Array
    initial: Array
    transitions: Array
    path: Array
    unvisited: tuple[int, ...]


def fit_hmm(
    x: Data,
    n_states: int,
    *,
    model: str = "VVV",
    n_starts: int = 11,
    sequences: Vector | None = None,
    positions: Vector | None = None,
    max_gap: float | None = None,
    init: Init | None = None,
    transitions: Data | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
    seed: int = 0,
    device: str | None = None,
) -> HMMFit:
    """A Gaussian HMM along the rows of (n, d), started from `init` or else from `fit_mixture`.

    `sequences` labels each row's chromosome and `positions` places it there; results keep the
    input's order. Chains break between sequences and at gaps over `max_gap`, by default ten times
    the median spacing. `init` is a fit or a dict of parameters, whose proportions are each chain's
    first distribution. With ``max_iter=0``, `init` and `transitions` are only evaluated.
    """
    family, k = families.family(model), check_count("n_states", n_states)
    check_count("max_iter", max_iter, 0)
    check_between("tol", tol, 0, 1)
    if init is None:
        with computing(x, device) as table:
            table.reject_non_finite()
        init = fit_mixture(x, k, model=model, n_starts=n_starts, regularize=None, seed=seed, device=device)
    with computing(x, device) as table:
        if (given := as_parameters(init, table.column_names)) is None:
            raise InputError("init must be a fit, or a dict of proportions, means and covariances.")
        centre = table.space.floats(column_moments(table).mean)
        start = checked_parameters(given, to_host(centre), k)
        chains = find_chains(table, sequences, positions, max_gap)
        scan = Scan.of(table.array() - centre, None, chains)
        transitions = _checked_transitions(transitions, k)
        trained = baum_welch(scan, family, start, transitions, tol=tol, max_iter=max_iter)
        occupancy, means, covariances = take_each(trained.parameters, 0)
        posterior = scan.posterior(trained.model)
        unvisited = tuple(np.flatnonzero(occupancy * table.shape[0] <= UNVISITED).tolist())
        notes = []
        if unvisited:
            notes.append(f"No row visits state {name_some(unvisited)}; it keeps its starting values.")
        if max_iter > 0 and not trained.converged:
            notes.append("Baum-Welch had not converged; raise max_iter.")
        notes += _forbidden_moves(scan, trained, transitions)
        fit = HMMFit(
            model=family.name,
            proportions=occupancy,
            means=means + to_host(centre),
            covariances=covariances,
            log_likelihood=trained.history[-1],
            n_parameters=family.n_parameters(k, table.shape[1]) + k * (k - 1),
            n_observations=table.shape[0],
            entropy=path_entropy(posterior, None),
            converged=trained.converged,
            history=trained.history,
            row_names=table.row_names,
            column_names=table.column_names,
            notes=tuple(notes),
            initial=start.proportions[0],
            transitions=trained.transitions,
            path=viterbi(scan, trained),
            unvisited=unvisited,
            _posterior=Deferred(table, lambda: posterior, values_per_row=0),
        )
        for note in notes:
            warn(note)
        return table.deliver(fit)


def _forbidden_moves(scan: Scan, trained: Trained, given: Host | None) -> list[str]:
    """A transition of 0 is only very unlikely, so say when the data have taken one all the same."""
    if given is None or given.all():
        return []
    expected_moves = to_host(scan.totals(trained.model).moves)
    taken = np.argwhere((given == 0) & (expected_moves > UNVISITED))
    if not taken.size:
        return []
    return [
        f"The data need a transition that was given as 0, from state {taken[0, 0]} to {taken[0, 1]}. It was raised "
        f"to {smallest_probability(scan.space):g}, so the fit is not that of the chain as given."
    ]


def _checked_transitions(transitions: Data | None, k: int) -> Host | None:
    if transitions is None:
        return None
    matrix = as_numbers(transitions, "transitions").astype(np.float64)
    if matrix.shape != (k, k) or not (matrix >= 0).all() or not np.allclose(matrix.sum(axis=1), 1):
        raise InputError(f"transitions must be {k} x {k}, not negative, with rows that sum to 1.")
    return matrix
