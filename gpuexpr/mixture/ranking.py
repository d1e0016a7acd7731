"""Which starts are worth another step. Being outranked is judged anew each time, as a leader may yet collapse.

Where a start could have won and is dropped all the same, only earlier starts are held against it. The first n starts
then fare alike whatever comes after them, so more starts never give a worse fit.
"""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.mixture import layouts
from gpuexpr.mixture.batch import FRESH, OUTRANKED, RUNNING, Batch
from gpuexpr.mixture.parameters import Parameters

#: A start is set aside when this many times its last gain would not bring it near the leader.
PATIENCE = 50
_NEAR = 5.0
#: Two starts are twins if their log-likelihoods are this close, and each component this near one of the other's.
_TWINS_GAP_PER_ROW, _TWINS_DISTANCE = 1e-5, 0.03


def best_so_far(batch: Batch, contenders: Host) -> Host:
    """For each start, the highest log-likelihood among the contenders up to it."""
    return np.maximum.accumulate(np.where(contenders, batch.log_likelihood, -np.inf))


def may_catch_up(batch: Batch, leader: Host | float, patience: float = PATIENCE) -> Host:
    return batch.log_likelihood + (patience * batch.gain if patience else 0.0) + _NEAR >= leader


def keep_running(batch: Batch, members: Host, hopeful: Host) -> None:
    undecided = members & batch.undecided
    batch.status[undecided] = np.where(hopeful[undecided], RUNNING, OUTRANKED)


def merge_twins(batch: Batch, members: Host, total: float, *, into_earlier: bool) -> None:
    """Starts that have reached the same point, up to the order of components, go on as one: by default, the higher."""
    starts = np.flatnonzero(members)
    starts = starts[np.argsort(-batch.log_likelihood[starts], kind="stable")]
    near = np.diff(batch.log_likelihood[starts]) >= -_TWINS_GAP_PER_ROW * total
    for ahead, start in zip(starts[:-1][near], starts[1:][near], strict=True):
        pair = [batch.twin[ahead], start]
        if _distance_between(batch.parameters, start, pair[0]) < _TWINS_DISTANCE:
            leader, follower = sorted(pair) if into_earlier else pair
            batch.twin[batch.twin == follower] = leader


def _distance_between(parameters: Parameters, start: int, other: int) -> float:
    """How far the component of either start that is worst matched lies from its nearest in the other."""
    proportions, means, covariances = parameters.gaussians
    deviations = np.sqrt(layouts.variances(covariances)[start])
    apart = np.abs((means[start][:, None] - means[other]) / deviations[:, None]).max(axis=-1)
    apart += np.abs(np.log(proportions[start][:, None] / proportions[other]))
    return float(max(apart.min(axis=0).max(), apart.min(axis=1).max()))


def retire(batch: Batch, members: Host) -> None:
    """Outranked starts leave the race, so that no pass over more rows is spent on them."""
    leaving = members & (batch.status == OUTRANKED)
    batch.deficit[leaving] = batch.log_likelihood[members].max(initial=-np.inf) - batch.log_likelihood[leaving]


def recall(batch: Batch, members: Host) -> None:
    """They come back if all the others have collapsed."""
    if not (members & batch.own).any():
        back = members & ~np.isnan(batch.deficit)
        batch.status[back], batch.deficit[back] = FRESH, np.nan


def place_retired(batch: Batch, members: Host) -> None:
    """They were not evaluated on all the rows, and keep their distance from the best."""
    retired = members & ~np.isnan(batch.deficit)
    batch.log_likelihood[retired] = (
        batch.log_likelihood[members & batch.own].max(initial=-np.inf) - batch.deficit[retired]
    )
