"""Empirical-Bayes moderation of the genes' variances: plain (Smyth 2004), or robust (Phipson et al. 2016).

The true variances are taken to follow a scaled inverse chi-squared distribution, the prior, so that the observed ones
follow a scaled F distribution. These work on one number per gene, on the host.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.linear.variances import Variances
from gpuexpr.stats.lowess import lowess

#: The robust fit pulls in the variances that lie beyond these quantiles.
_WINSOR = np.array([0.05, 0.9])
_ROBUST_SPAN = 0.4
#: Degrees of freedom that stand for infinity where a formula needs a number.
_ENDLESS = 1e7


class Prior(NamedTuple):
    df: float
    #: (genes) all alike unless there is a trend.
    variance: Host


def moderate(variance: Host, df: Host, levels: Host | None, *, robust: bool = False) -> Variances:
    """Shrink each variance towards a prior fitted to all, or to a trend on `levels`.

    If `robust`, extreme variances do not sway the prior, and those too large to come from it are shrunk less.
    """
    if np.count_nonzero(df > 0) < 2:
        raise InputError("Moderation needs at least two genes with residual degrees of freedom; use moderated=False.")
    prior = fit_prior(variance, df, levels)
    prior_dfs = np.full(len(df), prior.df)
    if robust and np.count_nonzero(df > 0) > 2:
        prior, prior_dfs = _fit_robustly(variance, df, levels, prior)
    own_share = df / (df + prior_dfs)
    posterior = own_share * np.nan_to_num(variance) + (1 - own_share) * prior.variance
    reported = float(prior.variance[0]) if levels is None else prior.variance
    return Variances(posterior, np.minimum(df + prior_dfs, df.sum()), prior.df, reported)


def log_bias(df: Host | float) -> Host:
    """The mean log of a variance estimate with these degrees of freedom, less the log of the true variance."""
    from scipy.special import digamma

    return digamma(df / 2) - np.log(df / 2)


def log_spread(df: Host) -> Host:
    """The variance of the log of such an estimate."""
    from scipy.special import polygamma

    distinct, back = np.unique(df, return_inverse=True)
    return polygamma(1, distinct / 2)[back]


def df_with_log_spread(spread: float) -> float:
    """The inverse of `log_spread`, by Newton's method on its reciprocal, which is nearly straight (Smyth 2004)."""
    from scipy.special import polygamma

    half = 0.5 + 1 / spread
    for _ in range(100):
        trigamma = polygamma(1, half)
        step = trigamma * (1 - trigamma / spread) / polygamma(2, half)
        half += step
        if abs(step) < 1e-13 * half:
            break
    return float(2 * half)


def fit_prior(variance: Host, df: Host, levels: Host | None) -> Prior:
    """Match the mean and variance of the log-variances to those of a scaled F distribution."""
    used = df > 0
    floored = _floored(variance[used], 1e-5)
    logs = np.log(floored) - log_bias(df[used])
    basis = np.ones((len(df), 1)) if levels is None else _natural_spline(levels, used)
    weights, _, rank, _ = np.linalg.lstsq(basis[used], logs, rcond=1e-10)
    centre = basis @ weights
    spread = np.sum((logs - centre[used]) ** 2) / max(len(logs) - rank, 1)
    excess = spread - log_spread(df[used]).mean()
    if excess > 0:
        prior_df = df_with_log_spread(excess)
        return Prior(prior_df, np.exp(centre + log_bias(prior_df)))
    return Prior(np.inf, np.full(len(df), floored.mean()) if levels is None else np.exp(centre))


def _floored(variance: Host, share: float) -> Host:
    """An exact zero has no log, and would otherwise decide the prior."""
    return np.maximum(variance, share * (np.median(variance) or 1.0))


