"""The choice among the variants of the IP/IP model."""

from functools import cache

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.model import IPModel
from gpuexpr.chip.ipip.rows import SortedPairs
from gpuexpr.chip.ipip.starts import in_slots, ip_starts
from gpuexpr.chip.robust import core
from gpuexpr.errors import InputError
from gpuexpr.mixture.checkpoint import Checkpoint
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.runs import Effort, FamilyRun, run_families
from gpuexpr.mixture.samples import Needs, prepare
from gpuexpr.mixture.starts import Starts, combine

_QUICK_SUMMARY, _CAREFUL_SUMMARY = 2048, 10_000
#: With every group this large and a compact background, no smaller variant can win on BIC.
_CLEAR_SHARE, _CLEAR_ROWS, _COMPACT = 0.02, 200, 4.0


def has_structure(run: FamilyRun) -> bool:
    return run.best is not None and bool(run.family.eligible(run.parameters.gaussians)[run.best])


class Search:
    """Fits variants of the model to one table, and keeps every run for the report."""

    def __init__(
        self,
        pairs: SortedPairs,
        weights: Host | None,
        effort: Effort,
        seed: int,
        min_noise: float,
        checkpoint: PathLike | None,
    ) -> None:
        if pairs.fitted is not None:
            weights = pairs.fitted * (1.0 if weights is None else weights)
        self._summarised = cache(
            lambda rows: prepare(pairs.table, weights, Needs(4), generator(seed), one_centre=True, summary_rows=rows)
        )
        self.data = self._summarised(_QUICK_SUMMARY)
        self.effort = effort
        self.seed = seed
        self.min_noise = min_noise
        self.checkpoint = checkpoint
        self.bias = 0.0
        #: How many times variants have been fitted. Each time has a checkpoint of its own.
        self.batches = 0
        self.runs: dict[str, FamilyRun] = {}

    def choose(self, variant: str, given: Starts | None) -> FamilyRun:
        """Fit one variant, or for ``"auto"`` those needed to choose.

        The full model is kept if it shows the expected structure and no smaller variant has a lower
        BIC. Otherwise the lowest BIC wins, among the variants that show their own structure. Structure comes
        first because a free cloud will model the background's skew rather than a small group of changed rows.
        """
        self.runs = {}
        if variant == "auto":
            self._try_variants(given)
        if (leader := self._leader()) is not None:
            return leader
        name = "full" if variant == "auto" else variant
        self.data = self._summarised(_CAREFUL_SUMMARY)
        self._fit([name], given, structured=False)
        if self.bias == 0 and not has_structure(self.runs[name]) and self._find_bias():
            return self.choose(variant, given)
        if self.runs[name].best is None:
            raise InputError(
                "Every start of the IP/IP model collapsed: the two channels are copies of each other, or "
                "take too few distinct values. For counts, go through gpuexpr.prepare_channels."
            )
        return self.runs[name]

    def _try_variants(self, given: Starts | None) -> None:
        self._fit(["full"], given)
        if self._is_clear(self.runs["full"]):
            return
        self._fit(["no_difference"], None)
        # Small groups are at stake from here on, and the noise of a quick summary can lose them.
        quick = self.data
        self.data = self._summarised(_CAREFUL_SUMMARY)
        if not has_structure(self.runs["full"]) and len(self.data.points) > len(quick.points):
            self._fit(["full"], given)
        self._fit(["no_enriched", "no_depleted", "no_background"], None)
        if self._leader() is not self.runs["full"]:
            self._fit(["mirror"], None)

    def _leader(self) -> FamilyRun | None:
        structured = (run for run in self.runs.values() if has_structure(run))
        return min(structured, key=lambda run: run.bic(self.data.total), default=None)

    def _fit(self, names: list[str], given: Starts | None, *, structured: bool = True) -> None:
        """With `structured`, starts that lose the structure or cannot beat the leader are not finished."""
        leader = self._leader()
        bic_to_beat = 1e300 if leader is None else leader.bic(self.data.total)
        entries = []
        # The log-likelihood that each variant must reach.
        bars: dict[Family, float] = {}
        for name in names:
            model = IPModel(name, self.min_noise, self.bias)
            parts = [] if given is None else [in_slots(given, model)]
            if (count := self.effort.n_starts - len(parts)) > 0:
                parts.append(ip_starts(self.data, model, count, generator(self.seed)))
            entries.append((model, combine(parts)))
            if structured:
                penalty = model.n_parameters(len(model.slots), 2) * np.log(self.data.total)
                bars[model] = (penalty - bic_to_beat) / 2
        self.batches += 1
        suffix = f".{self.batches}" if self.batches > 1 else ""
        path = None if self.checkpoint is None else f"{self.checkpoint}{suffix}"
        stopping, k = self.effort.stopping, len(entries[0][0].slots)
        saved = Checkpoint(
            path, self.data, [model.name for model, starts in entries for _ in starts.kinds], k, stopping
        )
        runs = run_families(self.data, entries, stopping, bars=bars, checkpoint=saved)
        self.runs.update(zip(names, runs, strict=True))

    def _is_clear(self, run: FamilyRun) -> bool:
        if not has_structure(run):
            return False
        assert run.best is not None and isinstance(run.family, IPModel)
        proportions, means, covariances = run.start(run.best, self.data.centre)
        background = np.argmin(means[:2].sum(axis=1))
        compact = np.trace(covariances[background]) <= (1 + _COMPACT) * run.family.noise(covariances)
        return bool(compact and proportions.min() >= max(_CLEAR_SHARE, _CLEAR_ROWS / self.data.total))

    def _find_bias(self) -> bool:
        """With nothing on the diagonal, the bulk of the rows is taken as unchanged."""
        centre, deviation = core(self.data.points[:, 1] - self.data.points[:, 0], self.data.weights)
        self.bias = centre if abs(centre) > deviation else 0.0
        return self.bias != 0
