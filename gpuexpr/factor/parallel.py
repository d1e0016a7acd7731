"""Parallel analysis (Horn 1965), against permuted columns (Buja and Eyuboglu 1992)."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, check_count, check_switch
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.stats.pvalues import rejecting_ranks
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import computing
from gpuexpr.table.result import Result, make_frame


@dataclass(frozen=True, repr=False, eq=False)
class ParallelAnalysis(Result):
    """`table` has a row per ``axis``: its ``eigenvalue``, the ``threshold`` of permuted data, ``p``, and ``kept``."""

    n_axes: int
    table: Frame

    def _headline(self) -> str:
        return f"with {self.n_axes} of {len(self.table)} axes above permuted data"


def parallel_analysis(
    x: Data,
    scale: bool = False,
    *,
    n_permutations: int = 99,
    alpha: float = 0.05,
    seed: int = 0,
    device: str | None = None,
) -> ParallelAnalysis:
    """How many leading axes of `pca` stand above those of (n, p) with each column permuted on its own.

    Counting stops at the first axis whose p exceeds `alpha`, so `n_axes` may be 0. Permuted columns keep their
    variances: a very strong axis raises the threshold, and may hide a weak one.
    """
    scale, n_permutations = check_switch("scale", scale), check_count("n_permutations", n_permutations)
    n_above = rejecting_ranks(n_permutations, "permutation", alpha)
    with computing(x, device) as table:
        space, xp, n = table.space, table.space.xp, table.shape[0]
        mean, variance = column_moments(table, None)
        varying = np.flatnonzero(~to_host(is_flat(variance, mean, space)))
        if n < 3 or len(varying) < 2:
            raise InputError(f"x needs 3 rows and 2 columns that vary; it has {n} and {len(varying)}.")
        centred = table.array() - space.floats(mean)
        columns = take_rows((centred / space.floats(xp.sqrt(variance)) if scale else centred).T, varying)

        def spectrum(columns: Array) -> Host:
            products = columns @ columns.T if len(varying) < n else columns.T @ columns
            values = to_host(linalg.eigenvalues(space.wide.floats(products)))
            return np.maximum(values[::-1][: n - 1], 0) / n

        seen, permuted = spectrum(columns), []
        with progress("Permutations", n_permutations) as report:
            for number in range(n_permutations):
                places = generator(seed, number).permuted(np.broadcast_to(np.arange(n), columns.shape), axis=1)
                permuted.append(spectrum(xp.take_along_axis(columns, space.index(places), axis=1)))
                report(number + 1)
    threshold = np.sort(permuted, axis=0)[-n_above]
    kept = np.logical_and.accumulate(seen > threshold)
    p = (1 + (np.array(permuted) >= seen).sum(axis=0)) / (n_permutations + 1)
    found = {"axis": np.arange(1, len(seen) + 1), "eigenvalue": seen, "threshold": threshold, "p": p, "kept": kept}
    return ParallelAnalysis(int(kept.sum()), make_frame(found))
