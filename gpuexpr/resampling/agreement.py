"""How far the classes of resamples agree with those of all the rows."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.resampling.partitions import LEFT_OUT


class Agreement(NamedTuple):
    #: (classes) the mean Jaccard index of each with its best match in a resample (Hennig 2007).
    jaccard: Host
    #: (n) each row's mean consensus with the others of its class. NaN for a row that is alone.
    confidence: Host


def agreement(labels: Host, resampled: Host, k: int) -> Agreement:
    """From (n) classes and the (resamples, n) classes of k, through their crossings: no pair of rows is looked at."""
    n_classes = labels.max() + 1
    similarity, times = np.zeros((2, n_classes))
    together, possible = np.zeros((2, len(labels)))
    for others in resampled:
        drawn = np.flatnonzero(others != LEFT_OUT)
        own, other = labels[drawn], others[drawn]
        crossing = np.bincount(own * k + other, minlength=n_classes * k).reshape(n_classes, k)
        sizes = crossing.sum(axis=1)
        similarity += (crossing / np.maximum(sizes[:, None] + crossing.sum(axis=0) - crossing, 1)).max(axis=1)
        times += sizes > 0
        together[drawn] += crossing[own, other] - 1
        possible[drawn] += sizes[own] - 1
    with np.errstate(invalid="ignore"):
        return Agreement(similarity / times, together / possible)


def consensus(resampled: Host, k: int) -> Host:
    """(n, n) the share of the resamples with both rows in which they are of one class (Monti et al. 2003)."""

    def pairs(members: Host) -> Host:
        members = members.astype(np.float32)
        return members.T @ members

    together = sum(pairs(resampled == label) for label in range(k))
    with np.errstate(invalid="ignore"):
        shares = np.divide(together, pairs(resampled != LEFT_OUT), dtype=np.float64)
    np.fill_diagonal(shares, 1)
    return shares
