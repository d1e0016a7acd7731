"""The distribution, across genes, of a mixed model's variances. It is fitted on the host, to a bounded number of genes.

The ratios of the random variances to the residual one have any distribution on a grid. Given them, the residual
variance has limma's inverse chi-squared prior, whose scale may follow the ratios. If all genes share their ratios, this
is limma's model of a consensus correlation; if they do not, the fitted distribution is as wide as they are.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.linear.moderation import df_with_log_spread, log_bias, log_spread

#: So many imaginary genes are spread over the grid, so that no ratio is ruled out for not having been seen.
_IMAGINARY_GENES = 4.0
#: They thin out at this rate along each axis, since small ratios are the commoner.
_IMAGINARY_DECAY = 0.3
_MOST_ROUNDS, _STEPS_PER_ROUND = 40, 12
#: Log-likelihoods are held within this of a gene's largest, to avoid subnormal numbers, which are slow.
LOWEST_LOG = -200.0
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
    df: Array


def point_likelihoods(surface: Surface, variance: Array, prior_df: Array | float) -> Array:
    """(genes, M) log-likelihoods with the residual variance integrated out, less a constant per gene."""
    xp, df = namespace(variance), surface.df[:, None]
    misfit = (prior_df + df) * xp.log1p(surface.squares / (prior_df * variance))
    return -(misfit + df * xp.log(variance) + surface.log_volume) / 2


def fit_mixed_prior(surface: Surface, places: Host) -> MixedPrior:
    """EM for the points' probabilities, in turn with limma's moment equations for the residual variance's prior."""
    from scipy.special import betaln

    imaginary = np.exp(-_IMAGINARY_DECAY * places.sum(axis=1))
    imaginary *= _IMAGINARY_GENES / imaginary.sum()
    shares = imaginary / imaginary.sum()
    logs = np.log(surface.squares / surface.df[:, None]) - log_bias(surface.df)[:, None]
    moments = _LogMoments(logs, logs * logs, _features(places), log_spread(surface.df).mean())
    # At first a gene's ratios are judged by its own samples alone.
    likelihoods = _relative(-(surface.df[:, None] * logs + surface.log_volume) / 2)[0]
    reached = -np.inf
    for _ in range(_MOST_ROUNDS):
        for _step in range(_STEPS_PER_ROUND):
            per_gene = 1 / (likelihoods @ shares)
            counts = shares * (per_gene @ likelihoods) + imaginary
            shares = counts / counts.sum()
        variance, prior_df = _residual_prior(moments, likelihoods, shares)
        likelihoods, peaks = _relative(point_likelihoods(surface, variance, prior_df))
        # What `point_likelihoods` leaves out changes with the prior's df, so it counts between rounds.
        constants = -betaln(prior_df / 2, surface.df / 2) - surface.df / 2 * np.log(prior_df)
        before = reached
        reached = np.sum(np.log(likelihoods @ shares) + peaks + constants)
        if abs(reached - before) < _ENOUGH:
            break
    return MixedPrior(np.log(shares), variance, prior_df)


def _relative(log_likelihoods: Host) -> tuple[Host, Host]:
    """Likelihoods over each gene's largest, and its log."""
    peaks = log_likelihoods.max(axis=1)
    return np.exp(np.maximum(log_likelihoods - peaks[:, None], LOWEST_LOG)), peaks


class _LogMoments(NamedTuple):
    #: (genes, M) unbiased logs of the residual variance, and their squares.
    logs: Host
    squared_logs: Host
    features: Host
    #: The variance of those logs that comes from sampling alone.
    noise: float


def _features(places: Host) -> Host:
    """A line and a bend per axis: enough for a residual, a random or a total variance that ignores the ratio."""
    return np.column_stack([np.ones(len(places)), places, 3 * np.exp(-places / 2)])


def _residual_prior(moments: _LogMoments, likelihoods: Host, shares: Host) -> tuple[Host, float]:
    """Regress the log-variances on the points' features; the spread beyond sampling gives the degrees of freedom."""
    features = moments.features
    n_genes, n_features = len(likelihoods), features.shape[1]
    # Each gene counts at each point by its posterior probability there.
    per_gene = 1 / (likelihoods @ shares)
    counts = shares * (per_gene @ likelihoods)
    sums = shares * (per_gene @ (likelihoods * moments.logs))
    squares = shares @ (per_gene @ (likelihoods * moments.squared_logs))
    # Where all genes share their ratios the slopes are undetermined, and the ridge levels them.
    ridge = _IMAGINARY_GENES * np.diag(np.arange(n_features) > 0)
    gram = features.T @ (counts[:, None] * features) + ridge
    centre = features @ np.linalg.solve(gram, features.T @ sums)
    spread = (squares - 2 * centre @ sums + counts @ centre**2) / (n_genes - n_features)
    beyond_sampling = max(spread - moments.noise, 0)
    # The scale is itself known no better than the genes' mean is, which bounds the degrees of freedom.
    scale_variance = spread * n_features / n_genes
    prior_df = df_with_log_spread(beyond_sampling + scale_variance + 1e-6)
    return np.exp(centre + log_bias(prior_df)), prior_df
