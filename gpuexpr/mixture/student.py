"""Student components: Gaussians whose precision varies from row to row, so that a far row pulls less.

Means and scales follow Peel and McLachlan (2000). Their EM step for the degrees of freedom crawls when tails are
light, so those take a Newton step on the component's own likelihood instead, which has the same fixed point.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host

#: From Cauchy's tails to ones that no data can tell from a Gaussian's.
FEWEST_DF, MOST_DF = 1.0, 200.0
FIRST_DF = 20.0
_LARGEST_FACTOR = 2.0


class Tails(NamedTuple):
    """`df` is (starts, K). The others are (starts, K, d + 1): what depends only on how many values a row has."""

    df: Array
    #: The log of the density's peak over a Gaussian's.
    peaks: Array
    #: Of the first two derivatives of the log-density in `df`.
    slopes: Array
    curvatures: Array
    #: Under a regularizer, a (starts, K) factor and a term for the squares; see `Regularizer.blur`.
    blur: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, placed: Array, d: int, blur: tuple[Array, Array] | None) -> "Tails":
        from scipy.special import digamma, gammaln, zeta

        df, floats = to_host(placed)[..., None], space_of(placed).floats
        half, counts = df / 2, np.arange(d + 1)
        both = half + counts / 2
        peaks = gammaln(both) - gammaln(half) - counts / 2 * np.log(half)
        slopes = (digamma(both) - digamma(half) + 1) / 2
        curvatures = (zeta(2, both) - zeta(2, half)) / 4 + 1 / (2 * df)
        return cls(placed, floats(peaks), floats(slopes), floats(curvatures), blur)


def _for_rows(table: Array, observed: Array | None) -> Array:
    return table[..., -1:] if observed is None else namespace(table).take(table, observed, axis=-1)


def _widened_df(tails: Tails, observed: Array | None) -> Array:
    count = tails.peaks.shape[-1] - 1 if observed is None else space_of(tails.df).floats(observed)
    return tails.df[..., None] + count


def log_kernels(squares: Array, tails: Tails, observed: Array | None) -> Array:
    """What stands for a Gaussian's ``-squares / 2``. `observed` counts each row's values, unless all are there."""
    logs = namespace(squares).log1p(space_of(tails.df).floats(squares) / tails.df[..., None])
    return space_of(squares).floats(_for_rows(tails.peaks, observed) - _widened_df(tails, observed) / 2 * logs)


def weigh(shares: Array, squares: Array, tails: Tails, observed: Array | None) -> tuple[Array, Array, Array]:
    """The (starts, K, rows) weights for means and scales, and the first two derivatives of the likelihood in `df`."""
    space, wide = space_of(shares), space_of(tails.df)
    shares, squares = wide.floats(shares), wide.floats(squares)
    if tails.blur is not None:
        squares = tails.blur[0][..., None] * (squares + tails.blur[1][..., None])
    ratios = squares / tails.df[..., None]
    widened = _widened_df(tails, observed)
    precisions = widened / tails.df[..., None] / (1 + ratios)
    slopes = _for_rows(tails.slopes, observed) - (wide.xp.log1p(ratios) + precisions) / 2
    curvatures = _for_rows(tails.curvatures, observed) - precisions * (2 - precisions) / (2 * widened)
    return space.floats(shares * precisions), row_dots(shares, slopes), row_dots(shares, curvatures)


def next_log_df(tails: Tails, slope: Array, curvature: Array) -> Array:
    """From mean derivatives per row. The step is in 1 / df, in which the likelihood is nearly quadratic."""
    xp, df, d = namespace(slope), tails.df, tails.peaks.shape[-1] - 1
    expected = 1 / (2 * df) - tails.curvatures[..., -1] - d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2))
    information = xp.maximum(-curvature - 2 * slope / df, expected)
    factor = xp.minimum(xp.maximum(1 - slope / (df * information), 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
    return xp.log(bounded(df / factor))


def bounded(df: Array) -> Array:
    xp = namespace(df)
    return xp.minimum(xp.maximum(df, FEWEST_DF), MOST_DF)


def draw_scales(df: Host, rng: np.random.Generator) -> Host:
    """Factors that turn Gaussian gaps into Student ones, for each row's `df`."""
    return np.sqrt(df / rng.chisquare(df))
