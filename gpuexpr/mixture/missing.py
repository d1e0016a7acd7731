"""Rows with missing values: each component's marginal on what is there, and its expectation of the rest.

This is the E-step of Ghahramani and Jordan (1994), for values that are missing at random. It works on precisions,
so that the system to solve is only as large as the number of values that a row lacks, and once for each pattern.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels import small
from gpuexpr.backend.kernels.whitened import Densities
from gpuexpr.backend.ops import group_sums, row_dots
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of, to_host

_LOG_TWO_PI = math.log(2 * math.pi)


class Completed(NamedTuple):
    """A block as each component sees it."""

    #: (starts, K, rows, d) gaps to the means, with their expectations where values are missing.
    gaps: Array
    #: (starts, K, rows) squared Mahalanobis distances on the values that are there.
    squares: Array
    #: (starts, K, rows) what to add to the log of the density's peak, for the marginal.
    peaks: Array
    #: What remains unknown: (starts, K, rows, m x m) covariances, or (starts, K, d) variances for a diagonal model.
    unknown: Array
    #: Where those belong: (rows x m x m) cells of a d x d matrix, or the (rows, d) indicators of missing values.
    places: Array

    def unknown_sums(self, shares: Array) -> Array:
        """What the missing values add to the sums of products, under (starts, K, rows) shares."""
        xp, (starts, k, _, d) = namespace(shares), self.gaps.shape
        if self.unknown.ndim == 3:
            return (shares @ self.places) * self.unknown
        weighted = xp.reshape(self.unknown * shares[..., None], (starts * k, -1))
        return xp.reshape(group_sums(self.places[:, None], d * d, weighted.T)[0, ...].T, (starts, k, d, d))


def cost(model: Densities, most_missing: int, space: Space) -> int:
    """Working values per row."""
    starts, k, d = model.means.shape
    cells = 0 if model.whitening.ndim == 3 else most_missing**2
    return starts * k * (3 * d + 4 * cells) + (0 if space.on_host else cells * d * d)


def completed(block: Array, model: Densities) -> Completed:
    space = space_of(block)
    xp, absent = space.xp, space.xp.isnan(block)
    present = space.floats(~absent)
    gaps = present * -model.means[:, :, None, :]
    gaps += zero_filled(block)
    if model.whitening.ndim == 4:
        return _regressed(gaps, to_host(absent), model.whitening)
    lacking, squares = 1 - present, linalg.matvec(gaps * gaps, model.whitening**2)
    peaks = (_LOG_TWO_PI / 2 - xp.log(model.whitening)) @ lacking.T
    return Completed(gaps, squares, peaks, model.whitening**-2, lacking)


def _regressed(gaps: Array, absent: Host, whitening: Array) -> Completed:
    """Each row's missing columns are listed in m slots. Spare slots get a block of the identity."""
    space, (n, d) = space_of(gaps), absent.shape
    xp = space.xp

    def pick(values: Array, index: Host) -> Array:
        """Cells of each component's flattened values, or of those that they share."""
        picked = xp.take(xp.reshape(values, (*values.shape[:2], -1)), space.index(index.ravel()), axis=2)
        return xp.reshape(picked, (*values.shape[:2], *index.shape))

    keys = np.ascontiguousarray(np.packbits(absent, axis=1))
    _, examples, pattern = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    counts = absent[examples].sum(axis=1)
    m = max(int(counts.max()), 1)
    columns = np.argsort(~absent[examples], axis=1, kind="stable")[:, :m]
    cells = columns[:, :, None] * d + columns[:, None, :]
    used = np.arange(m) < counts[:, None]
    both_used = space.adopt(used[:, :, None] & used[:, None, :])

    precisions = whitening.mT @ whitening
    roots, log_determinants, valid = small.whitener(xp.where(both_used, pick(precisions, cells), space.eye(m)))
    unknown = xp.take(xp.where(both_used, roots.mT @ roots, 0.0), space.index(pattern), axis=2)
    pulls = pick(gaps @ precisions, np.arange(n)[:, None] * d + columns[pattern])
    expected = -row_dots(unknown, pulls[..., None, :])
    slots = np.arange(n)[:, None] * m + np.maximum(np.cumsum(absent, axis=1) - 1, 0)
    fillings = pick(expected, slots)
    fillings *= space.floats(absent)
    gaps += fillings
    white = gaps @ whitening.mT
    peaks = xp.where(valid, (space.floats(counts * _LOG_TWO_PI) - log_determinants) / 2, xp.nan)
    unknown, places = xp.reshape(unknown, (*unknown.shape[:3], m * m)), space.index(cells[pattern].ravel())
    return Completed(gaps, row_dots(white, white), pick(peaks, pattern), unknown, places)


def zero_filled(block: Array) -> Array:
    """Centred rows, with the mean for what is missing."""
    xp = namespace(block)
    return xp.where(xp.isnan(block), 0.0, block)
