"""What a fitted IP/IP model says of rows given their level of signal, the mean of their two values. On the host."""

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.ipip.calls import IPComparison
from gpuexpr.chip.ipip.model import BACKGROUND, IDENTICAL

#: From the two channels to their mean and their difference.
_TURN = np.array([[0.5, 0.5], [-1.0, 1.0]])


def _turned(fit: IPComparison) -> tuple[Host, Host, Host]:
    shares, means, covariances = (to_host(part).astype(float) for part in (fit.proportions, fit.means, fit.covariances))
    return shares, means @ _TURN.T, _TURN @ covariances @ _TURN.T


def _log_normal(x: Host, mean: Host, variance: Host) -> Host:
    return -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def background_probability(fit: IPComparison, level: Host) -> Host:
    """That an unchanged row is background rather than identical. It never rises with the level."""
    from scipy.special import expit

    shares, means, covariances = _turned(fit)
    if not (shares[BACKGROUND] > 0 and shares[IDENTICAL] > 0):
        return np.full(len(level), float(shares[BACKGROUND] > 0))
    places = np.linspace(means[BACKGROUND, 0], max(np.nanmax(level), means[IDENTICAL, 0]), 2000)

    def log_joint(group: int) -> Host:
        return np.log(shares[group]) + _log_normal(places, means[group, 0], covariances[group, 0, 0])

    probabilities = expit(log_joint(BACKGROUND) - log_joint(IDENTICAL))
    return np.interp(level, places, np.minimum.accumulate(probabilities))


def log_density_of_differences(fit: IPComparison, values: Host) -> Host:
    """Of each of (n, 2) rows' differences, given its level."""
    from scipy.special import logsumexp

    shares, means, covariances = (part[to_host(fit.proportions) > 0] for part in _turned(fit))
    level, difference = (values @ _TURN.T).T[:, :, None]
    slopes = covariances[:, 0, 1] / covariances[:, 0, 0]
    of_level = np.log(shares) + _log_normal(level, means[:, 0], covariances[:, 0, 0])
    expected = means[:, 1] + slopes * (level - means[:, 0])
    given_level = _log_normal(difference, expected, covariances[:, 1, 1] - slopes * covariances[:, 0, 1])
    return logsumexp(of_level + given_level, axis=1) - logsumexp(of_level, axis=1)
