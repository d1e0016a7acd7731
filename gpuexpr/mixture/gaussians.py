"""A batch of Gaussian mixtures, and the interface of a covariance family."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import where_rows
from gpuexpr.backend.space import Array, Host, namespace


class Gaussians(NamedTuple):
    """`proportions` (starts, K), `means` (starts, K, d) and `covariances` (starts, K, d, d).

    The same triple holds what an E-step returns: each component's share of the weight, with the
    mean and covariance of its rows. Those *moments* obey no constraint; a family imposes its own.
    """

    proportions: Array
    means: Array
    covariances: Array


class Family:
    """A constraint on the components, with its M-step. A subclass is a frozen dataclass, so that equal ones batch.

    Its arrays may be of any library, and are of centred rows. It must not read from the device or raise for one start.
    """

    name: str

    def maximise(self, moments: Gaussians, previous: Gaussians | None) -> Gaussians:
        """The best parameters for these moments, or at least ones no worse than `previous`."""
        raise NotImplementedError

    def n_parameters(self, n_components: int, dimension: int) -> int:
        """The free parameters for BIC: proportions, means and covariances."""
        raise NotImplementedError

    def eligible(self, parameters: Gaussians) -> Host:
        """Which starts, given on the host, are preferred whatever the likelihood of the others."""
        return np.ones(len(parameters.proportions), bool)


def pooled(shares: Array, values: Array) -> Array:
    """The mean of (starts, K, ...) values over the components, weighted by (starts, K) shares. Their axis is kept."""
    xp, (starts, k, *shape) = namespace(shares), values.shape
    flat = xp.reshape(values, (starts, k, -1))
    return xp.reshape(shares[:, None, :] @ flat, (starts, 1, *shape))


def choose(mask: Array, chosen: Gaussians, other: Gaussians) -> Gaussians:
    return Gaussians(*(where_rows(mask, a, b) for a, b in zip(chosen, other, strict=True)))


def concatenate(batches: list[Gaussians]) -> Gaussians:
    if len(batches) == 1:
        return batches[0]
    xp = namespace(batches[0].means)
    return Gaussians(*(xp.concat(list(arrays)) for arrays in zip(*batches, strict=True)))


def scaled_difference(new: Gaussians, old: Gaussians, deviations: Array) -> Array:
    """(starts, values) changes, with means and covariances in units of (starts, K, d) deviations."""
    xp, starts = namespace(deviations), deviations.shape[0]
    changes = (
        new.proportions - old.proportions,
        (new.means - old.means) / deviations,
        (new.covariances - old.covariances) / linalg.outer(deviations),
    )
    return xp.concat([xp.reshape(change, (starts, -1)) for change in changes], axis=1)


def largest_change(new: Gaussians, old: Gaussians) -> Array:
    """The paper's stopping criterion, made free of units by each component's own deviations."""
    xp = namespace(new.means)
    return xp.max(xp.abs(scaled_difference(new, old, xp.sqrt(linalg.diagonal(new.covariances)))), axis=1)


def component_order(means: Host, covariances: Host) -> Host:
    """Increasing first coordinate of the mean; near ties go to the next coordinate, then to volume."""
    spread = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).mean(axis=0))
    ranks = np.empty(means.shape, int)
    for j in range(means.shape[1]):
        order = np.argsort(means[:, j], kind="stable")
        ranks[order, j] = np.cumsum(np.diff(means[order, j], prepend=-np.inf) > 1e-3 * spread[j])
    return np.lexsort((np.linalg.slogdet(covariances)[1], *ranks.T[::-1]))
