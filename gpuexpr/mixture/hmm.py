"""A hidden Markov model with a mixture's Gaussian emissions, fitted by Baum-Welch."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.progress import progress
from gpuexpr.backend.rows import take_each
from gpuexpr.backend.space import Array, Host, map_arrays, namespace, space_of, to_host
from gpuexpr.backend.table import Deferred, as_numbers, computing
from gpuexpr.errors import InputError, check_count, name_some, warn
from gpuexpr.mixture import families as spectral
from gpuexpr.mixture.chains import find_chains
from gpuexpr.mixture.expectation import densities, moments_from
from gpuexpr.mixture.fit import fit_mixture
from gpuexpr.mixture.gaussians import Family, Gaussians, choose, largest_change
from gpuexpr.mixture.result import Fit
from gpuexpr.mixture.scan import Markov, Scan, Totals, smallest_probability
from gpuexpr.mixture.starts import as_parameters, checked_parameters
from gpuexpr.stats.moments import column_moments

_ITERATIONS_PER_READ = 3
#: The first guess redraws the state from the mixture at this share of the rows.
_FIRST_REDRAW = 0.1
_UNVISITED = 1e-6


class Trained(NamedTuple):
    """The outcome of Baum-Welch. `parameters` is a batch of one on the host, its proportions the occupancy."""

    parameters: Gaussians
    transitions: Host
    history: tuple[float, ...]
    converged: bool
    model: Markov


def _markov(scan: Scan, initial: Array, transitions: Array, parameters: Gaussians) -> Markov:
    space = space_of(scan.values)
    emissions = densities(parameters._replace(proportions=space.xp.ones_like(parameters.proportions)))[0]
    floored = (space.xp.maximum(p, smallest_probability(space)) for p in (initial, transitions))
    return map_arrays(space.floats, Markov(next(floored), next(floored), emissions))


def baum_welch(
    scan: Scan, family: Family | None, start: Gaussians, transitions: Host | None, *, tol: float, max_iter: int
) -> Trained:
    """Fit from a mixture, whose proportions stay each chain's first distribution.

    With no `family`, the emissions are held and only the transitions are fitted.
    """
    wide, k = space_of(scan.values).wide, start.proportions.shape[1]
    xp = wide.xp
    if transitions is None:
        transitions = (1 - _FIRST_REDRAW) * np.eye(k) + _FIRST_REDRAW * start.proportions
    parameters, moves = map_arrays(wide.floats, (start, transitions))
    initial = parameters.proportions[0, :]
    eps = space_of(scan.values).eps
    history: list[float] = []
    pending, converged = [], False
    with progress("Baum-Welch", max_iter) as report:
        for iteration in range(max_iter + 1):
            model = _markov(scan, initial, moves, parameters)
            totals = scan.totals(model)
            updated, new_moves = _maximise(family, totals, model, parameters, moves)
            change = xp.maximum(largest_change(updated, parameters), xp.max(xp.abs(new_moves - moves)))
            pending.append(xp.concat([totals.log_likelihood, change]))
            if len(pending) == _ITERATIONS_PER_READ or iteration == max_iter:
                read, pending = to_host(xp.stack(pending)), []
                history += read[:, 0].tolist()
                rising = len(history) < 2 or history[-1] >= history[-2] - 100 * eps * abs(history[-1])
                converged = bool(read[-1, 1] < max(tol, 64 * eps) and rising)
                report(iteration)
            if converged or iteration == max_iter:
                break
            parameters, moves = updated, new_moves
    *found, fitted_moves = fetch(updated.proportions, *parameters[1:], moves[None, ...])
    return Trained(Gaussians(*found), fitted_moves[0], tuple(history), converged, model)


def _maximise(
    family: Family | None, totals: Totals, model: Markov, parameters: Gaussians, moves: Array
) -> tuple[Gaussians, Array]:
    """A state that no row visits keeps its emission and its transitions, rather than turn to NaN."""
    xp = namespace(moves)
    leaving = xp.sum(totals.moves, axis=1, keepdims=True)
    moves = xp.where(leaving > _UNVISITED, totals.moves / leaving, moves)
    moments = moments_from(totals.counts, totals.first, totals.second, space_of(moves).floats(model.emissions.means))
    held = parameters._replace(proportions=moments.proportions)
    if family is None:
        return held, moves
    visited = (totals.counts > _UNVISITED)[..., None]
    moments = moments._replace(
        means=xp.where(visited, moments.means, parameters.means),
        covariances=xp.where(visited[..., None], moments.covariances, parameters.covariances),
    )
    updated = family.maximise(moments, parameters)
    factors, invertible = linalg.cholesky(updated.covariances)
    # A variance that falls a millionfold in one step is collapsing.
    steady = xp.all(linalg.diagonal(factors) > 1e-3 * linalg.diagonal(linalg.cholesky(held.covariances)[0]), axis=-1)
    return choose(xp.all(invertible & steady, axis=1), updated, held), moves


def viterbi(scan: Scan, trained: Trained) -> Array:
    return namespace(scan.values).argmax(scan.posterior(trained.model, best=True), axis=1)


def path_entropy(posterior: Array, observed: Host | None) -> float:
    space = space_of(posterior)
    logs = space.wide.floats(space.xp.log(space.xp.max(posterior, axis=1)))
    return -float(to_host(space.xp.sum(logs if observed is None else logs * space.wide.floats(observed))))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HMMFit(Fit):
    """See `fit_hmm`. `transitions` is (K from, K to), `path` (n) the Viterbi states, and
    `proportions` the share of rows in each state. `unvisited` lists states that no row uses."""

    initial: Array
    transitions: Array
    path: Array
    unvisited: tuple[int, ...]


def fit_hmm(
    x: Any,
    n_states: int,
    *,
    model: str = "VVV",
    sequences: Any = None,
    positions: Any = None,
    max_gap: float | None = None,
    init: Any = None,
    transitions: Any = None,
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
    family, k = spectral.family(model), check_count("n_states", n_states)
    check_count("max_iter", max_iter, 0)
    given = as_parameters(fit_mixture(x, k, model=model, seed=seed, device=device) if init is None else init)
    if given is None:
        raise InputError("init must be a fit, or a dict of proportions, means and covariances.")
    with computing(x, device) as table:
        centre = table.space.floats(column_moments(table).mean)
        start = checked_parameters(given, to_host(centre), k)
        scan = Scan.of(table.array() - centre, None, find_chains(table, sequences, positions, max_gap))
        trained = baum_welch(scan, family, start, _checked_transitions(transitions, k), tol=tol, max_iter=max_iter)
        occupancy, means, covariances = take_each(trained.parameters, 0)
        posterior = scan.posterior(trained.model)
        unvisited = tuple(np.flatnonzero(occupancy * table.shape[0] <= _UNVISITED).tolist())
        notes = [f"No row visits state {name_some(unvisited)}; it keeps its starting values."] * bool(unvisited)
        notes += ["Baum-Welch had not converged; raise max_iter."] * (max_iter > 0 and not trained.converged)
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


def _checked_transitions(transitions: Any, k: int) -> Host | None:
    if transitions is None:
        return None
    matrix = as_numbers(to_host(transitions), "transitions").astype(np.float64)
    if matrix.shape != (k, k) or not (matrix >= 0).all() or not np.allclose(matrix.sum(axis=1), 1):
        raise InputError(f"transitions must be {k} x {k}, not negative, with rows that sum to 1.")
    return matrix
