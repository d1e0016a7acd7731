"""The components' distributions on a block of rows: Gaussian or Student, beside uniform noise, with missing values.

A component gives a row's log-density from its Mahalanobis distance, and the row's weight in the sufficient statistics.
None of this depends on the covariance family, so every combination of them runs through these few steps.
"""

import math
from typing import NamedTuple, TypedDict

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.blocks import add_up
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels import small
from gpuexpr.backend.kernels.softmax import by_start, normalised, weighted_totals
from gpuexpr.backend.kernels.whitened import Densities, block_cost, squared_lengths, sums_about, weighted_products
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, namespace, space_of, to_host
from gpuexpr.mixture import missing, student
from gpuexpr.mixture.parameters import Moments, Parameters, moments_from

DISTRIBUTIONS = ("gaussian", "t")
#: A block of more would leave the cache, unless the model is tiny.
_MOST_ROWS = 4096
#: Working values per block of incomplete rows, enough to outweigh the finding of their patterns.
_INCOMPLETE_BLOCK = 2**19


class Components(NamedTuple):
    """Parameters as a pass needs them."""

    forms: Densities
    tails: student.Tails | None = None
    #: (starts) the log of the noise's share, and (d) the logs of the sides of the box in which it is uniform.
    log_noise: Array | None = None
    log_sides: Array | None = None

    def placed(self, space: Space) -> "Components":
        """Tails stay in float64, since the slope of their likelihood is a small difference."""
        narrow = map_arrays(space.floats, self._replace(tails=None))
        return narrow._replace(tails=map_arrays(space.wide.floats, self.tails))


class Pass(NamedTuple):
    """How a pass goes."""

    #: Whether some values may be missing.
    incomplete: bool = False
    #: Shares below this are taken as 0, and their rows skipped.
    negligible: float = 0.0
    #: Whether the shortlist of each row's components is written, rather than read.
    renews: bool = False


def densities(parameters: Parameters) -> tuple[Densities, Array]:
    """The Gaussian forms, with a whitening in the covariances' layout, and which of those are invertible."""
    xp, d = namespace(parameters.means), parameters.means.shape[-1]
    if parameters.covariances.ndim == 3:
        valid = xp.all((parameters.covariances > 0) & xp.isfinite(parameters.covariances), axis=-1)
        variances = xp.where(valid[..., None], parameters.covariances, 1.0)
        whitening, log_determinants = 1 / xp.sqrt(variances), xp.sum(xp.log(variances), axis=-1)
    else:
        whitening, log_determinants, valid = small.whitener(parameters.covariances)
    peaks = xp.log(parameters.proportions) - (log_determinants + d * math.log(2 * math.pi)) / 2
    peaks = peaks if parameters.noise is None else peaks + xp.log1p(-parameters.noise)[:, None]
    return Densities(peaks, parameters.means, whitening), valid


def components(
    parameters: Parameters,
    log_sides: Host | None,
    forms: Densities | None = None,
    blur: tuple[Array, Array] | None = None,
) -> Components:
    """`forms` are the parameters' `densities`, if those are at hand."""
    space, d = space_of(parameters.means), parameters.means.shape[-1]
    forms = forms or densities(parameters)[0]
    tails = None if parameters.df is None else student.Tails.of(parameters.df, d, blur)
    if parameters.noise is None:
        return Components(forms, tails)
    return Components(forms, tails, space.xp.log(parameters.noise), space.floats(log_sides))


class _Sizing(TypedDict):
    cost: int
    least: int


