"""Each method of clustering, as `stability` needs it: on all rows, under weights, and on a table without groups."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import take_each, take_rows
from gpuexpr.backend.kernels.assignment import class_sums, lowest_score
from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.threads import parallel_map
from gpuexpr.cluster.hierarchical import hclust, merges_by_roots
from gpuexpr.cluster.kmeans import KMeansProblem
from gpuexpr.cluster.lloyd import Centres, lloyd
from gpuexpr.cluster.pam import pam
from gpuexpr.cluster.seeding import greedy_rows
from gpuexpr.distance.filling import square_distances
from gpuexpr.errors import CollapseError, DataWarning
from gpuexpr.mixture.evaluation import Exact, likeliest
from gpuexpr.mixture.fit import fit_mixture
from gpuexpr.mixture.options import Regularize
from gpuexpr.mixture.partitions import partition_moments
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.table.containers import Table

#: The label of a row that a resample lacks, and of all rows of one that failed.
LEFT_OUT = -1
_N_STARTS, _SEEDING_ROWS, _MOST_ITERATIONS, _TOL = 11, 2048, 100, 1e-4
#: Candidates for each centre. With k-means++'s usual three or four, a start often misses a group in many variables.
_TRIALS = 8
#: Of 100 resamples, several k and some iterations, for judging whether a kernel will pay.
_USUAL_SCORES_PER_ROW = 50_000
_STREAM = 1003


class Partitioner(Protocol):
    """A method, ready for one table."""

    def labels(self, k: int) -> Host:
        """(n) classes of all the rows."""

    def resampled(self, weights: Host, numbers: range, counts: Sequence[int]) -> list[Host]:
        """For each count, (resamples, n) classes under weights of 0 and 1. Those of rows with 0 mean nothing."""

    def log_spread(self, k: int) -> float:
        """The log of what the method makes small, or NaN if it fails."""


class ByMeans:
    def __init__(self, table: Table, n_starts: int, seed: int) -> None:
        self.problem, self.n_starts, self.seed = KMeansProblem(table, None, 1), n_starts, seed
        n = table.shape[0]
        self.seeding = np.sort(generator(seed, _STREAM).permutation(n)[:_SEEDING_ROWS])
        self.points = self.problem.rows.take(self.seeding)[:, :-1]
        class_sums.expect(table.space, _USUAL_SCORES_PER_ROW * n, table.shape[1] + 1)

    def _draws(self, k: int, n_starts: int, number: int) -> Host:
        return generator(self.seed, _STREAM, k, number).random((k, n_starts, _TRIALS))

    def _seeds(self, weights: Host, draws: Host) -> Host:
        chosen = greedy_rows(self.points, self.problem.space.floats(weights[..., self.seeding]), draws)
        return to_host(take_rows(self.points, chosen.ravel())).astype(np.float64).reshape(*chosen.shape, -1)

    def _own_seeds(self, k: int) -> Host:
        return self._seeds(np.ones(self.problem.rows.shape[0]), self._draws(k, _N_STARTS, 0))

    def _lloyd(self, weights: Host | None, centres: Host) -> Centres:
        problem = self.problem
        placed = None if weights is None else problem.space.floats(weights).T
        return lloyd(problem.rows, placed, centres, shift=_TOL * problem.variance, max_iter=_MOST_ITERATIONS)

    def labels(self, k: int) -> Host:
        return to_host(self.problem.by_lloyd(self._own_seeds(k), _TOL, 3 * _MOST_ITERATIONS).labels)

    def resampled(self, weights: Host, numbers: range, counts: Sequence[int]) -> list[Host]:
        problem, own = self.problem, np.repeat(weights, self.n_starts, axis=0)

        def classes(k: int) -> Host:
            draws = np.concatenate([self._draws(k, self.n_starts, number + 1) for number in numbers], axis=1)
            ended = self._lloyd(own, self._seeds(own, draws))
            kept = problem.best_starts(ended.loss.reshape(-1, self.n_starts))
            best = ended.centres[kept + self.n_starts * np.arange(len(numbers))]
            labels = problem.rows.stack(lowest_score, problem.coefficients(best), cost=len(best) * k, least=1024)
            return to_host(labels).T

        # The largest k first, so that the threads end together.
        return parallel_map(classes, counts[::-1])[::-1] if problem.space.on_host else list(map(classes, counts))

    def log_spread(self, k: int) -> float:
        within = self.problem.total + self._lloyd(None, self._own_seeds(k)).loss.min()
        return _log(within, self.problem.total)


def _log(within: float, total: float) -> float:
    """Groups of copies have no spread, but for rounding."""
    return float(np.log(max(within, 1e-6 * total)))


class ByDistances:
    """A tree by some `linkage`, or without one PAM. The distances are computed once."""

    def __init__(self, table: Table, linkage: str | None, metric: str, seed: int) -> None:
        self.linkage, self.seed = linkage, seed
        self.distances, self.names = square_distances(table, metric)
        if linkage is not None:
            if merges_by_roots(linkage, metric):
                self.distances = table.space.xp.sqrt(self.distances)
            self.tree = hclust(self.distances, linkage, "precomputed")

    def labels(self, k: int) -> Host:
        if self.linkage is not None:
            return to_host(self.tree.cut(k))
        return to_host(pam(self.distances, k, metric="precomputed", seed=self.seed).labels)

    def resampled(self, weights: Host, numbers: range, counts: Sequence[int]) -> list[Host]:
        found = np.zeros((len(counts), *weights.shape), np.int16)
        for resample, drawn in enumerate(map(np.flatnonzero, weights)):
            part = take_rows(take_rows(self.distances, drawn).T, drawn)
            if self.linkage is None:
                cuts = [pam(part, k, metric="precomputed", seed=self.seed).labels for k in counts]
            else:
                cuts = list(map(hclust(part, self.linkage, "precomputed").cut, counts))
            found[:, resample, drawn] = list(map(to_host, cuts))
        return list(found)

    def log_spread(self, k: int) -> float:
        """The sum of squares within classes, in the form that needs no centres."""
        members, squares = np.eye(k)[self.labels(k)], to_host(self.distances).astype(np.float64) ** 2
        within = ((squares @ members) * members).sum(axis=0) / members.sum(axis=0)
        return _log(within.sum(), squares.sum() / len(squares))


@dataclass
class ByMixture:
    table: Table
    model: str
    regularize: Regularize
    seed: int

    def __post_init__(self) -> None:
        self.x = self.table.handing_on(self.table.rows, None, self.table.column_names)
        self.fits: dict[int, MixtureFit] = {}

    def labels(self, k: int) -> Host:
        self.fits[k] = fit_mixture(self.x, k, model=self.model, regularize=self.regularize, seed=self.seed)
        return to_host(self.fits[k].labels)

    def resampled(self, weights: Host, numbers: range, counts: Sequence[int]) -> list[Host]:
        """Each resample keeps the likelier of two starts: the fit of all rows, and its own k-means."""
        by_means, found = ByMeans(self.table, 1, self.seed), []
        points = to_host(by_means.points).astype(np.float64) + to_host(by_means.problem.origin)
        for k, classes in zip(counts, by_means.resampled(weights, numbers, counts), strict=True):
            refits = self.fits[k]._refits(self.table, None, 2 * len(numbers))
            starts = partition_moments(
                points - refits.data.centre, np.ones(len(points)), classes.T[by_means.seeding], k, refits.family.layout
            )
            batches = refits.run(weights), refits.run(weights, starts)
            labels = np.full(weights.shape, LEFT_OUT, np.int16)
            for resample, (near, fresh) in enumerate(zip(*(batch.log_likelihood for batch in batches), strict=True)):
                if max(near, fresh) > -np.inf:
                    kept = take_each(batches[int(fresh > near)].parameters, np.array([resample]))
                    labels[resample] = to_host(Exact(kept).stack(self.table.rows, likeliest, False))
            found.append(labels)
        return found

    def log_spread(self, k: int) -> float:
        """On the scale of the log of a variance. A rough fit will do, since all tables get the same."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                fit = fit_mixture(
                    self.x, k, model=self.model, regularize=self.regularize, tol=1e-2, max_iter=30, seed=self.seed
                )
            except CollapseError:
                return np.nan
        return -2 * fit.log_likelihood / (self.table.shape[0] * self.table.shape[1])
