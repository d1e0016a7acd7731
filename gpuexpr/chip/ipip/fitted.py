"""From the fitted components to the four groups, in the order in which the user gave the samples."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.kernels.whitened import Densities, shares
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, IPModel, by_group, membership
from gpuexpr.chip.ipip.rows import EMPTY, MISSING, SortedPairs
from gpuexpr.mixture.evaluation import Exact
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Parameters
from gpuexpr.table.deferred import Deferred

#: Beyond this many noise deviations from the unchanged groups' axis, a row is not called unchanged.
_FAR = 5.0
_EXCHANGE = np.array([BACKGROUND, IDENTICAL, DEPLETED, ENRICHED])


@dataclass(frozen=True)
class Fitted:
    """Components in the order of samples that was fitted, and their way back to the user's."""

    pairs: SortedPairs
    model: IPModel
    parameters: Gaussians

    @property
    def groups(self) -> Host:
        groups = self.model.groups(self.parameters)
        return _EXCHANGE[groups] if self.pairs.swapped else groups

    @property
    def members(self) -> Array:
        return self.pairs.table.space.floats(membership(self.groups))

    def summary(self) -> Gaussians:
        proportions, means, covariances = self.parameters
        if self.pairs.swapped:
            means, covariances = means[:, ::-1], covariances[:, ::-1, ::-1]
        return by_group(Gaussians(proportions, means, covariances), self.groups)

    def posterior(self) -> Array:
        rows, model = Exact(Parameters(*(part[None] for part in self.parameters))).placed(self.pairs.table.rows)
        return rows.stack(_grouped_posteriors, model.forms, self.members, beside=(self.pairs.kinds,), cost=16)

    def possible(self, *, directed: bool) -> Deferred:
        """(n, 4) which calls each row's own values allow. If `directed`, a change must have the row's own sign."""
        table = self.pairs.table
        unchanged = self.model.n_unchanged - 1
        normal = np.linalg.eigh(self.parameters.covariances[unchanged])[1][:, 0]
        normal = normal / (_FAR * np.sqrt(self.model.noise(self.parameters.covariances)))
        placed = (table.space.floats(self.parameters.means[unchanged]), table.space.floats(normal))
        arguments = (*placed, directed, self.pairs.swapped)
        return Deferred(
            table, lambda: table.rows.stack(_possible, *arguments, beside=(self.pairs.kinds,), cost=4), values_per_row=4
        )


def _possible(block: Array, kinds: Array | None, centre: Array, normal: Array, directed: bool, swapped: bool) -> Array:
    """`normal` is scaled to the limit of the band about the unchanged groups' axis."""
    xp = namespace(block)
    near = xp.abs((block - centre) @ normal) <= 1
    changes = [(block[:, j] > block[:, 1 - j]) | (not directed) for j in ((0, 1) if swapped else (1, 0))]
    possible = xp.stack([near, near, *changes], axis=1)
    return possible if kinds is None else possible | (kinds == EMPTY)[:, None]


def _grouped_posteriors(block: Array, kinds: Array | None, model: Densities, members: Array) -> Array:
    return in_groups(shares(block, model), kinds, members)


def in_groups(posterior: Array, kinds: Array | None, members: Array) -> Array:
    """(rows, 4) from the components' posteriors. An empty row is background, and a missing one NaN."""
    xp = namespace(posterior)
    grouped = posterior @ members
    if kinds is None:
        return grouped
    grouped = xp.where((kinds == EMPTY)[:, None], space_of(posterior).eye(4)[BACKGROUND, :], grouped)
    return xp.where((kinds == MISSING)[:, None], xp.nan, grouped)
