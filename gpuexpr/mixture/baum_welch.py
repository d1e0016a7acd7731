"""Baum-Welch: EM for a hidden Markov model with any family's Gaussian emissions."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels.recursions import Markov, Totals, smallest_probability
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Array, Host, map_arrays, space_of, to_host
from gpuexpr.mixture.distributions import densities
from gpuexpr.mixture.gaussians import Family, Gaussians
from gpuexpr.mixture.parameters import Parameters, choose, largest_change, moments_from
from gpuexpr.mixture.scan import Scan

#: The first guess redraws the state from the mixture at this share of the rows.
_FIRST_REDRAW = 0.1
UNVISITED = 1e-6


class Trained(NamedTuple):
    """The outcome of Baum-Welch. `parameters` is a batch of one on the host, its proportions the occupancy."""

    parameters: Gaussians
    transitions: Host
    history: tuple[float, ...]
    converged: bool
    model: Markov


def _markov(scan: Scan, initial: Host, transitions: Host, parameters: Gaussians) -> Markov:
    space = scan.space
    emissions = densities(Parameters(np.ones_like(parameters.proportions), *parameters[1:]))[0]
    floor = smallest_probability(space)
    return map_arrays(space.floats, Markov(np.maximum(initial, floor), np.maximum(transitions, floor), emissions))


def baum_welch(
    scan: Scan, family: Family | None, start: Gaussians, transitions: Host | None, *, tol: float, max_iter: int
) -> Trained:
    """Fit from a mixture, whose proportions stay each chain's first distribution. M-steps are made on the host.

    With no `family`, the emissions are held and only the transitions are fitted.
    """
    k, eps, initial = start.proportions.shape[1], scan.space.eps, start.proportions[0]
    if transitions is None:
        transitions = (1 - _FIRST_REDRAW) * np.eye(k) + _FIRST_REDRAW * start.proportions
    parameters, moves = start, transitions
    history: list[float] = []
    with progress("Baum-Welch", max_iter) as report:
        for iteration in range(max_iter + 1):
            model = _markov(scan, initial, moves, parameters)
            # In one read, which wants a common first axis.
            totals = Totals(*(part[0] for part in fetch(*(part[None, ...] for part in scan.totals(model)))))
            origins = parameters.means.astype(scan.space.host_dtype)
            updated, new_moves = _maximise(family, totals, origins, parameters, moves)
            change = max(
                largest_change(Parameters(*updated), Parameters(*parameters)).item(), np.abs(new_moves - moves).max()
            )
            history.append(totals.log_likelihood.item())
            rising = len(history) < 2 or history[-1] >= history[-2] - 100 * eps * abs(history[-1])
            converged = bool(change < max(tol, 64 * eps) and rising)
            report(iteration)
            if converged or iteration == max_iter:
                break
            parameters, moves = updated, new_moves
    return Trained(parameters._replace(proportions=updated.proportions), moves, tuple(history), converged, model)


def _maximise(
    family: Family | None, totals: Totals, origins: Host, parameters: Gaussians, moves: Host
) -> tuple[Gaussians, Host]:
    """A state that no row visits keeps its emission and its transitions, rather than turn to NaN."""
    leaving = np.sum(totals.moves, axis=1, keepdims=True)
    moves = np.where(leaving > UNVISITED, totals.moves / leaving, moves)
    moments = moments_from(totals.counts, totals.first, totals.second, origins).gaussians
    held = parameters._replace(proportions=moments.proportions)
    if family is None:
        return held, moves
    visited = (totals.counts > UNVISITED)[..., None]
    moments = moments._replace(
        means=np.where(visited, moments.means, parameters.means),
        covariances=np.where(visited[..., None], moments.covariances, parameters.covariances),
    )
    updated = family.maximise(moments, parameters)
    factors, invertible = linalg.cholesky(updated.covariances)
    # A variance that falls a millionfold in one step is collapsing.
    factors_before, _ = linalg.cholesky(held.covariances)
    steady = np.all(linalg.diagonal(factors) > 1e-3 * linalg.diagonal(factors_before), axis=-1)
    return choose(np.all(invertible & steady, axis=1), updated, held), moves


def viterbi(scan: Scan, trained: Trained) -> Array:
    return scan.space.xp.argmax(scan.posterior(trained.model, best=True), axis=1)


def path_entropy(posterior: Array, observed: Host | None) -> float:
    space = space_of(posterior)
    logs = space.wide.floats(space.xp.log(space.xp.max(posterior, axis=1)))
    return -float(to_host(space.xp.sum(logs if observed is None else logs * space.wide.floats(observed))))