def _natural_spline(x: Host, used: Host) -> Host:
    """Up to four functions, cubic between knots at the quantiles and linear beyond them."""
    from scipy.interpolate import CubicSpline

    # As in limma, the spline gains a function at 3, at 6 and at 30 genes.
    affordable = 1 + sum(used.sum() >= size for size in (3, 6, 30))
    count = min(affordable, len(np.unique(x[used])))
    knots = np.unique(np.quantile(x[used], np.linspace(0, 1, count)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _fit_robustly(variance: Host, df: Host, levels: Host | None, plain: Prior) -> tuple[Prior, Host]:
    """The prior of the bulk of the genes, and each gene's own prior degrees of freedom."""
    used, common_df = df > 0, float(df.max())
    floored = _floored(variance[used], 1e-12)
    logs = np.log(plain.variance[used] * _at_common_df(floored / plain.variance[used], df[used], plain.df))
    trend: Host = np.zeros(len(df))
    if levels is not None:
        trend = np.interp(levels, *lowess(levels[used], logs, span=_ROBUST_SPAN))
    deviations = logs - trend[used]
    winsorized = np.clip(deviations, *np.quantile(deviations, _WINSOR))
    prior_df = _df_with_winsorized_spread(winsorized.var(ddof=1), common_df, plain.df)
    shift = winsorized.mean() - _winsorized_moments(common_df, prior_df)[0]
    prior_dfs = np.full(len(df), prior_df)
    prior_dfs[used] = _prior_df_by_gene(np.exp(deviations - shift), common_df, prior_df)
    return Prior(prior_df, np.exp(trend + shift)), prior_dfs


def _at_common_df(ratios: Host, df: Host, prior_df: float) -> Host:
    """The ratios to the prior that would be as extreme if every gene had the largest degrees of freedom."""
    from scipy.special import fdtr, fdtri

    fewer = df < df.max()
    prior_df = min(prior_df, _ENDLESS)
    below = fdtr(df[fewer], prior_df, ratios[fewer])
    above = fdtr(prior_df, df[fewer], 1 / ratios[fewer])
    # Each is found from its nearer tail, which keeps its digits.
    low = below < above
    matched: Host = np.empty(len(low))
    matched[low] = fdtri(df.max(), prior_df, np.maximum(below[low], 1e-100))
    matched[~low] = 1 / fdtri(prior_df, df.max(), np.maximum(above[~low], 1e-100))
    ratios = ratios.copy()
    ratios[fewer] = matched
    return ratios


@cache
def _quadrature() -> tuple[Host, Host]:
    return np.polynomial.legendre.leggauss(48)


def _winsorized_moments(df: float, prior_df: float) -> tuple[float, float]:
    """The mean and variance of the log of an F variable that is pulled in to its `_WINSOR` quantiles."""
    from scipy.special import fdtri

    prior_df = min(prior_df, _ENDLESS)
    nodes, weights = _quadrature()
    ends = np.log(fdtri(df, prior_df, _WINSOR))
    logs = ends.mean() + nodes * (ends[1] - ends[0]) / 2
    log_density = df / 2 * logs - (df + prior_df) / 2 * np.log1p(np.exp(logs) * df / prior_df)
    inside = weights * np.exp(log_density - log_density.max())
    masses = np.append(inside / inside.sum() * (_WINSOR[1] - _WINSOR[0]), [_WINSOR[0], 1 - _WINSOR[1]])
    values = np.append(logs, ends)
    mean = masses @ values
    return float(mean), float(masses @ (values - mean) ** 2)


def _df_with_winsorized_spread(spread: float, df: float, least: float) -> float:
    """Outliers can only have lowered the plain estimate, so that is the `least` that this one may be."""
    from scipy.optimize import brentq

    def excess(log_df: float) -> float:
        return _winsorized_moments(df, np.exp(log_df))[1] - spread

    if least >= _ENDLESS or excess(np.log(_ENDLESS)) >= 0:
        return np.inf
    if excess(np.log(least)) <= 0:
        return least
    return float(np.exp(brentq(excess, np.log(least), np.log(_ENDLESS), xtol=1e-9)))


def _prior_df_by_gene(ratios: Host, df: float, prior_df: float) -> Host:
    """Between the bulk's and an outlier's, by the chance that the gene's ratio to the prior is no outlier."""
    from scipy.special import fdtrc

    order = np.argsort(-ratios)
    expected_tails = (np.arange(len(ratios)) + 0.5) / len(ratios)
    typical = np.minimum(fdtrc(df, min(prior_df, _ENDLESS), ratios[order]) / expected_tails, 1)
    if np.isinf(prior_df):
        # All genes together are worth no more than their summed degrees of freedom.
        ranked = np.where(typical < 1, typical * df * len(ratios), np.inf)
    else:
        ranked = typical * prior_df + (1 - typical) * _outlier_df(ratios.max(), df, prior_df)
        # The very largest ratios are too few to be judged one by one, and share the lowest running mean.
        running = np.cumsum(ranked) / np.arange(1, len(ranked) + 1)
        ranked[: running.argmin() + 1] = running.min()
    by_gene = np.empty(len(ratios))
    by_gene[order] = np.maximum.accumulate(ranked)
    return by_gene


def _outlier_df(largest: float, df: float, prior_df: float) -> float:
    """The prior degrees of freedom under which the largest ratio would be a median one."""
    from scipy.special import fdtrc

    outlier_df = prior_df
    # The log of a far tail is nearly proportional to these degrees of freedom, so two rescalings come close.
    for _ in range(2):
        tail = max(fdtrc(df, outlier_df, largest), 1e-300)
        outlier_df *= np.log(0.5) / np.log(min(tail, 0.5))
    return outlier_df
