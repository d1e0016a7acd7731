"""What a moderated mixed fit knows of each gene's variances, and the t distribution that follows for a contrast.

At each point of the grid the error of a contrast is a scaled t variable, so over the posterior it is a mixture of
them. The tables give the one t distribution whose tail matches the mixture's both near p = 0.05, for the confidence
limits, and at the gene's own statistic, for the p-value.
"""

import math
from typing import NamedTuple

from gpuexpr.backend.linalg import matvec
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, namespace, space_of

#: A tail probability is an integral of ``E exp(-x^2 / 2V)`` over x, for a variance V (Craig 1991), so it is that
#: function which is matched. It has this value near p = 0.05.
_AT_LIMITS = 0.1
#: Where that value lies depends on the t distribution, so the match is made again with the distribution that it gave.
_ROUNDS = 2
#: The log of the t distribution's rate is sought within this bracket, either side of 0.
_BISECTIONS, _LOG_BRACKET = 36, 24.0


class Posterior(NamedTuple):
    """Per gene: generalised least squares at the posterior's centre, and N weighted points around it."""

    coordinates: Array
    covariance: Array
    #: (genes, K, r, r) derivatives of `covariance` by the ratios of the random variances to the residual `variance`.
    slopes: Array
    variance: Array
    #: The degrees of freedom of the residual variance at any one point.
    df: Array
    #: (genes, N) probabilities and residual variances over `variance`; (genes, K, N) ratios less the centre's.
    shares: Array
    scales: Array
    offsets: Array


def contrast_variances(covariance: Array, slopes: Array, rows: Array) -> tuple[Array, Array]:
    """(genes, m) variances of (genes or 1, m, r) contrasts, and the (genes, m, K) derivatives of their logs."""
    variance = row_dots(rows @ covariance, rows)
    each_rows = rows[:, None, ...]
    return variance, row_dots(each_rows @ slopes, each_rows).mT / variance[..., None]


def matched_t(
    posterior: Posterior, rows: Array, *, threshold: float = 0.0, used: Array | None = None
) -> tuple[Array, Array]:
    """The squared standard error of each of (genes or 1, m, r) contrasts, and its degrees of freedom.

    Each is to be tested against a `threshold`; or those in the (genes or 1, m) mask `used` together, by an F test.
    """
    xp = namespace(rows)
    central, slopes = contrast_variances(posterior.covariance, posterior.slopes, rows)
    distances = xp.maximum(xp.abs(matvec(rows, posterior.coordinates)) - threshold, 0.0)
    observed = _deciding_square(distances**2 / central, used)
    # The estimate weighs the samples one way at all points, so its variance is exactly linear in the ratios.
    relative = xp.maximum(1 + slopes @ posterior.offsets, 1e-12) * posterior.scales[:, None, :]
    half_df = posterior.df[:, None] / 2
    log_shares = xp.log(posterior.shares)[:, None, :]
    rates = 1 / (2 * half_df[..., None] * relative)

    def log_transform(squares: Array) -> Array:
        """The log of the mixture's ``E exp(-x^2 / 2V)``, at (genes, m) squares in units of `central`."""
        logs = log_shares - half_df[..., None] * xp.log1p(squares[..., None] * rates)
        peaks = xp.max(logs, axis=-1, keepdims=True)
        return peaks[..., 0] + xp.log(xp.sum(xp.exp(logs - peaks), axis=-1))

    variance = xp.ones_like(central)
    df = 2 * half_df * variance
    for _ in range(_ROUNDS):
        near = df * variance * xp.expm1(-2 * math.log(_AT_LIMITS) / df)
        # Two points that nearly coincide would not determine the distribution.
        far = xp.maximum(observed, 1.5 * near)
        variance, df = _t_through(near, log_transform(near), far, log_transform(far))
    return variance * central, df


def _deciding_square(squares: Array, used: Array | None) -> Array:
    """Where the function above says most about the tail of a sum of q squares. For q = 2 it is that tail exactly."""
    space = space_of(squares)
    xp, count = space.xp, 1.0
    if used is not None:
        squares = xp.sum(xp.where(used, squares, 0.0), axis=1, keepdims=True)
        count = xp.sum(space.floats(used), axis=1, keepdims=True)
    return squares * (2 / count) ** 0.7


def _t_through(near: Array, log_near: Array, far: Array, log_far: Array) -> tuple[Array, Array]:
    """The variance and df with which ``-df / 2 log(1 + x^2 / (df variance))`` takes two values at two squares."""
    xp = namespace(near)
    stretch, ratio = far / near, log_far / log_near
    log_rate, step = xp.zeros_like(near), _LOG_BRACKET / 2
    for _ in range(_BISECTIONS):
        rate = xp.exp(log_rate)
        too_light = xp.log1p(stretch * rate) > ratio * xp.log1p(rate)
        log_rate = xp.where(too_light, log_rate + step, log_rate - step)
        step /= 2
    rate = xp.exp(log_rate)
    df = -2 * log_near / xp.log1p(rate)
    return near / (rate * df), df
