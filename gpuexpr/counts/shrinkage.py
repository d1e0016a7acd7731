"""Fold changes shrunk towards 0, under a prior that is learned from all the genes (Stephens 2017). On the host."""

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.space import Host, host_space
from gpuexpr.counts.dispersions import fixed_sample

#: The prior's standard deviations in log2: 0, and then doubling from a change of 1% to one of 65,000-fold.
_DEVIATIONS = np.append(0, 2.0 ** np.arange(-6, 5))
#: The prior is fitted to the clearest effects, which set its tails, and to a weighted sample of the others.
_CLEAREST, _OTHERS = 1000, 3000
#: Of EM. The posterior means settle long before the weights do.
_ROUNDS = 100
#: The paper's penalty: so many genes are added to those with no effect.
_NULL_GENES = 9


def shrunken(estimates: Host, errors: Host) -> Host:
    """(genes) posterior means under a mixture of centred normal distributions. NaN stays NaN."""
    usable = np.flatnonzero(np.isfinite(estimates) & np.isfinite(errors) & (errors > 0))
    found = np.full(len(estimates), np.nan)
    if not usable.size:
        return found
    estimates, variances = estimates[usable], errors[usable] ** 2
    weights = _prior_weights(estimates, variances)[:, None]

    def posterior_means(span: slice) -> Host:
        densities, totals = _densities(estimates[span], variances[span])
        shares = weights * densities
        return estimates[span] * (_DEVIATIONS**2 @ (shares / totals)) / shares.sum(axis=0)

    found[usable] = stack_blocks(posterior_means, len(usable), host_space(), cost=2 * len(_DEVIATIONS))
    return found


def _densities(estimates: Host, variances: Host) -> tuple[Host, Host]:
    """(components, genes) likelihoods, each gene's up to a factor, and the estimates' variances under each."""
    totals = _DEVIATIONS[:, None] ** 2 + variances
    return np.exp(np.maximum(estimates**2 / 2 * (1 / totals[-1] - 1 / totals), -300)) / np.sqrt(totals), totals


def _prior_weights(estimates: Host, variances: Host) -> Host:
    masses = np.ones(len(estimates))
    if len(estimates) > _CLEAREST + _OTHERS:
        is_other = np.ones(len(estimates), bool)
        is_other[np.argpartition(-(estimates**2) / variances, _CLEAREST)[:_CLEAREST]] = False
        others = np.flatnonzero(is_other)
        masses[others] = 0
        masses[others[fixed_sample(len(others), _OTHERS)]] = len(others) / _OTHERS
    used = masses > 0
    densities, masses = _densities(estimates[used], variances[used])[0], masses[used]
    weights = np.full(len(_DEVIATIONS), 1 / len(_DEVIATIONS))
    for _ in range(_ROUNDS):
        weights = weights * (densities @ (masses / (weights @ densities))) + _NULL_GENES * (_DEVIATIONS == 0) + 1e-12
        weights /= weights.sum()
    return weights
