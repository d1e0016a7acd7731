"""Mixtures row by row with SciPy's densities, and their likelihood maximised with no EM at all."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t

from tests.support import host


def log_terms(x, proportions, means, covariances, df=None):
    """(n, K) logs of proportion times the marginal density of what each row has."""
    terms = np.tile(np.log(proportions), (len(x), 1))
    patterns, pattern_of = np.unique(~np.isnan(x), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        rows = pattern_of.ravel() == number
        for k in range(len(means) * seen.any()):
            mean, scale = means[k][seen], covariances[k][np.ix_(seen, seen)]
            density = multivariate_normal(mean, scale) if df is None else multivariate_t(mean, scale, df[k])
            terms[rows, k] += density.logpdf(x[rows][:, seen])
    return terms


def fitted_parameters(fit):
    return [
        None if part is None else host(part).astype(float)
        for part in (fit.proportions, fit.means, fit.covariances, fit.df)
    ]


def evaluated(x, fit, sides=None):
    """Log-densities and posteriors. `sides` are those of the noise's box."""
    terms = log_terms(x, *fitted_parameters(fit))
    if fit.noise_proportion:
        terms = np.column_stack([terms, np.log(fit.noise_proportion) - ~np.isnan(x) @ np.log(sides)])
    return logsumexp(terms, axis=1), softmax(terms, axis=1)


def maximised(x, proportions, means, covariances, df, model):
    """The log-likelihood and the parameters that BFGS reaches from these, for VVV, VVI or EEE."""
    k, d = means.shape
    free = np.eye(d, dtype=bool) if model == "VVI" else np.tri(d, dtype=bool)
    roots = np.linalg.cholesky(covariances[: 1 if model == "EEE" else k])

    def unpacked(vector):
        odds, centres, cells, log_df = np.split(vector, np.cumsum([k, k * d, len(roots) * free.sum()]))
        factors = np.zeros_like(roots)
        factors[:, free] = cells.reshape(len(roots), -1)
        scales = np.broadcast_to(factors @ factors.mT, (k, d, d))
        return softmax(odds), centres.reshape(k, d), scales, None if df is None else np.exp(log_df)

    start = np.concatenate(
        [np.log(proportions), means.ravel(), roots[:, free].ravel(), [] if df is None else np.log(df)]
    )
    found = minimize(lambda vector: -logsumexp(log_terms(x, *unpacked(vector)), axis=1).mean(), start, tol=1e-7)
    return -found.fun * len(x), unpacked(found.x)
