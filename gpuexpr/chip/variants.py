"""Starts for the IP/IP model, and the choice among its variants."""

from functools import cache
from itertools import cycle, islice

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL, IPModel
from gpuexpr.chip.robust import core, weighted_quantile
from gpuexpr.chip.rows import Pairs
from gpuexpr.errors import InputError
from gpuexpr.mixture.fit import Effort, Run, run_families
from gpuexpr.mixture.gaussians import Family, Gaussians
from gpuexpr.mixture.samples import Prepared, prepare
from gpuexpr.mixture.starts import Starts, combine, from_partitions, general_starts

#: Half-widths of the diagonal band, in noise deviations, and shares of it given to the background.
_PARTITIONS = ((2.0, 0.5), (3.0, 0.3), (1.2, 0.7), (4.5, 0.6), (2.5, 0.85), (1.5, 0.15), (7.0, 0.4))
_GENERAL_SHARE = 0.4
_QUICK_SUMMARY, _CAREFUL_SUMMARY = 2048, 10_000
#: With every group this large and a compact background, no smaller variant can win on BIC.
_CLEAR_SHARE, _CLEAR_ROWS, _COMPACT = 0.02, 200, 4.0


def ip_starts(data: Prepared, model: IPModel, count: int, rng: np.random.Generator) -> Starts:
    """Partitions of the plane as in the paper's figure 1, then starts of the general kinds."""
    general = int(_GENERAL_SHARE * count)
    difference, level = data.points[:, 1] - data.points[:, 0], data.points.sum(axis=1)
    centre, deviation = core(difference, data.weights)
    standard = (difference - centre) / (deviation or 1.0)
    labels = []
    for i, (width, share) in enumerate(islice(cycle(_PARTITIONS), count - general)):
        width *= 1.0 if i < len(_PARTITIONS) else rng.uniform(0.7, 1.4)
        groups = np.where(level <= weighted_quantile(level, data.weights, share), BACKGROUND, IDENTICAL)
        groups = groups if BACKGROUND in model.slots else np.full(len(level), IDENTICAL)
        for group, away in ((ENRICHED, standard), (DEPLETED, -standard)):
            if group in model.slots:
                groups[away >= min(width, np.sort(away)[-min(5, len(away))])] = group
        labels.append(np.searchsorted(model.slots, groups))
    k = len(model.slots)
    parts = [from_partitions(data, ["plane partition"] * len(labels), np.stack(labels, axis=1), k)]
    if general:
        parts.append(in_slots(general_starts(data, k, general, rng), model))
    return combine(parts)


def in_slots(starts: Starts, model: IPModel) -> Starts:
    """Put the components that lie furthest off the diagonal in the differential slots."""
    orders = []
    for means in starts.moments.means:
        rest = np.argsort(means[:, 1] - means[:, 0], kind="stable").tolist()
        ends = [rest.pop(end) for slot, end in ((ENRICHED, -1), (DEPLETED, 0)) if slot in model.slots]
        orders.append(sorted(rest, key=means.sum(axis=1).__getitem__) + ends)
    index: Host = (np.arange(len(orders))[:, None], np.array(orders))
    return Starts(starts.kinds, Gaussians(*(part[index] for part in starts.moments)))


def has_structure(run: Run) -> bool:
    return run.best is not None and bool(run.family.eligible(run.parameters)[run.best])


class Search:
    """Fits variants of the model to one table, and keeps every run for the report."""

    def __init__(
        self,
        pairs: Pairs,
        weights: Host | None,
        effort: Effort,
        seed: int,
        min_noise: float,
        checkpoint: PathLike | None,
    ) -> None:
        if pairs.fitted is not None:
            weights = pairs.fitted * (1.0 if weights is None else weights)
        self._summarised = cache(
            lambda rows: prepare(
                pairs.table, weights, 4, np.random.default_rng(seed), one_centre=True, summary_rows=rows
            )
        )
        self.data, self.effort, self.seed = self._summarised(_QUICK_SUMMARY), effort, seed
        self.min_noise, self.checkpoint = min_noise, checkpoint
        self.bias, self.batches = 0.0, 0
        self.runs: dict[str, Run] = {}

    def choose(self, variant: str, given: Starts | None) -> Run:
        """Fit one variant, or for ``"auto"`` those needed to choose.

        The full model is kept if it shows the expected structure and no smaller variant has a lower
        BIC. Otherwise the lowest BIC wins, among the variants that show their own structure.
        """
        self.runs = {}
        if variant == "auto":
            self._try_variants(given)
        if (leader := self._leader()) is not None:
            return leader
        name, self.data = "full" if variant == "auto" else variant, self._summarised(_CAREFUL_SUMMARY)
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
        quick, self.data = self.data, self._summarised(_CAREFUL_SUMMARY)
        if not has_structure(self.runs["full"]) and len(self.data.points) > len(quick.points):
            self._fit(["full"], given)
        self._fit(["no_enriched", "no_depleted", "no_background"], None)
        if self._leader() is not self.runs["full"]:
            self._fit(["mirror"], None)

    def _leader(self) -> Run | None:
        structured = (run for run in self.runs.values() if has_structure(run))
        return min(structured, key=lambda run: run.bic(self.data.total), default=None)

    def _fit(self, names: list[str], given: Starts | None, *, structured: bool = True) -> None:
        """With `structured`, starts that lose the structure or cannot beat the leader are not finished."""
        leader, entries = self._leader(), []
        bars: dict[Family, float] = {}
        for name in names:
            model = IPModel(name, self.min_noise, self.bias)
            parts = [] if given is None else [in_slots(given, model)]
            if (count := self.effort.n_starts - len(parts)) > 0:
                parts.append(ip_starts(self.data, model, count, np.random.default_rng(self.seed)))
            entries.append((model, combine(parts)))
            if structured:
                penalty = model.n_parameters(len(model.slots), 2) * np.log(self.data.total)
                bars[model] = (penalty - (1e300 if leader is None else leader.bic(self.data.total))) / 2
        self.batches += 1
        suffix = f".{self.batches}" if self.batches > 1 else ""
        path = None if self.checkpoint is None else f"{self.checkpoint}{suffix}"
        self.runs.update(
            zip(names, run_families(self.data, entries, self.effort, bars=bars, checkpoint=path), strict=True)
        )

    def _is_clear(self, run: Run) -> bool:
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
