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
        return Changes(*self._sides(self._alone(differences, ~np.isnan(estimate)), direction), q, direction)

    def bayesian(
        self, differences: Differences, unheard: Host | None = None, proven: Host | int = 0, *, viterbi: bool = False
    ) -> Changes:
        """By the posteriors. Rows `unheard` only pass a chain on, and a drift of the sign `proven` is a change."""
        estimate = to_host(differences.table[:, ESTIMATE])
        is_told, path, transitions = ~np.isnan(estimate), None, None
        if self.chains is None or not is_told.any():
            up, down = self._sides(self._alone(differences, is_told), proven)
            # Where nearly all rows change one way, the prior alone would call a row that went the other.
            sure = np.maximum(up, down) * ((up - down) * estimate > 0)
        else:
            seen = is_told if unheard is None else is_told & ~unheard
            scan, model, transitions = effects.chained_effects(differences, self.chains, seen, is_told)
            if viterbi:
                states = to_host(scan.space.xp.argmax(scan.posterior(model, best=True), axis=1))
                path = ((states == UP).astype(np.int8) - (states == DOWN) * (not self.one_sided)) * is_told
            up, down = (side * is_told for side in self._sides(to_host(scan.posterior(model)), proven))
            sure = np.maximum(up, down)
        # An uncertain row must not pass on the strength of the sure ones before it.
        q, is_sure = 1 - sure, sure >= self.threshold
        q[is_sure] = effects.bayesian_q(q[is_sure])
        direction = np.where((q < self.fdr) & is_sure, np.sign(up - down), 0).astype(np.int8)
        return Changes(up, down, q, direction, path, transitions)

    def _alone(self, differences: Differences, is_told: Host) -> Host:
        """(n, 5) posteriors, which are all 0 for a row without an estimate."""
        posterior = np.zeros((len(is_told), 5))
        if (told := np.flatnonzero(is_told)).size:
            own = differences._replace(table=take_rows(differences.table, told))
            posterior[told] = to_host(effects.independent_effects(own, self.level[told]))
        return posterior

    def _sides(self, posterior: Host, proven: Host | int) -> tuple[Host, Host]:
        """The probabilities of a rise and of a fall. A drift is neither, unless the replicates prove it."""
        up = posterior[:, UP] + posterior[:, DRIFT_UP] * (proven > 0)
        return up, (posterior[:, DOWN] + posterior[:, DRIFT_DOWN] * (proven < 0)) * (not self.one_sided)
