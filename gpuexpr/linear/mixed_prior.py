"""The law, across genes, of a mixed model's variances. It is fitted on the host, to a bounded number of genes.

The ratios of the random variances to the residual one have any distribution on a grid. Given them, the residual
variance has limma's inverse chi-squared law, whose scale may follow the ratios. If all genes share their ratios, this
is limma's model of a consensus correlation; if they do not, the fitted distribution is as wide as they are.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.linear.moderation import df_with_log_spread, log_bias, log_spread

#: So many imaginary genes are spread over the grid, so that no ratio is ruled out for not having been seen.
_IMAGINARY_GENES = 4.0
_MOST_ROUNDS, _STEPS_PER_ROUND = 40, 12
#: Rounds stop when one gains less log-likelihood than this, over all genes.
_ENOUGH = 0.05


class Surface(NamedTuple):
    """Each gene's REML likelihood at the M points of a grid."""

    #: (genes, M) log-determinants, and residual sums of squares relative to the gene's trend.
    log_volume: Array
    squares: Array
    #: (genes) residual degrees of freedom.
    df: Array


class MixedPrior(NamedTuple):
    #: (M) the log of each point's probability, and the prior residual variance there.
    log_shares: Array
    variance: Array
    df: float


def point_likelihoods(surface: Surface, variance: Array, prior_df: float) -> Array:
    """(genes, M) log-likelihoods with the residual variance integrated out, less a constant per gene."""
    xp, df = namespace(variance), surface.df[:, None]
    misfit = (prior_df + df) * xp.log1p(surface.squares / (prior_df * variance))
    return -(misfit + df * xp.log(variance) + surface.log_volume) / 2


def fit_mixed_prior(surface: Surface, places: Host) -> MixedPrior:
    """EM for the points' probabilities, in turn with limma's moment equations for the residual variance's law."""
    from scipy.special import betaln

    imaginary = np.exp(-0.3 * places.sum(axis=1))
    imaginary *= _IMAGINARY_GENES / imaginary.sum()
    shares = imaginary / imaginary.sum()
    logs = np.log(surface.squares / surface.df[:, None]) - log_bias(surface.df)[:, None]
    moments = _Moments(logs, logs * logs, _features(places), log_spread(surface.df).mean())
    # At first a gene's ratios are judged by its own samples alone.
    likelihoods = _relative(-(surface.df[:, None] * logs + surface.log_volume) / 2)[0]
    reached = -np.inf
    for _ in range(_MOST_ROUNDS):
        for _step in range(_STEPS_PER_ROUND):
            counts = shares * (1 / (likelihoods @ shares) @ likelihoods) + imaginary
            shares = counts / counts.sum()
        variance, prior_df = _residual_law(moments, likelihoods, shares)
        likelihoods, peaks = _relative(point_likelihoods(surface, variance, prior_df))
        constants = -betaln(prior_df / 2, surface.df / 2) - surface.df / 2 * np.log(prior_df)
        before, reached = reached, np.sum(np.log(likelihoods @ shares) + peaks + constants)
        if abs(reached - before) < _ENOUGH:
            break
    return MixedPrior(np.log(shares), variance, prior_df)


def _relative(log_likelihoods: Host) -> tuple[Host, Host]:
    """Likelihoods over each gene's largest, and its log. The floor avoids subnormal numbers, which are slow."""
    peaks = log_likelihoods.max(axis=1)
    return np.exp(np.maximum(log_likelihoods - peaks[:, None], -200)), peaks


class _Moments(NamedTuple):
    #: (genes, M) unbiased logs of the residual variance, and their squares.
    logs: Host
    squared_logs: Host
    features: Host
    #: The variance of those logs that comes from sampling alone.
    noise: float


def _features(places: Host) -> Host:
    """A line and a bend per axis: enough for a residual, a random or a total variance that ignores the ratio."""
    return np.column_stack([np.ones(len(places)), places, 3 * np.exp(-places / 2)])


def _residual_law(moments: _Moments, likelihoods: Host, shares: Host) -> tuple[Host, float]:
    """Regress the log-variances on the points' features; the spread beyond sampling gives the degrees of freedom."""
    n_genes, features = len(likelihoods), moments.features
    per_gene = 1 / (likelihoods @ shares)
    counts = shares * (per_gene @ likelihoods)
    sums = shares * (per_gene @ (likelihoods * moments.logs))
    squares = shares @ (per_gene @ (likelihoods * moments.squared_logs))
    # Where all genes share their ratios the slopes are undetermined, and the ridge levels them.
    ridge = _IMAGINARY_GENES * np.diag(np.arange(features.shape[1]) > 0)
    centre = features @ np.linalg.solve(features.T @ (counts[:, None] * features) + ridge, features.T @ sums)
    spread = (squares - 2 * centre @ sums + counts @ centre**2) / (n_genes - features.shape[1])
    # The scale is itself known no better than the genes' mean is, which bounds the degrees of freedom.
    prior_df = df_with_log_spread(max(spread - moments.noise, 0) + spread * features.shape[1] / n_genes + 1e-6)
    return np.exp(centre + log_bias(prior_df)), prior_df
