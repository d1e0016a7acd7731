"""The 14 covariance models of Celeux and Govaert (1995), under mclust's names.

A covariance is ``volume x D shape D'``. The three letters say whether the volume, the shape and
the orientation D are Equal across components, Variable, or the Identity. Where the M-step has no
closed form it improves on the previous parameters for a fixed number of rounds, which keeps the
likelihood rising and needs no read from the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels import small
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.errors import check_choice
from gpuexpr.mixture.gaussians import Family, Gaussians

MODELS = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")
_ONE_DIMENSION = {"E": "EII", "V": "VII"}
_ROUNDS = 3


@dataclass(frozen=True)
class Spectral(Family):
    name: str

    def maximise(self, moments: Gaussians, previous: Gaussians | None) -> Gaussians:
        if self.name == "VVV":
            return moments
        update = _BY_NAME.get(self.name) or _BY_ORIENTATION[self.name[2]]
        before = None if previous is None else previous.covariances
        return moments._replace(covariances=update(self.name, moments.proportions, moments.covariances, before))

    def n_parameters(self, n_components: int, dimension: int) -> int:
        copies = {"I": 0, "E": 1, "V": n_components}
        sizes = (1, dimension - 1, dimension * (dimension - 1) // 2)
        covariance = sum(copies[letter] * size for letter, size in zip(self.name, sizes, strict=True))
        return n_components - 1 + n_components * dimension + covariance


def family(model: str) -> Spectral:
    """The family of one of `MODELS`, or of mclust's one-dimensional ``"E"`` and ``"V"``."""
    check_choice("model", model, (*MODELS, *_ONE_DIMENSION))
    return Spectral(_ONE_DIMENSION.get(model, model))


def _pooled(shares: Array, values: Array) -> Array:
    """The weighted mean over components, keeping their axis."""
    xp, (starts, k, *shape) = namespace(shares), values.shape
    return xp.reshape(shares[:, None, :] @ xp.reshape(values, (starts, k, -1)), (starts, 1, *shape))


def _volumes(covariances: Array) -> Array:
    """(starts, K, 1) determinants to the power 1/d; NaN for a singular matrix."""
    xp = namespace(covariances)
    log_determinants, valid = small.log_determinants(covariances)
    return xp.where(valid, xp.exp(log_determinants / covariances.shape[-1]), xp.nan)[..., None]


def _variances(name: str, shares: Array, observed: Array, before: Array | None) -> Array:
    """(starts, K, d) variances along given axes, under the volume and shape that `name` asks for."""
    xp = namespace(observed)
    volume, shape = name[0], name[1]
    if shape == "I":
        observed = xp.broadcast_to(xp.mean(observed, axis=-1, keepdims=True), observed.shape)
    if volume == "E" and shape == "V":
        volumes = xp.exp(xp.mean(xp.log(observed), axis=-1, keepdims=True))
        return observed * (_pooled(shares, volumes) / volumes)
    if volume == "E":
        return xp.broadcast_to(_pooled(shares, observed), observed.shape)
    if shape != "E":
        return observed
    volumes = xp.mean(observed, axis=-1, keepdims=True) if before is None else _volumes(before)
    for _ in range(2 * _ROUNDS):
        common = _pooled(shares, observed / volumes)
        volumes = xp.mean(observed / common, axis=-1, keepdims=True)
    return volumes * common


def _axis_aligned(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    variances = _variances(name, shares, linalg.diagonal(scatter), before)
    return space_of(scatter).eye(scatter.shape[-1]) * variances[..., None]


def _own_axes(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    values, axes = small.eigh(scatter)
    return linalg.compose(axes, _variances(name, shares, values, before))


def _equal(_: str, shares: Array, scatter: Array, __: Array | None) -> Array:
    return namespace(scatter).broadcast_to(_pooled(shares, scatter), scatter.shape)


def _equal_volume(_: str, shares: Array, scatter: Array, __: Array | None) -> Array:
    volumes = _volumes(scatter)
    return scatter * (_pooled(shares, volumes) / volumes)[..., None]


def _proportional(_: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    xp = namespace(scatter)
    volumes = (linalg.trace(scatter)[..., None] if before is None else _volumes(before))[..., None]
    for _round in range(_ROUNDS):
        common = _pooled(shares, scatter / volumes)
        whitening = small.whitener(common)[0]
        volumes = xp.sum(whitening.mT @ whitening * scatter, axis=(-2, -1), keepdims=True) / scatter.shape[-1]
    return volumes * common


def _common_axes(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    """Alternate the variances with a sweep of plane rotations, each exact for its pair of axes."""
    space, d = space_of(scatter), scatter.shape[-1]
    if before is None:
        axes = small.eigh(_pooled(shares, scatter))[1]
    else:
        # Any blend of the previous covariances has their axes; an irregular one has no tied eigenvalues.
        blend = space.xp.sqrt(space.floats(space.arange(2, scatter.shape[1] + 2)))
        axes = small.eigh(_pooled(blend / linalg.trace(before), before))[1]
    rotated = axes.mT @ scatter @ axes
    for paired in map(space.adopt, _pairings(d)):
        rotation = _plane_rotations(shares, rotated, _variances(name, shares, linalg.diagonal(rotated), None), paired)
        axes, rotated = axes @ rotation, rotation.mT @ rotated @ rotation
    return linalg.compose(axes, _variances(name, shares, linalg.diagonal(rotated), None))


@lru_cache(maxsize=4)
def _pairings(d: int) -> list[Host]:
    """(d, d) masks of disjoint pairs of axes, which between them hold every pair."""
    i, j = np.indices((d, d))
    return [((i + j) % d == (sweep if d > 2 else 1) % d) & (i < j) for sweep in range(d)]


def _plane_rotations(shares: Array, rotated: Array, variances: Array, paired: Array) -> Array:
    """One matrix that turns each of the disjoint pairs of axes by its best angle."""
    space = space_of(rotated)
    xp, spreads = space.xp, linalg.diagonal(rotated)
    contrast = 1 / variances[..., None, :] - 1 / variances[..., :, None]
    across = _pooled(shares, contrast * rotated)
    along = _pooled(shares, contrast * (spreads[..., :, None] - spreads[..., None, :]))
    sines = xp.where(paired, xp.sin(xp.atan2(2 * across, along) / 2), 0.0)
    cosines = xp.sqrt(1 - xp.sum(sines**2 + sines.mT**2, axis=-1, keepdims=True))
    return space.eye(rotated.shape[-1]) * cosines + sines.mT - sines


_Update = Callable[[str, Array, Array, Array | None], Array]
_BY_NAME: dict[str, _Update] = {"EEE": _equal, "VEE": _proportional, "EVV": _equal_volume}
_BY_ORIENTATION: dict[str, _Update] = {"I": _axis_aligned, "E": _common_axes, "V": _own_axes}
