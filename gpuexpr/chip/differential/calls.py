"""From the differences of a ChIP comparison to each row's posteriors, q-value and call."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.differential import effects
from gpuexpr.chip.differential.differences import ESTIMATE, Differences
from gpuexpr.chip.differential.effects import DOWN, DRIFT_DOWN, DRIFT_UP, UP
from gpuexpr.mixture.chains import Chains


class Changes(NamedTuple):
    """(n) host arrays: the probabilities of a rise and of a fall, `q`, and the call: 1, -1 or 0."""

    up: Host
    down: Host
    q: Host
    direction: Host
    #: With the HMM: each row's direction on the Viterbi path, and the transitions among its five states.
    path: Host | None = None
    transitions: Host | None = None


class Calling(NamedTuple):
    """`level` (n) is each row's signal. With `chains`, neighbours inform each other."""

    level: Host
    chains: Chains | None
    fdr: float
    threshold: float
    one_sided: bool = False

    def tested(self, differences: Differences, q: Host) -> Changes:
        """By the (n) adjusted p-values of a test."""
        estimate = to_host(differences.table[:, ESTIMATE])
        direction = np.where(q < self.fdr, np.sign(estimate), 0).astype(np.int8)
        told, posterior = self._alone(differences, estimate)
        up, down = np.zeros((2, len(q)))
        # A small shift is no change, unless the replicates show it to be one.
        up[told] = posterior[:, UP] + posterior[:, DRIFT_UP] * (direction[told] > 0)
        down[told] = posterior[:, DOWN] + posterior[:, DRIFT_DOWN] * (direction[told] < 0)
        return Changes(up, down, q, direction)

    def bayesian(self, differences: Differences, unheard: Host | None = None, proven: Host | None = None) -> Changes:
        """By the posteriors. Rows `unheard` only pass a chain on, and a drift of the sign `proven` is a change."""
        estimate = to_host(differences.table[:, ESTIMATE])
        is_told, path, transitions = ~np.isnan(estimate), None, None
        if self.chains is None or not is_told.any():
            up, down = np.zeros((2, len(estimate)))
            told, posterior = self._alone(differences, estimate)
            up[told], down[told] = posterior[:, UP], posterior[:, DOWN] * (not self.one_sided)
            # Where nearly all rows change one way, the prior alone would call a row that went the other.
            sure = np.maximum(up, down) * ((up - down) * estimate > 0)
        else:
            found = effects.chained_effects(
                differences, self.chains, is_told if unheard is None else is_told & ~unheard
            )
            may_fall, states, transitions = is_told & (not self.one_sided), to_host(found.path), found.transitions
            up, down = to_host(found.posterior[:, UP]) * is_told, to_host(found.posterior[:, DOWN]) * may_fall
            if proven is not None:
                up += to_host(found.posterior[:, DRIFT_UP]) * (proven > 0)
                down += to_host(found.posterior[:, DRIFT_DOWN]) * (proven < 0)
            path = ((states == UP) & is_told).astype(np.int8) - ((states == DOWN) & may_fall)
            sure = np.maximum(up, down)
        # An uncertain row must not pass on the strength of the sure ones before it.
        q, is_sure = 1 - sure, sure >= self.threshold
        q[is_sure] = effects.bayesian_q(q[is_sure])
        direction = np.where((q < self.fdr) & is_sure, np.sign(up - down), 0).astype(np.int8)
        return Changes(up, down, q, direction, path, transitions)

    def _alone(self, differences: Differences, estimate: Host) -> tuple[Host, Host]:
        """The positions of the rows that have an estimate, and their posteriors over the five states."""
        if not (told := np.flatnonzero(~np.isnan(estimate))).size:
            return told, np.zeros((0, 5))
        own = differences._replace(table=take_rows(differences.table, told))
        return told, to_host(effects.independent_effects(own, self.level[told]))
