"""Where every start of a batch stands."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.space import Host
from gpuexpr.mixture.cycle import EMState
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.parameters import Moments, Parameters, each

STATUSES = ("fresh", "running", "converged", "iteration limit", "outranked", "collapsed")
FRESH, RUNNING, CONVERGED, LIMIT, OUTRANKED, COLLAPSED = range(len(STATUSES))
_FIRST_REACH = 4.0


@dataclass
class Batch:
    """Every start's state, on the host. It holds all that a checkpoint needs."""

    #: See `EMState`.
    source: Moments
    parameters: Parameters
    moments: Moments
    log_likelihood: Host
    gain: Host
    reach: Host
    amplification: Host
    status: Host
    #: E-steps on all levels, and on the current one.
    iterations: Host
    level_iterations: Host
    #: The start that each one met on its way, and follows since; itself if none.
    twin: Host
    #: (reads, starts) log-likelihoods on the current level; NaN where a start did not move.
    history: Host
    #: For a start that has left a race, by how much it then trailed its family's best; otherwise NaN.
    deficit: Host
    level: int = 0
    form: int = 0
    #: Whether splitting and merging has had its turn.
    searched: bool = False

    @classmethod
    def begin(cls, moments: Moments) -> "Batch":
        """The parameters only have their shapes, until the first M-step."""
        n = len(moments.shares)
        return cls(
            source=each(np.array, moments),
            parameters=Parameters(*each(np.array, moments)),
            moments=each(np.array, moments),
            log_likelihood=np.full(n, -np.inf),
            gain=np.full(n, np.inf),
            reach=np.full(n, _FIRST_REACH),
            amplification=np.ones(n),
            status=np.full(n, FRESH),
            iterations=np.zeros(n, int),
            level_iterations=np.zeros(n, int),
            twin=np.arange(n),
            history=np.empty((0, n)),
            deficit=np.full(n, np.nan),
        )

    @property
    def own(self) -> Host:
        """The starts that are alive, follow no other, and have not left a race."""
        return (self.twin == np.arange(len(self.twin))) & (self.status != COLLAPSED) & np.isnan(self.deficit)

    @property
    def undecided(self) -> Host:
        return (self.status == RUNNING) | (self.status == OUTRANKED)

    def state(self, starts: Host) -> EMState:
        return take_each(EMState(self.source, self.parameters, self.moments, self.reach), starts)

    def store(self, starts: Host, state: EMState) -> None:
        kept = (*self.source, *self.parameters, *self.moments, self.reach)
        for stored, new in zip(kept, (*state.source, *state.parameters, *state.moments, state.reach), strict=True):
            if stored is not None:
                stored[starts] = new

    def record(self, starts: Host) -> None:
        self.history = np.vstack([self.history, np.full(len(self.twin), np.nan)])
        self.history[-1, starts] = self.log_likelihood[starts]

    def adopt(self, start: int, other: "Batch") -> None:
        """Put a batch of one, on the same level, in the place of a start."""
        self.store(np.array([start]), other.state(np.array([0])))
        for name in ("log_likelihood", "gain", "amplification", "status"):
            getattr(self, name)[start] = getattr(other, name)[0]
        self.record(np.array([start]))

    def follow_twins(self) -> "Batch":
        for values in (*self.parameters, self.log_likelihood, self.status):
            if values is not None:
                values[:] = values[self.twin]
        return self

    def best(self, family: Family, members: Host) -> int | None:
        """The finished start of highest likelihood, eligible ones first. Ties go to the earliest."""
        finished = members & np.isin(self.status, (CONVERGED, LIMIT))
        eligible = finished & family.eligible(self.parameters.gaussians)
        candidates = eligible if eligible.any() else finished
        if not candidates.any():
            return None
        return int(np.argmax(np.where(candidates, self.log_likelihood, -np.inf)))
