"""The profiled deviance of a mixed model, with exact derivatives, and Newton's method on it.

The fixed effects are projected out first. With S = Z'PZ, u = Z'Py and r = y'Py of the least-squares
fit, and R = (I + S G)^-1, the REML deviance is ``-log det R + df log(r - u'G R u)`` plus a constant.
ML takes the determinant with Z'Z in place of S.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import positions, put, row_dots, where_rows
from gpuexpr.backend.rows import take_rows
from gpuexpr.backend.space import Array, namespace, space_of

#: Loadings are deviations relative to the residual's. Beyond this there is no residual to speak of.
LARGEST_LOADING = 1e4
_STEPS_PER_READ, _MOST_READS = 2, 60


class Local(NamedTuple):
    """The deviance at a point, with its gradient and Hessian, and the penalised sum of squares."""

    deviance: Array
    gradient: Array
    hessian: Array
    squares: Array
    #: The gradient of the log of `squares`.
    log_slope: Array


@dataclass(frozen=True)
class Profile:
    """A block of genes. `cross` and `volume` have a leading axis of 1 when the genes share them."""

    cross: Array
    #: What the determinant is taken of, if not `cross`: for ML.
    volume: Array | None
    scores: Array
    rss: Array
    df: Array
    patterns: Array
    quadratic: Array

    def subset(self, index: np.ndarray) -> Self:
        def taken(array: Array) -> Array:
            return array if array is None or array.shape[0] == 1 else take_rows(array, index)

        return replace(
            self, **{name: taken(getattr(self, name)) for name in ("cross", "volume", "scores", "rss", "df")}
        )

    def entries(self, loadings: Array) -> tuple[Array, Array]:
        """(genes, K) covariance entries, and their (genes, K, K) derivatives by the loadings."""
        xp, k = namespace(loadings), loadings.shape[1]
        jacobian = xp.reshape(loadings @ xp.reshape(self.quadratic, (k * k, k)).T, (-1, k, k))
        return linalg.matvec(jacobian, loadings) / 2, jacobian

    def patterned(self, columns: Array) -> Array:
        """(genes, K, q, m): each pattern times (genes, q, m) columns."""
        return self.patterns @ columns[:, None, :, :]

    def damped(self, entries: Array, columns: Array) -> Array:
        """``R columns``."""
        raise NotImplementedError

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        """``-log det R``, its gradient, minus its Hessian, ``R u``, and the products ``u'R'E R S E R u``."""
        raise NotImplementedError

    def start(self, diagonal: Array) -> Array:
        raise NotImplementedError

    def _by_entries(self, entries: Array) -> tuple[Local, Array]:
        """Derivatives by the covariance entries, in which the model is linear, and the expected Hessian."""
        xp, df = namespace(entries), self.df[:, None]
        log_volume, traces, curvature, damped, bends = self._parts(entries)
        spread = self.patterned(damped[..., None])[..., 0]
        squares = self.rss - row_dots(entries, linalg.matvec(spread, self.scores))
        slope = -linalg.matvec(spread, damped) / squares[:, None]
        hessian = df[..., None] * (2 * bends / squares[:, None, None] - linalg.outer(slope)) - curvature
        local = Local(log_volume + self.df * xp.log(squares), traces + df * slope, hessian, squares, slope)
        return local, curvature - linalg.outer(traces) / df[..., None]

    def at(self, loadings: Array) -> Local:
        xp, k = namespace(loadings), loadings.shape[1]
        entries, jacobian = self.entries(loadings)
        local = self._by_entries(entries)[0]
        bend = xp.reshape(local.gradient @ xp.reshape(self.quadratic, (k, k * k)), (-1, k, k))
        return local._replace(
            gradient=linalg.matvec(jacobian.mT, local.gradient),
            hessian=jacobian.mT @ local.hessian @ jacobian + bend,
            log_slope=linalg.matvec(jacobian.mT, local.log_slope),
        )


class Dense(Profile):
    """Any random design: a q x q inverse per gene and step."""

    def _inverse(self, entries: Array, matrix: Array) -> tuple[Array, Array]:
        space, (k, q, _) = space_of(entries), self.patterns.shape
        covariance = space.xp.reshape(entries @ space.xp.reshape(self.patterns, (k, q * q)), (-1, q, q))
        return linalg.invert_regular(matrix @ covariance + space.eye(q))

    def damped(self, entries: Array, columns: Array) -> Array:
        return self._inverse(entries, self.cross)[0] @ columns

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        xp, (k, q, _) = namespace(entries), self.patterns.shape
        inverse, log_volume = self._inverse(entries, self.cross)
        damped = linalg.matvec(inverse, self.scores)
        traced = reduced = inverse @ self.cross
        if self.volume is not None:
            inverse, log_volume = self._inverse(entries, self.volume)
            traced = inverse @ self.volume
        spread = self.patterned(damped[..., None])[..., 0]
        products = self.patterned(traced)
        curvature = xp.reshape(products, (-1, k, q * q)) @ xp.reshape(products.mT, (-1, k, q * q)).mT
        return log_volume, linalg.trace(products), curvature, damped, spread @ reduced @ spread.mT

    def start(self, diagonal: Array) -> Array:
        """One scoring step from a point that all genes share, which is nearly exact for a balanced design."""
        xp = namespace(self.rss)
        local, information = self._by_entries(diagonal[None, :] / 2)
        entries = diagonal / 2 + _descent(local.gradient, information)
        return diagonal * xp.sqrt(xp.minimum(xp.where(entries > 0.01, entries, 0.01), LARGEST_LOADING))


class Diagonal(Profile):
    """One variance and a shared design. Z is rotated so that `cross` and `volume` are vectors (1, q)."""

    def patterned(self, columns: Array) -> Array:
        return columns[:, None, :, :]

    def damped(self, entries: Array, columns: Array) -> Array:
        return columns / (1 + entries * self.cross)[..., None]

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        xp, volume = namespace(entries), self.cross if self.volume is None else self.volume
        shrink, growth = 1 / (1 + entries * self.cross), 1 + entries * volume
        damped, traced = self.scores * shrink, volume / growth
        return (
            xp.sum(xp.log(growth), axis=1),
            xp.sum(traced, axis=1, keepdims=True),
            row_dots(traced, traced)[:, None, None],
            damped,
            ((damped * damped * shrink) @ self.cross.T)[..., None],
        )

    def start(self, diagonal: Array) -> Array:
        """The best point of a grid, which is one matrix product, so that no local optimum misleads."""
        space, volume = space_of(self.rss), self.cross if self.volume is None else self.volume
        xp, grid = space.xp, space.floats(np.geomspace(1e-3, 1e6, 80)[:, None])
        squares = self.rss[:, None] - self.scores**2 @ (grid / (1 + grid * self.cross)).T
        deviances = xp.sum(xp.log1p(grid * volume), axis=1) + self.df[:, None] * xp.log(xp.maximum(squares, space.tiny))
        return xp.sqrt(take_rows(grid, xp.argmin(deviances, axis=1)))


def _descent(gradient: Array, hessian: Array) -> Array:
    """Newton's step with the Hessian's eigenvalues made positive, so that it leaves saddles."""
    xp = namespace(gradient)
    values, vectors = linalg.eigh(hessian)
    sizes = xp.maximum(xp.abs(values), 1e-10 * xp.max(xp.abs(values), axis=1, keepdims=True) + 1e-30)
    step = -linalg.matvec(vectors, linalg.matvec(vectors.mT, gradient) / sizes)
    return xp.where(xp.isfinite(step), step, 0.0)


def minimise(profile: Profile, loadings: Array) -> tuple[Array, Local, Array]:
    """The best loadings, the local picture there, and which genes converged. Those that have, drop out."""
    space = space_of(loadings)
    xp, local = space.xp, profile.at(loadings)
    tolerance, damping = max(1e-12, 300 * space.eps), space.ones(loadings.shape[0], 1)
    for _ in range(_MOST_READS):
        gain = -row_dots(local.gradient, _descent(local.gradient, local.hessian))
        done = ~(gain > tolerance) | (damping[:, 0] < 1e-8) | (xp.max(xp.abs(loadings), axis=1) >= LARGEST_LOADING)
        if not (active := positions(~done)).size:
            break
        part = profile.subset(active)
        state = [take_rows(array, active) for array in (loadings, damping, *local)]
        for _step in range(_STEPS_PER_READ):
            state = _newton_step(part, state)
        loadings, damping, *rest = (
            put(old, active, new) for old, new in zip((loadings, damping, *local), state, strict=True)
        )
        local = Local(*rest)
    return loadings, local, gain <= xp.maximum(_rounding(profile, local), max(1e-6, tolerance))


def _rounding(profile: Profile, local: Local) -> Array:
    """The deviance's rounding error, which grows as the random effects dwarf the residual."""
    ratio = profile.rss / local.squares
    return 8 * space_of(ratio).eps * profile.df * (1 + ratio * namespace(ratio).minimum(ratio / 100 + 1, 1e4))


def _newton_step(profile: Profile, state: list[Array]) -> list[Array]:
    loadings, damping, *rest = state
    space, local = space_of(loadings), Local(*rest)
    xp, step = space.xp, _descent(local.gradient, local.hessian)
    reach = 0.5 + xp.max(xp.abs(loadings), axis=1, keepdims=True)
    longest = xp.max(xp.abs(step) + space.tiny, axis=1, keepdims=True)
    trial = loadings + step * damping * xp.minimum(reach / longest, 1.0)
    found = profile.at(trial)
    better = found.deviance <= local.deviance + _rounding(profile, local)
    kept = [where_rows(better, new, old) for new, old in zip((trial, *found), (loadings, *local), strict=True)]
    return [kept[0], where_rows(better, xp.minimum(2 * damping, 1.0), damping / 4), *kept[1:]]
