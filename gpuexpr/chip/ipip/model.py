"""The IP/IP model of Bérard et al. (2009) and its variants, as families for the EM driver.

Each covariance has a long axis of variance u1 and a short one of variance u2, the noise, which
all components share. Background and identical also share their orientation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.mixture.gaussians import Family, Gaussians

GROUPS = ("background", "identical", "enriched", "depleted")
BACKGROUND, IDENTICAL, ENRICHED, DEPLETED = range(4)
VARIANTS = {
    "full": (BACKGROUND, IDENTICAL, ENRICHED, DEPLETED),
    "mirror": (BACKGROUND, IDENTICAL, ENRICHED, DEPLETED),
    "no_enriched": (BACKGROUND, IDENTICAL, DEPLETED),
    "no_depleted": (BACKGROUND, IDENTICAL, ENRICHED),
    "no_background": (IDENTICAL, ENRICHED, DEPLETED),
    "no_difference": (BACKGROUND, IDENTICAL),
}
#: A component is differential when its mean lies this many noise deviations off the diagonal.
_OFF_DIAGONAL = 1.5
#: The paper asks for u1 > u2, yet its own background has u1 = 0.79 u2. A floor still stops a collapse.
_BACKGROUND_FLOOR = 0.25
_ALTERNATIONS = 2
#: A component with a smaller proportion than this is not there.
_VANISHED = 1e-6


class _Ellipses(NamedTuple):
    """2 x 2 matrices ``size I + [[cosine, sine], [sine, -cosine]]``.

    Along an axis at angle t the variance is ``size + (cosine, sine) . (cos 2t, sin 2t)``.
    """

    size: Array
    cosine: Array
    sine: Array

    @classmethod
    def of(cls, matrices: Array) -> "_Ellipses":
        first, second = matrices[..., 0, 0], matrices[..., 1, 1]
        return cls((first + second) / 2, (first - second) / 2, matrices[..., 0, 1])

    def matrices(self) -> Array:
        xp = namespace(self.size)
        cells = xp.stack([self.size + self.cosine, self.sine, self.sine, self.size - self.cosine], axis=-1)
        return xp.reshape(cells, (*self.size.shape, 2, 2))


@dataclass(frozen=True)
class IPModel(Family):
    """One of `VARIANTS`. `bias` widens the diagonal to a band that reaches ``y = x + bias``."""

    name: str
    min_noise: float = 0.0
    bias: float = 0.0

    @property
    def slots(self) -> tuple[int, ...]:
        return VARIANTS[self.name]

    @property
    def n_unchanged(self) -> int:
        return sum(slot <= IDENTICAL for slot in self.slots)

    def n_parameters(self, n_components: int, dimension: int) -> int:
        """19 for the full model: 3 proportions, 8 means, 3 angles, 4 lengths and the noise."""
        angles = n_components - self.n_unchanged + 1
        # A mirrored component takes its two means, its angle and its length from its image.
        mirrored = 4 if self.name == "mirror" else 0
        return 4 * n_components + angles - mirrored

    def maximise(self, moments: Gaussians, previous: Gaussians | None) -> Gaussians:
        """The shared axis is the leading eigenvector of ``sum_k (1/u2 - 1/u1_k) W_k``, for scatter matrices W.

        It depends on the variances and they on it, so the two are alternated. The paper's closed form is no maximum.
        """
        moments = _mirrored(moments) if self.name == "mirror" else moments
        space = space_of(moments.means)
        xp = space.xp
        shares = moments.proportions
        last = self.n_unchanged - 1
        scatter = _Ellipses.of(moments.covariances)
        start = scatter if previous is None else _Ellipses.of(previous.covariances)
        shared = space.arange(len(self.slots)) <= last
        floors = xp.where(space.arange(len(self.slots)) < last, _BACKGROUND_FLOOR, space.ones(1))
        cosine, sine = start.cosine[:, last : last + 1], start.sine[:, last : last + 1]
        for remaining in range(_ALTERNATIONS, -1, -1):
            # A round component has no axis; the nudge gives it the diagonal.
            cosines = xp.where(shared, cosine, scatter.cosine)
            sines = xp.where(shared, sine, scatter.sine) + 1e-14 * scatter.size
            norms = xp.hypot(cosines, sines)
            along = (scatter.cosine * cosines + scatter.sine * sines) / norms
            lengths, noise = self._variances(shares, scatter.size + along, scatter.size - along, floors)
            if remaining:
                pull = xp.where(shared, shares * (1 / noise - 1 / lengths), 0.0)
                cosine = xp.sum(pull * scatter.cosine, axis=1, keepdims=True)
                sine = xp.sum(pull * scatter.sine, axis=1, keepdims=True)
        stretch = (lengths - noise) / (2 * norms)
        fitted = _Ellipses((lengths + noise) / 2, stretch * cosines, stretch * sines)
        return moments._replace(covariances=fitted.matrices())

    def _variances(self, shares: Array, along: Array, across: Array, floors: Array) -> tuple[Array, Array]:
        """u1 and u2 under ``u1 >= floor x u2``. A component at its floor helps to estimate u2."""
        xp = namespace(shares)
        noise = free = xp.sum(shares * across, axis=1, keepdims=True)
        limits = along / floors
        for _ in range(len(self.slots) - 1):
            held = xp.where(limits < noise, shares, 0.0)
            noise = (free + xp.sum(held * limits, axis=1, keepdims=True)) / (1 + xp.sum(held, axis=1, keepdims=True))
        noise = xp.maximum(noise, self.min_noise)
        return xp.maximum(along, floors * noise), noise

    def noise(self, covariances: Host) -> Host:
        """u2, from the last component, whose short axis is always the noise."""
        last = _Ellipses.of(covariances[..., -1, :, :])
        return last.size - np.hypot(last.cosine, last.sine)

    def sides(self, parameters: Gaussians) -> Host:
        """Per component: 1 above the diagonal, -1 below it, 0 on it."""
        difference = parameters.means[..., 1] - parameters.means[..., 0]
        margin = _OFF_DIAGONAL * np.sqrt(2 * self.noise(parameters.covariances))[..., None]
        above = difference > max(self.bias, 0) + margin
        below = difference < min(self.bias, 0) - margin
        return np.select([above, below], [1, -1], 0)

    def eligible(self, parameters: Gaussians) -> Host:
        """The expected structure: every component lies where its group should."""
        sides = self.sides(parameters)
        expected = sorted(1 if slot == ENRICHED else -1 for slot in self.slots if slot > IDENTICAL)
        on_diagonal = (sides[..., : self.n_unchanged] == 0).all(axis=-1)
        present = parameters.proportions.min(axis=-1) > _VANISHED
        on_their_sides = (np.sort(sides[..., self.n_unchanged :], axis=-1) == expected).all(axis=-1)
        return present & on_diagonal & on_their_sides

    def groups(self, parameters: Gaussians) -> Host:
        """Each component's group, from where it lies and never from its index. For one start."""
        sides = self.sides(parameters)
        groups = np.select([sides > 0, sides < 0], [ENRICHED, DEPLETED], IDENTICAL)
        unchanged = np.flatnonzero(sides == 0)
        if BACKGROUND in self.slots and unchanged.size > 1:
            weakest = unchanged[np.argmin(parameters.means[unchanged].sum(axis=1))]
            groups[weakest] = BACKGROUND
        return groups


