"""The 14 covariance models of Celeux and Govaert (1995), under mclust's names.

A covariance is ``volume x D shape D'``. The three letters say whether the volume, the shape and
the orientation D are Equal across components, Variable, or the Identity. Where the M-step has no
closed form it improves on the previous parameters for a fixed number of rounds, which keeps the
likelihood rising and needs no read from the device.
"""

from collections.abc import Callable
from dataclasses import dataclass

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels import small
from gpuexpr.backend.space import Array, map_arrays, namespace, space_of
from gpuexpr.mixture.families.rotations import best_rotation, rounds_of_pairs
from gpuexpr.mixture.gaussians import Family, Gaussians
from gpuexpr.mixture.layouts import DIAGONAL, FULL, SHARED, diagonal_like, pooled, variances

MODELS = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")
_ROUNDS = 3


@dataclass(frozen=True)
class Spectral(Family):
    name: str

    @property
    def layout(self) -> str:
        return DIAGONAL if self.name[2] == "I" else SHARED if self.name == "EEE" else FULL

    def maximise(self, moments: Gaussians, previous: Gaussians | None) -> Gaussians:
        if self.name == "VVV":
            return moments
        update = _BY_NAME.get(self.name) or _BY_ORIENTATION[self.name[2]]
        before = None if previous is None else previous.covariances
        return moments._replace(covariances=update(self.name, moments.proportions, moments.covariances, before))

    def n_parameters(self, n_components: int, dimension: int) -> int:
        copies = {"I": 0, "E": 1, "V": n_components}
        volumes, shapes, orientations = (copies[letter] for letter in self.name)
        covariance = volumes + shapes * (dimension - 1) + orientations * dimension * (dimension - 1) // 2
        return n_components - 1 + n_components * dimension + covariance


def _volumes(covariances: Array) -> Array:
    """(starts, K, 1) determinants to the power 1/d; NaN for a singular matrix."""
    xp = namespace(covariances)
    if covariances.ndim == 3:
        return xp.exp(xp.mean(xp.log(covariances), axis=-1, keepdims=True))
    log_determinants, valid = small.log_determinants(covariances)
    return xp.where(valid, xp.exp(log_determinants / covariances.shape[-1]), xp.nan)[..., None]


def _variances(name: str, shares: Array, observed: Array, before: Array | None) -> Array:
    """(starts, K, d) variances along given axes, under the volume and shape that `name` asks for."""
    xp = namespace(observed)
    volume, shape = name[0], name[1]
    if shape == "I":
        observed = xp.broadcast_to(xp.mean(observed, axis=-1, keepdims=True), observed.shape)
    if volume == "E" and shape == "V":
        volumes = _volumes(observed)
        return observed * (pooled(shares, volumes) / volumes)
    if volume == "E":
        return xp.broadcast_to(pooled(shares, observed), observed.shape)
    if shape != "E":
        return observed
    volumes = xp.mean(observed, axis=-1, keepdims=True) if before is None else _volumes(before)
    for _ in range(2 * _ROUNDS):
        common = pooled(shares, observed / volumes)
        volumes = xp.mean(observed / common, axis=-1, keepdims=True)
    return volumes * common


def _axis_aligned(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    return diagonal_like(_variances(name, shares, variances(scatter), before), scatter)


def _own_axes(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    values, axes = small.eigh(scatter)
    return linalg.compose(axes, _variances(name, shares, values, before))


def _equal(_: str, shares: Array, scatter: Array, __: Array | None) -> Array:
    return namespace(scatter).broadcast_to(pooled(shares, scatter), scatter.shape)


def _equal_volume(_: str, shares: Array, scatter: Array, __: Array | None) -> Array:
    volumes = _volumes(scatter)
    return scatter * (pooled(shares, volumes) / volumes)[..., None]


def _proportional(_: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    xp = namespace(scatter)
    volumes = (linalg.trace(scatter)[..., None] if before is None else _volumes(before))[..., None]
    for _round in range(_ROUNDS):
        common = pooled(shares, scatter / volumes)
        whitening = small.whitener(common)[0]
        volumes = xp.sum(whitening.mT @ whitening * scatter, axis=(-2, -1), keepdims=True) / scatter.shape[-1]
    return volumes * common


def _common_axes(name: str, shares: Array, scatter: Array, before: Array | None) -> Array:
    """Alternate the variances with a sweep of plane rotations, each exact for its pair of axes."""
    space, d = space_of(scatter), scatter.shape[-1]
    if before is None:
        axes = small.eigh(pooled(shares, scatter))[1]
    else:
        # Any blend of the previous covariances has their axes; an irregular one has no tied eigenvalues.
        blend = space.xp.sqrt(space.floats(space.arange(2, scatter.shape[1] + 2)))
        axes = small.eigh(pooled(blend / linalg.trace(before), before))[1]
    rotated = axes.mT @ scatter @ axes
    for pairs in rounds_of_pairs(d):
        fitted = _variances(name, shares, linalg.diagonal(rotated), None)
        rotation = best_rotation(shares, rotated, fitted, pairs if space.on_host else map_arrays(space.adopt, pairs))
        axes = axes @ rotation
        rotated = rotation.mT @ rotated @ rotation
    return linalg.compose(axes, _variances(name, shares, linalg.diagonal(rotated), None))


#: From the name, the (starts, K) shares, the (starts, K, d, d) scatter and the previous covariances to the new ones.
_Update = Callable[[str, Array, Array, Array | None], Array]
_BY_NAME: dict[str, _Update] = {"EEE": _equal, "VEE": _proportional, "EVV": _equal_volume}
_BY_ORIENTATION: dict[str, _Update] = {"I": _axis_aligned, "E": _common_axes, "V": _own_axes}
