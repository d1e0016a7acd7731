"""Backward selection of discriminant variables by Wilks' lambda."""

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.errors import InputError
from gpuexpr.stats.association import explained_shares


def select_backward(centred: Array, residuals: Array, members: Array, candidates: Host, count: int) -> Host:
    """The positions of `count` variables. `members` (n, m) holds each row's weight under its class.

    Elimination needs an invertible within-class covariance. With too many candidates it starts from
    those with the highest correlation ratio, half as many as there are degrees of freedom.
    """
    n, m = members.shape
    if count >= n - m and count < len(candidates):
        raise InputError(f"n_variables is {count}, but {n} samples in {m} classes support at most {n - m - 1}.")
    if len(candidates) >= n - m:
        ratios = to_host(explained_shares(take_rows(centred.T, candidates), members))
        candidates = candidates[np.argsort(-ratios, kind="stable")[: max(count, (n - m) // 2)]]
    weights = namespace(members).sum(members, axis=1)

    def covariance(values: Array) -> Host:
        columns = take_rows(values.T, candidates)
        return to_host((columns * weights) @ columns.T).astype(np.float64)

    total, within = covariance(centred), covariance(residuals)
    independent = linalg.skipping_cholesky(within)[1]
    candidates = candidates[independent]
    inverses = np.linalg.inv(np.stack([matrix[independent][:, independent] for matrix in (total, within)]))
    while len(candidates) > count:
        # Dropping a variable divides Wilks' lambda by this ratio, so the largest costs the least.
        weakest = int(np.argmax(np.diagonal(inverses[0]) / np.diagonal(inverses[1])))
        # The inverses without that variable, by a sweep.
        inverses = inverses - linalg.outer(inverses[:, weakest]) / inverses[:, weakest, weakest, None, None]
        kept = np.arange(len(candidates)) != weakest
        candidates, inverses = candidates[kept], inverses[:, kept][:, :, kept]
    return np.sort(candidates)
