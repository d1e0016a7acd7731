"""Joining components, the cheapest pair first, on the host and from their moments alone."""

import numpy as np

from gpuexpr.backend.kernels import small
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Host
from gpuexpr.mixture import layouts
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Moments

#: Only so many neighbours of each component, by their means, have the cost of joining it worked out.
_NEIGHBOURS = 6


def joined(moments: Moments, judged: Gaussians, layout: str, k: int) -> Moments:
    """A batch of one, brought down to k components. Costs are those of the components `judged`, in `layout`."""
    groups = _Agglomeration(
        judged._replace(covariances=layouts.reduced(judged.covariances, judged.proportions, layout)), layout
    ).cut(k)
    members = (groups == np.arange(k)[:, None]) * moments.shares
    shares = members.sum(axis=1)
    members /= shares[:, None]
    means = members @ moments.means[0]
    amounts = moments.shares if moments.layout == layouts.SHARED else np.ones_like(moments.shares)
    scatter = moments.scatter + layouts.spread(amounts, moments.means - means[groups], moments.layout)
    if moments.layout != layouts.SHARED:
        scatter = np.tensordot(members, scatter[0], 1)[None]
    log_df = None if moments.log_df is None else moments.log_df @ members.T
    return Moments(shares[None], means[None], scatter, moments.log_noise, log_df)


class _Agglomeration:
    def __init__(self, components: Gaussians, layout: str) -> None:
        self.layout, self.shares = layout, components.proportions[0].copy()
        self.means, self.covariances = components.means[0].copy(), components.covariances[0].copy()
        common = layouts.pooled(components.proportions, components.covariances)[0, 0]
        #: The means, in units of the pooled covariance.
        self.places = (
            self.means / np.sqrt(common) if common.ndim == 1 else self.means @ small.whitener(common[None])[0][0].T
        )
        self.volumes = None if layout == layouts.SHARED else _log_determinants(self.covariances)

    def cut(self, k: int) -> Host:
        """Each component's group, from 0 to k - 1."""
        count = len(self.shares)
        groups, costs = np.arange(count), np.full((count, count), np.inf)
        self._price(costs, groups, groups)
        for _ in range(count - k):
            first, second = divmod(int(np.argmin(costs)), count)
            self._join(first, second)
            groups[groups == second] = first
            costs[[first, second]] = costs[:, [first, second]] = np.inf
            self._price(costs, np.array([first]), np.unique(groups))
        return np.unique(groups, return_inverse=True)[1]

    def _price(self, costs: Host, some: Host, alive: Host) -> None:
        gaps = self.places[some, None] - self.places[alive]
        distances = np.where(some[:, None] == alive, np.inf, row_dots(gaps, gaps))
        nearest = alive[np.argsort(distances, axis=1, kind="stable")[:, : min(_NEIGHBOURS, len(alive) - 1)]]
        pairs = np.sort(np.broadcast_arrays(some[:, None], nearest), axis=0).reshape(2, -1)
        first, second = np.unique(pairs, axis=1) if len(some) > 1 else pairs
        costs[first, second] = np.nan_to_num(self._costs(first, second), nan=1e300)

    def _costs(self, first: Host, second: Host) -> Host:
        """The log-likelihood that joining loses, per row of the data.

        That is what the pair's rows lose, less what telling the two apart used to cost: at most their entropy, and
        nothing where they coincide.
        """
        one, other = self.shares[first], self.shares[second]
        both = one + other
        if self.volumes is None:
            gaps = self.places[first] - self.places[second]
            loss = np.log1p(one * other / both * row_dots(gaps, gaps)) / 2
        else:
            volumes = _log_determinants(self._together(first, second))
            loss = np.maximum(both * volumes - one * self.volumes[first] - other * self.volumes[second], 0.0) / 2
        entropy = -one * np.log(one / both) - other * np.log(other / both)
        return loss + entropy * np.expm1(-loss / entropy)

    def _together(self, first: Host, second: Host) -> Host:
        share = (self.shares[first] / (self.shares[first] + self.shares[second]))[None]
        between = layouts.spread(share * (1 - share), (self.means[first] - self.means[second])[None], self.layout)[0]
        share = layouts.per_component(share, self.layout)[0]
        return share * self.covariances[first] + (1 - share) * self.covariances[second] + between

    def _join(self, first: int, second: int) -> None:
        if self.volumes is not None:
            together = self._together(np.array([first]), np.array([second]))
            self.covariances[first], self.volumes[first] = together[0], _log_determinants(together)[0]
        pair = [first, second]
        for values in (self.means, self.places):
            values[first] = self.shares[pair] @ values[pair] / self.shares[pair].sum()
        self.shares[first] += self.shares[second]


def _log_determinants(covariances: Host) -> Host:
    return np.log(covariances).sum(axis=-1) if covariances.ndim == 2 else np.linalg.slogdet(covariances)[1]
