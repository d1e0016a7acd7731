"""Gaussian components, and the interface of a covariance family."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Array, Host
from gpuexpr.mixture import layouts


class Gaussians(NamedTuple):
    """`proportions` (starts, K), `means` (starts, K, d), and `covariances` in one of the `layouts`."""

    proportions: Array
    means: Array
    covariances: Array


class Family:
    """A constraint on the components' covariances. A subclass is a frozen dataclass, so that equal ones batch.

    It knows nothing of their distribution or of a prior, which have shaped the components that it is given.
    Its arrays may be of any library, and are of centred rows. It must not read from the device or raise for one start.
    """

    name: str

    @property
    def layout(self) -> str:
        """The smallest layout that it can work in. It must take full covariances too."""
        return layouts.FULL

    def maximise(self, moments: Gaussians, previous: Gaussians | None) -> Gaussians:
        """The best components for rows with these moments, or at least ones no worse than `previous`."""
        raise NotImplementedError

    def n_parameters(self, n_components: int, dimension: int) -> int:
        """The free parameters for BIC: proportions, means and covariances."""
        raise NotImplementedError

    def eligible(self, parameters: Gaussians) -> Host:
        """Which starts, given on the host, are preferred whatever the likelihood of the others."""
        return np.ones(len(parameters.proportions), bool)


def component_order(means: Host, covariances: Host) -> Host:
    """For a batch of one. Increasing first coordinate of the mean; near ties go to the next one, then to volume."""
    spread, means = np.sqrt(layouts.variances(covariances)[0].mean(axis=0)), means[0]
    order = np.argsort(means, axis=0, kind="stable")
    steps = np.diff(np.take_along_axis(means, order, axis=0), axis=0, prepend=-np.inf)
    ranks = np.empty(means.shape, int)
    np.put_along_axis(ranks, order, np.cumsum(steps > 1e-3 * spread, axis=0), axis=0)
    volumes = np.log(covariances[0]).sum(axis=1) if covariances.ndim == 3 else np.linalg.slogdet(covariances[0])[1]
    return np.lexsort((np.broadcast_to(volumes, len(means)), *ranks.T[::-1]))