def _mirrored(moments: Gaussians) -> Gaussians:
    """Pool the last two components across the diagonal. Their proportions stay free."""
    xp = namespace(moments.means)
    shares, means, scatter = moments
    share = (shares[:, 2] / (shares[:, 2] + shares[:, 3]))[:, None]
    above, below = means[:, 2, :], xp.flip(means[:, 3, :], axis=-1)
    mean = share * above + (1 - share) * below
    share = share[..., None]
    pooled = share * scatter[:, 2, ...] + (1 - share) * xp.flip(scatter[:, 3, ...], axis=(-2, -1))
    pooled = pooled + share * (1 - share) * linalg.outer(above - below)
    return Gaussians(
        shares,
        xp.concat([means[:, :2, :], xp.stack([mean, xp.flip(mean, axis=-1)], axis=1)], axis=1),
        xp.concat([scatter[:, :2, ...], xp.stack([pooled, xp.flip(pooled, axis=(-2, -1))], axis=1)], axis=1),
    )


def membership(groups: Host) -> Host:
    """(components, 4) whether each component belongs to each of `GROUPS`."""
    return groups[:, None] == np.arange(len(GROUPS))


def by_group(parameters: Gaussians, groups: Host) -> Gaussians:
    """The four groups' moments. Components of one group are pooled; an absent group has NaN means."""
    weights = (groups == np.arange(4)[:, None]) * parameters.proportions
    proportions = weights.sum(axis=1)
    weights = weights / proportions[:, None]
    means = weights @ parameters.means
    spread = parameters.covariances + linalg.outer(parameters.means - means[:, None, :])
    return Gaussians(proportions, means, np.einsum("gk,gkij->gij", weights, spread))
