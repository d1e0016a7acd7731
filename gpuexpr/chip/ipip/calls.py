"""From posteriors to calls, and the result of a comparison."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.chip.ipip.model import GROUPS
from gpuexpr.errors import check_between, check_choice
from gpuexpr.mixture.result import Fit
from gpuexpr.table.aliases import Frame
from gpuexpr.table.deferred import Deferred
from gpuexpr.table.result import make_frame

CALLS = (*GROUPS, "different", "unclassified")
_UNCLASSIFIED = CALLS.index("unclassified")
THRESHOLD = 0.7
#: For 4, 3 and 2 groups: the call that each of `GROUPS` goes to.
MERGES = {4: (0, 1, 2, 3), 3: (1, 1, 2, 3), 2: (1, 1, 4, 4)}


def call_codes(posterior: Array, possible: Array | None, groups: int, threshold: float) -> Array:
    """Positions in `CALLS` for (..., 4) posteriors. A call that is not `possible` is withheld."""
    space = space_of(posterior)
    xp, merge = space.xp, MERGES[groups]
    codes = xp.full(posterior.shape[:-1], _UNCLASSIFIED, dtype=xp.int8, device=space.device)
    best = space.full(-1.0, *codes.shape)
    allowed = xp.ones(codes.shape, dtype=xp.bool, device=space.device)
    for call in dict.fromkeys(merge):
        members = [group for group in range(4) if merge[group] == call]
        merged = sum(posterior[..., group] for group in members)
        ahead = merged > best
        codes = xp.where(ahead, xp.full_like(codes, call), codes)
        best = xp.where(ahead, merged, best)
        if possible is not None:
            # A merged call is possible if the likelier of its groups is.
            first, last = members[0], members[-1]
            leading = xp.where(posterior[..., first] >= posterior[..., last], possible[..., first], possible[..., last])
            allowed = xp.where(ahead, leading, allowed)
    return xp.where((best >= threshold) & allowed, codes, xp.full_like(codes, _UNCLASSIFIED))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class IPComparison(Fit):
    """See `compare_ip`. Groups are in the order background, identical, enriched, depleted.

    A group that the chosen variant (`model`) lacks has proportion 0 and NaN for its mean and
    covariance. A row with a missing value has NaN posteriors. `noise` is the shared variance u2.
    Proportions, likelihood and `n_observations` leave out the `n_missing` and `n_empty` rows, and any
    that `notes` name as too extreme to fit.
    """

    covariances: Array
    noise: float
    n_missing: int
    n_empty: int
    #: Of the chosen variant's starts, how many ended with the expected structure, and the most
    #: calls by which one of those differs from the kept start.
    n_structured_starts: int
    most_calls_changed: int
    #: Ways in which the data do not look like the model. Each was also issued as a `DataWarning`.
    warnings: tuple[str, ...]
    #: With the HMM: (4, 4) transitions from row to column, and (n) groups on the Viterbi path.
    transitions: Array | None = None
    path: Array | None = None
    _variants: dict[str, list[object]]
    _possible: Deferred

    @property
    def variants(self) -> Frame:
        """The variants that were fitted, with their BIC and whether they showed their structure."""
        return make_frame(self._variants)

    def calls(self, groups: int = 4, threshold: float = THRESHOLD) -> Host:
        """(n) names, on the host. Groups are merged first, and the threshold applied after.

        Three groups merge background into ``identical``; two are ``identical`` and ``different``.
        A row is ``unclassified`` below the threshold, when a value is missing, or when its own values
        contradict the call: the wrong direction, or far off the diagonal for an unchanged group.
        """
        return np.array(CALLS, dtype=object)[self._codes(groups, threshold)]

    def _codes(self, groups: int, threshold: float) -> Host:
        check_choice("groups", groups, tuple(MERGES))
        check_between("threshold", threshold, 0, 1)
        posterior, possible = self.posterior, self._possible.get()
        space = space_of(posterior)

        def block(span: slice) -> Array:
            return call_codes(posterior[span, :], possible[span, :], groups, threshold)

        with space.active():
            return to_host(stack_blocks(block, posterior.shape[0], space, cost=4))

    def row_table(self, groups: int = 4, threshold: float = THRESHOLD) -> Frame:
        """``call`` and the four posteriors, a row per input row; with the HMM also ``viterbi``."""
        import pandas as pd

        posterior = to_host(self.posterior)
        columns = {"call": pd.Categorical.from_codes(self._codes(groups, threshold), CALLS)}
        columns |= {f"p_{group}": posterior[:, k] for k, group in enumerate(GROUPS)}
        if self.path is not None:
            columns["viterbi"] = pd.Categorical.from_codes(to_host(self.path), GROUPS)
        return make_frame(columns, self.row_names)
