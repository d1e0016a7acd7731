"""The profiled deviance of a mixed model, with exact derivatives, and Newton's method on it.

The fixed effects are projected out first. With S = Z'PZ, u = Z'Py and r = y'Py of the least-squares
fit, and R = (I + S G)^-1, the REML deviance is ``-log det R + df log(r - u'G R u)`` plus a constant.
ML takes the determinant with Z'Z in place of S.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import take_each, take_rows
from gpuexpr.backend.ops import positions, put, row_dots, where_rows
from gpuexpr.backend.space import Array, Host, namespace, space_of

#: Loadings are deviations relative to the residual's. Beyond this there is no residual to speak of.
LARGEST_LOADING = 1e4
#: Newton's steps between two looks at which genes have converged, since a look makes a GPU wait.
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

    def subset(self, index: Host) -> Self:
        def taken(array: Array) -> Array:
            return array if array is None or array.shape[0] == 1 else take_rows(array, index)

        by_gene = (field.name for field in fields(self) if field.name not in ("patterns", "quadratic"))
        return replace(self, **{name: taken(getattr(self, name)) for name in by_gene})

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
        """(genes, K) first loadings. `diagonal` (K) is 1 for those on a diagonal, and 0 for the others.

        They are one scoring step from a point that all genes share, which is nearly exact for a balanced design.
        """
        xp = namespace(self.rss)
        local, information = self._by_entries(diagonal[None, :] / 2)
        entries = diagonal / 2 + _descent(local.gradient, information)
        return diagonal * xp.sqrt(xp.minimum(xp.where(entries > 0.01, entries, 0.01), LARGEST_LOADING))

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
        """The deviance at (genes, K) loadings, with its derivatives by them."""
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
        """R for `matrix` as S, and ``-log det R``."""
        space = space_of(entries)
        k, q, _ = self.patterns.shape
        covariance = space.xp.reshape(entries @ space.xp.reshape(self.patterns, (k, q * q)), (-1, q, q))
        return linalg.invert_regular(matrix @ covariance + space.eye(q))

    def damped(self, entries: Array, columns: Array) -> Array:
        return self._inverse(entries, self.cross)[0] @ columns

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        xp = namespace(entries)
        k, q, _ = self.patterns.shape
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


class Diagonal(Profile):
    """One variance and a shared design. Z is rotated so that `cross` and `volume` are vectors (1, q)."""

    def patterned(self, columns: Array) -> Array:
        return columns[:, None, :, :]

    def damped(self, entries: Array, columns: Array) -> Array:
        return columns / (1 + entries * self.cross)[..., None]

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        xp = namespace(entries)
        volume = self.cross if self.volume is None else self.volume
        shrink = 1 / (1 + entries * self.cross)
        damped = self.scores * shrink
        growth = 1 + entries * volume
        traced = volume / growth
        return (
            xp.sum(xp.log(growth), axis=1),
            xp.sum(traced, axis=1, keepdims=True),
            row_dots(traced, traced)[:, None, None],
            damped,
            ((damped * damped * shrink) @ self.cross.T)[..., None],
        )

    def start(self, diagonal: Array) -> Array:
        """The best point of a grid, which is one matrix product, so that no local optimum misleads."""
        space = space_of(self.rss)
        xp = space.xp
        volume = self.cross if self.volume is None else self.volume
        grid = space.floats(np.geomspace(1e-3, 1e6, 80)[:, None])
        squares = self.rss[:, None] - self.scores**2 @ (grid / (1 + grid * self.cross)).T
        deviances = xp.sum(xp.log1p(grid * volume), axis=1) + self.df[:, None] * xp.log(xp.maximum(squares, space.tiny))
        return xp.sqrt(take_rows(grid, xp.argmin(deviances, axis=1)))


@dataclass(frozen=True)
class Grouped(Profile):
    """One variance, and weights for each gene: an r x r inverse per gene and step, however many levels there are.

    Z'WZ is diagonal, and `cross` (genes, q) holds it, as `volume` does for ML. S is that less ``links links'``, so with
    ``D = I + entry Z'WZ``, Woodbury's identity inverts ``I + entry S`` through ``core = I - entry links' D^-1 links``.
    """

    #: (genes, q, r) Z'WX, for fixed effects that are orthonormal under the gene's weights.
    links: Array

    def patterned(self, columns: Array) -> Array:
        return columns[:, None, :, :]

    @cached_property
    def _reciprocals(self) -> Array:
        return namespace(self.cross).where(self.cross > 0, 1 / self.cross, 0.0)

    def _summed(self, by_level: Array) -> Array:
        """``links' diag(by_level) links``."""
        return (self.links.mT * by_level[:, None, :]) @ self.links

    @cached_property
    def _within(self) -> Array:
        """The core at an infinite entry. The rest is added to it, since a difference would lose the digits."""
        return space_of(self.links).eye(self.links.shape[2]) - self._summed(self._reciprocals)

    def _core(self, entries: Array) -> tuple[Array, Array, Array]:
        """The diagonal of ``D^-1``, and the core's inverse and log-determinant."""
        shrink = 1 / (1 + entries * self.cross)
        whitening, log_determinant = _whitened(self._within + self._summed(shrink * self._reciprocals))
        return shrink, whitening.mT @ whitening, log_determinant

    def _damped(self, entries: Array, shrink: Array, inverse: Array, columns: Array) -> Array:
        shrunk = shrink[..., None] * columns
        return shrunk + (entries * shrink)[..., None] * (self.links @ (inverse @ (self.links.mT @ shrunk)))

    def damped(self, entries: Array, columns: Array) -> Array:
        return self._damped(entries, *self._core(entries)[:2], columns)

    def _parts(self, entries: Array) -> tuple[Array, Array, Array, Array, Array]:
        xp = namespace(entries)
        shrink, inverse, log_core = self._core(entries)
        traced = self.cross * shrink
        log_volume, trace, curvature = -xp.sum(xp.log(shrink), axis=1), xp.sum(traced, axis=1), row_dots(traced, traced)
        if self.volume is None:
            squared = shrink * shrink
            slope, bend = inverse @ self._summed(squared), inverse @ self._summed(squared * traced)
            log_volume, trace = log_volume + log_core, trace - linalg.trace(slope)
            curvature = curvature + linalg.trace(slope @ slope) - 2 * linalg.trace(bend)
        damped = self._damped(entries, shrink, inverse, self.scores[..., None])
        crossed = self.cross[..., None] * damped - self.links @ (self.links.mT @ damped)
        bends = crossed.mT @ self._damped(entries, shrink, inverse, damped)
        return log_volume, trace[:, None], curvature[:, None, None], damped[..., 0], bends

    def along(self, ratios: Array) -> tuple[Array, Array]:
        """At (genes, M) entries: ``log det(I + entry S)``, and the sum of squares that the random term explains."""
        xp, (genes, q, r) = namespace(ratios), self.links.shape
        growth = 1 + ratios[..., None] * self.cross[:, None, :]
        pairs = xp.reshape(linalg.outer(self.links), (genes, q, r * r)) * self._reciprocals[..., None]
        scores = self.scores[..., None]
        sums = (1 / growth) @ xp.concat([pairs, self.links * scores, scores * scores], axis=2)
        whitening, log_core = _whitened(self._within[:, None, ...] + xp.reshape(sums[..., : r * r], (genes, -1, r, r)))
        through_fixed = linalg.matvec(whitening, sums[..., r * r : -1])
        explained = ratios * (sums[..., -1] + ratios * row_dots(through_fixed, through_fixed))
        return xp.sum(xp.log(growth), axis=2) + log_core, explained