def block_sizing(model: Components) -> _Sizing:
    """`cost` and `least` for a pass. Each block adds up sums for every component, so it must not be short."""
    (_, k, d), (cost, values) = model.forms.means.shape, block_cost(model.forms)
    return {"cost": cost, "least": int(np.clip(values // cost, 64, _MOST_ROWS if k * d > 32 else 4 * _MOST_ROWS))}


class _Terms(NamedTuple):
    #: (starts, K, rows) logs of proportion times density. Noise is a further, last component.
    logs: Array
    squares: Array
    #: (rows) how many values each has, and the rest; None if all are there.
    observed: Array | None
    completed: missing.Completed | None


def _terms(block: Array, model: Components, near: Array | None, how: Pass) -> _Terms:
    space = space_of(block)
    xp, peaks = space.xp, model.forms.peaks[..., None]
    if how.incomplete:
        completed, present = missing.completed(block, model.forms), ~xp.isnan(block)
        squares, observed, peaks = completed.squares, xp.count_nonzero(present, axis=1), peaks + completed.peaks
    else:
        squares, observed, completed = squared_lengths(block, model.forms, near), None, None
    logs = squares * -0.5 if model.tails is None else student.log_kernels(squares, model.tails, observed)
    logs += peaks
    if model.log_noise is not None:
        log_volumes = space.floats(present) @ model.log_sides if how.incomplete else xp.sum(model.log_sides)
        noise = xp.broadcast_to(model.log_noise[:, None, None] - log_volumes, (logs.shape[0], 1, logs.shape[2]))
        logs = xp.concat([logs, noise], axis=1)
    return _Terms(logs, squares, observed, completed)


def posteriors(block: Array, model: Components, how: Pass) -> tuple[Array, Array]:
    """For a single start: the (rows, K) posteriors, with noise as a further column, and the (rows) log-densities."""
    if not how.incomplete:
        return _posteriors(block, model, how)
    space = space_of(block)
    most_missing = int(space.xp.max(space.xp.count_nonzero(space.xp.isnan(block), axis=1)))
    wide = Rows(space.wide.floats(block))
    cost = missing.cost(model.forms, most_missing, space)
    found = wide.stack(_posteriors, model.placed(space.wide), how._replace(incomplete=most_missing > 0), cost=cost)
    return space.floats(found[0]), space.floats(found[1])


def _posteriors(block: Array, model: Components, how: Pass) -> tuple[Array, Array]:
    shares, logs = normalised(_terms(block, model, None, how).logs, 0.0)
    return shares[0, ...].T, logs[0, :]


def sufficient_sums(
    block: Array, weights: Array | None, shortlist: Array | None, model: Components, how: Pass
) -> tuple[Array, ...]:
    """What `moments_of_sums` reads. `weights` is (rows) or (rows, starts), and `shortlist` (rows, starts, K)."""
    if not how.incomplete:
        return _sums(block, weights, shortlist, model, how)
    # Rows go in bands, so that none pays for many more missing values than it has.
    space, parts = space_of(block), []
    lacking = to_host(space.xp.count_nonzero(space.xp.isnan(block), axis=1))
    bands = np.searchsorted(2 ** np.arange(0, 32, 1.5 if model.forms.whitening.ndim == 4 else 31), lacking, "right")
    for band in np.unique(bands):
        index = np.flatnonzero(bands == band)
        rows, own = take_rows(block, index), None if weights is None else take_rows(weights, index)
        if band == 0:
            parts.append(_sums(rows, own, None, model, how._replace(incomplete=False)))
            continue
        cost = missing.cost(model.forms, int(lacking[index].max()), space)
        least = max(_INCOMPLETE_BLOCK // cost, 16)
        rows, own = map_arrays(space.wide.floats, (rows, own))
        parts.append(Rows(rows).sum(_sums, model.placed(space.wide), how, beside=(own, None), cost=cost, least=least))
    return tuple(add_up(parts))


def _sums(
    block: Array, weights: Array | None, shortlist: Array | None, model: Components, how: Pass
) -> tuple[Array, ...]:
    xp, k = namespace(block), model.forms.means.shape[1]
    near = None if shortlist is None else xp.permute_dims(shortlist, (1, 2, 0))
    terms = _terms(block, model, None if how.renews else near, how)
    shares, logs = normalised(terms.logs, how.negligible)
    if near is not None and how.renews:
        near[...] = shares[:, :k, :] > 0
    if weights is not None:
        shares *= by_start(weights)[:, None, :]
    log_likelihood = xp.sum(logs, axis=1) if weights is None else weighted_totals(logs, weights)
    counts, shares = xp.sum(shares, axis=-1), shares[:, :k, :]
    pulls, *of_tails = (
        (shares,) if model.tails is None else student.weigh(shares, terms.squares, model.tails, terms.observed)
    )
    is_diagonal = model.forms.whitening.ndim == 3
    if terms.completed is None:
        pull, first, second = weighted_products(block, model.forms.means, pulls, is_diagonal)
    else:
        pull, first, second = sums_about(terms.completed.gaps.mT, pulls, is_diagonal)
        second += terms.completed.unknown_sums(shares)
    return log_likelihood, counts, pull, first, second, *of_tails


def moments_of_sums(sums: list[Array], origins: Array, model: Components) -> tuple[Moments, Array]:
    """The moments and the log-likelihood, from `sufficient_sums` about the `origins`."""
    log_likelihood, counts, pull, first, second, *of_tails = sums
    k = origins.shape[1]
    # Without tails the two totals are one, and taking the same sum twice keeps a float32 pass consistent.
    moments = moments_from(counts[:, :k] if of_tails else pull, first, second, origins, pull)
    if model.tails is not None:
        moments = moments._replace(
            log_df=student.next_log_df(model.tails, *(part / counts[:, :k] for part in of_tails))
        )
    return with_noise(moments, counts), log_likelihood


#: Noise that no row needs sinks to this share and no lower, so that its log stays finite.
LEAST_NOISE = 1e-12


def with_noise(moments: Moments, counts: Array) -> Moments:
    """The moments with the noise's share, if the (starts, K + 1) counts have one."""
    if counts.shape[1] == moments.shares.shape[1]:
        return moments
    xp = namespace(counts)
    return moments._replace(log_noise=xp.log(xp.maximum(counts[:, -1] / xp.sum(counts, axis=1), LEAST_NOISE)))


def precision_diagonals(whitening: Array) -> Array:
    squares = whitening * whitening
    return squares if whitening.ndim == 3 else namespace(squares).sum(squares, axis=-2)


def conditional_variances(whitening: Array) -> Array:
    """Each variable's variance, given those before it."""
    pivots = whitening if whitening.ndim == 3 else linalg.diagonal(whitening)
    return 1 / (pivots * pivots)
