"""Whether a table's rows are single cells, and which of its layers holds their counts."""

import math
import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.views import is_sparse
from gpuexpr.study.scale.kinds import COUNTS, LARGEST_LOG, LOGS, NORMALIZED
from gpuexpr.study.subsample import evenly
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.labels import are_barcodes

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

#: Centred or corrected values, which no count can be had from.
SCALED = "scaled"
CELL_NOUNS = {
    COUNTS: "counts",
    NORMALIZED: "normalised counts",
    LOGS: "logs of normalised counts",
    SCALED: "scaled values",
}

_MOST_CELLS, _MOST_VALUES = 200, 3_000_000
_FEWEST_CELLS, _FEWEST_NAMED_CELLS, _FEWEST_GENES = 100, 20, 50
#: So many cells must show the steps of single counts for those to be believed.
_FEWEST_STEPS = 3
_COUNT_LAYER = re.compile(r"(?i)(raw|umi)?[ _.]?(counts?|umis?)([ _.]?raw)?|raw(\.X)?")


class CellEvidence:
    """What some whole rows, spread through a table, show."""

    def __init__(self, x: Labelled) -> None:
        n, p = x.shape
        rows = evenly(n, max(2, min(_MOST_CELLS, _MOST_VALUES // p)))
        with computing(x) as table:
            values = to_host(table.rows.take(rows))
        self._values: Host = values if np.isfinite(values).all() else np.where(np.isfinite(values), values, 0.0)
        self._are_barcodes = are_barcodes(x.index)
        self._is_sparse = is_sparse(x.values)

    @cached_property
    def _positive(self) -> Host:
        return self._values[self._values > 0]

    @cached_property
    def kind(self) -> str:
        """One of `CELL_NOUNS`, told from whole rows. `recognise` compares samples gene by gene, and cells share few."""
        if np.mean(self._values < 0) > 0.001:
            return SCALED
        # Estimated and decontaminated counts are mostly whole still. A log is whole by accident only.
        if not self._positive.size or np.mean(self._positive % 1 == 0) > 0.5:
            return COUNTS
        if self._have_unit_spread():
            return SCALED
        could_be_logs = self._positive.max() <= LARGEST_LOG and not self._are_evenly_deep()
        return LOGS if could_be_logs and not self._doubles(lambda values: values) else NORMALIZED

    @property
    def were_scaled(self) -> bool:
        """Fractions that are counts times a factor for each cell, unlike estimated or decontaminated counts."""
        return self.kind == NORMALIZED and (self._are_evenly_deep() or self._doubles(lambda values: values))

    def _are_evenly_deep(self) -> bool:
        totals = self._values.sum(axis=1)
        return bool(np.ptp(totals[totals > 0]) < 1e-3 * totals.max())

    def _have_unit_spread(self) -> bool:
        """Genes that were divided by their deviations. That also parts the values that a cell's single counts share."""
        seen = self._values[:, np.mean(self._values > 0, axis=0) > 0.1]
        if seen.shape[1] < 20:
            return False
        is_near_one = np.abs(seen.std(axis=0) - 1) < 0.25
        return bool(is_near_one.mean() >= 0.8) and len(self._steps) < _FEWEST_STEPS

    @cached_property
    def _steps(self) -> Host:
        """(rows, 2): the two least values of the rows in which each is shared, as those of 1 and 2 counts are."""
        rows = (np.unique(row[row > 0], return_counts=True) for row in self._values[:50])
        return np.array([values[:2] for values, times in rows if len(values) > 2 and times[:2].min() > 2])

    @cached_property
    def log_base(self) -> float | None:
        """The base in which a cell's second value is twice its first, if it is one of the usual."""
        for base in (math.e, 2.0, 10.0):
            if self._doubles(partial(_unlogged, base=base)):
                return base
        return None

    def _doubles(self, undo: Callable[[Host], Host]) -> bool:
        if len(self._steps) < _FEWEST_STEPS:
            return False
        one, two = undo(self._steps.T.astype(np.float64))
        return bool(np.median(np.abs(two / one - 2)) < 0.01)

    def why_cells(self) -> str:
        if self.kind == SCALED:
            if self._are_barcodes:
                return "they are named by barcodes"
            # Scaling gives all the zeros of a gene one value, its least.
            were_zeros = np.mean(self._values == self._values.min(axis=0))
            return f"{were_zeros:.0%} of the values seem to be zeros that were scaled" if were_zeros > 0.6 else ""
        seen_in = np.mean(self._values > 0, axis=0)
        zeros = 1 - seen_in.mean()
        # In bulk samples, a gene that one sample has is in nearly all, however many genes are in none.
        shared = seen_in @ seen_in / seen_in.sum() if seen_in.any() else 0.0
        are_molecules = self.kind == COUNTS and self._positive.size > 0 and np.median(self._positive) <= 2
        is_stored_as_cells = (self._is_sparse or self._are_barcodes) and shared < 0.85
        is_patchy = zeros > 0.6 and shared < 0.6
        if is_patchy or (zeros > 0.25 and (are_molecules or is_stored_as_cells)):
            return f"{zeros:.0%} of the values are 0, in genes that differ from one to the next"
        return ""


def _unlogged(logs: Host, base: float) -> Host:
    return np.expm1(logs * math.log(base))


_seen: WeakKeyDictionary[Labelled, CellEvidence] = WeakKeyDictionary()


def _evidence_of(x: Labelled) -> CellEvidence:
    """Several decisions ask of one table, and each look may read from all over a file."""
    if x not in _seen:
        _seen[x] = CellEvidence(x)
    return _seen[x]


def kind_of(x: Labelled) -> str:
    """One of `CELL_NOUNS`."""
    return _evidence_of(x).kind


def could_be_estimated_counts(x: Labelled) -> bool:
    return kind_of(x) == NORMALIZED and not _evidence_of(x).were_scaled


def log_base_of(x: Labelled) -> float | None:
    return _evidence_of(x).log_base


def why_any_layer_is_cells(data: "Expression") -> str:
    """`why_cells` of the table, or else of a layer, since scaling can hide what its counts would show."""
    layers = (Labelled(layer.values, data.index, None) for name, layer in data._layers.items() if name != "X")
    return why_cells(data) or next(filter(None, map(why_cells, layers)), "")


def why_cells(x: Labelled) -> str:
    """The evidence that the rows are cells, worded to follow "as"; or nothing if they seem to be samples."""
    n, p = x.shape
    are_enough = n >= _FEWEST_CELLS or (n >= _FEWEST_NAMED_CELLS and are_barcodes(x.index))
    return _evidence_of(x).why_cells() if are_enough and p >= _FEWEST_GENES else ""


def layer_of_counts(data: "Expression", *, or_logs: bool = False) -> tuple[str, str] | None:
    """The name and kind of the best layer that is named like counts, or is ``raw``. With `or_logs`, logs will do."""
    named = sorted(filter(_COUNT_LAYER.fullmatch, data._layers), key=lambda name: name.lower() != "counts")
    layers = {name: Labelled(data._layers[name].values, None, None) for name in named}
    for wanted in (COUNTS, NORMALIZED, LOGS) if or_logs else (COUNTS,):
        for name in named:
            if kind_of(layers[name]) == wanted:
                return name, wanted
    # Counts that were corrected for ambient RNA may all be fractional.
    fractional = (name for name in named if "count" in name.lower() and could_be_estimated_counts(layers[name]))
    return next(((name, COUNTS) for name in fractional), None)