def _whitened(cores: Array) -> tuple[Array, Array]:
    """Inverse Cholesky factors and log-determinants. On many tiny matrices, this is quicker than LAPACK."""
    xp = namespace(cores)
    factors = linalg.skipping_cholesky(cores)[0]
    pivots = linalg.diagonal(factors)
    # A core that rounding has made singular is beyond the largest loading, and must not pass for a minimum.
    return linalg.invert_lower(factors), 2 * xp.sum(xp.log(xp.where(pivots > 0, pivots, 1.0)), axis=-1)


def _descent(gradient: Array, hessian: Array) -> Array:
    """Newton's step with the Hessian's eigenvalues made positive, so that it leaves saddles."""
    xp = namespace(gradient)
    values, vectors = linalg.eigh(hessian)
    sizes = xp.maximum(xp.abs(values), 1e-10 * xp.max(xp.abs(values), axis=1, keepdims=True) + 1e-30)
    step = -linalg.matvec(vectors, linalg.matvec(vectors.mT, gradient) / sizes)
    return xp.where(xp.isfinite(step), step, 0.0)


class _State(NamedTuple):
    """Where each gene's search stands. `damping` (genes, 1) is the share of Newton's step that it tries next."""

    loadings: Array
    damping: Array
    local: Local


def minimise(profile: Profile, loadings: Array) -> tuple[Array, Local, Array]:
    """The best loadings, the local picture there, and which genes converged. Those that have, drop out."""
    space = space_of(loadings)
    xp = space.xp
    tolerance = max(1e-12, 300 * space.eps)
    local = profile.at(loadings)
    damping = space.ones(loadings.shape[0], 1)
    for _ in range(_MOST_READS):
        gain = -row_dots(local.gradient, _descent(local.gradient, local.hessian))
        is_stuck = damping[:, 0] < 1e-8
        has_no_residual = xp.max(xp.abs(loadings), axis=1) >= LARGEST_LOADING
        active = positions((gain > tolerance) & ~(is_stuck | has_no_residual))
        if not active.size:
            break
        part = profile.subset(active)
        state = take_each(_State(loadings, damping, local), active)
        for _step in range(_STEPS_PER_READ):
            state = _newton_step(part, state)
        loadings = put(loadings, active, state.loadings)
        damping = put(damping, active, state.damping)
        local = Local._make(put(old, active, new) for old, new in zip(local, state.local, strict=True))
    converged = gain <= xp.maximum(_rounding(profile, local), max(1e-6, tolerance))
    return loadings, local, converged


def _rounding(profile: Profile, local: Local) -> Array:
    """The deviance's rounding error, which grows as the random effects dwarf the residual."""
    ratio = profile.rss / local.squares
    return 8 * space_of(ratio).eps * profile.df * (1 + ratio * namespace(ratio).minimum(ratio / 100 + 1, 1e4))


def _newton_step(profile: Profile, state: _State) -> _State:
    """A gene that the step would make worse stays where it is, and tries a shorter one next."""
    loadings, damping, local = state
    space = space_of(loadings)
    xp = space.xp
    step = _descent(local.gradient, local.hessian)
    reach = 0.5 + xp.max(xp.abs(loadings), axis=1, keepdims=True)
    longest = xp.max(xp.abs(step) + space.tiny, axis=1, keepdims=True)
    trial = loadings + step * damping * xp.minimum(reach / longest, 1.0)
    found = profile.at(trial)
    better = found.deviance <= local.deviance + _rounding(profile, local)
    return _State(
        where_rows(better, trial, loadings),
        where_rows(better, xp.minimum(2 * damping, 1.0), damping / 4),
        Local._make(where_rows(better, new, old) for new, old in zip(found, local, strict=True)),
    )
