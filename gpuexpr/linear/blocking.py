"""A factor with many levels, such as the donor, whose columns share no sample.

Their products with each other are diagonal under any weights, so they are absorbed rather than inverted. A basis
shows that it has such columns by putting them first.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, Host, namespace

#: On 20,000 weighted genes of paired samples, absorbing 8 levels halves the time, and fewer save about 0.03 s.
FEWEST_LEVELS = 8


class Levels(NamedTuple):
    """A (samples, size) matrix with at most one entry in each row: its column, and its value."""

    codes: Array
    values: Array
    size: int

    def sums(self, x: Array) -> Array:
        """``x @ matrix``, of (..., samples) values."""
        xp = namespace(x)
        by_sample = xp.reshape(x * self.values, (-1, x.shape[-1])).T
        summed = group_sums(self.codes[:, None], self.size, by_sample)[0, ...]
        return xp.reshape(summed.T, (*x.shape[:-1], self.size))

    def spread(self, x: Array) -> Array:
        """``x @ matrix.T``, of (..., size) values."""
        return namespace(x).take(x, self.codes, axis=x.ndim - 1) * self.values


def levels_of(columns: Host) -> Levels:
    """Of columns that share no sample."""
    return Levels(np.argmax(columns != 0, axis=1), columns.sum(axis=1), columns.shape[1])


def leading_levels(basis: Host) -> Levels | None:
    """The first columns of a basis, if many of them share no sample. One column is always left over."""
    overlapping = (np.cumsum(basis != 0, axis=1) > 1).any(axis=0)
    size = min(int(np.count_nonzero(~overlapping)), basis.shape[1] - 1)
    return levels_of(basis[:, :size]) if size >= FEWEST_LEVELS else None


def with_levels_first(span: Host, factors: Iterable[Host]) -> Host:
    """Orthonormal columns with the same span, of which the first are the levels of the largest factor within it.

    Each factor is (samples, levels) columns that share no sample.
    """
    for members in sorted(factors, key=lambda columns: -columns.shape[1]):
        lengths = np.linalg.norm(members, axis=0)
        levels = members[:, lengths > 0] / lengths[lengths > 0]
        if not FEWEST_LEVELS <= levels.shape[1] <= span.shape[1]:
            continue
        inside = span.T @ levels
        if np.abs(span @ inside - levels).max() < 1e-12:
            others = np.linalg.qr(inside, mode="complete")[0][:, levels.shape[1] :]
            return np.hstack([levels, span @ others])
    return span
