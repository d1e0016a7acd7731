"""Bounded parts of a table on the host: for decisions, for checks, and for steps that compare all rows."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host, to_host
from gpuexpr.table.containers import Labelled, Table, computing
from gpuexpr.table.labels import Names

_MOST_SAMPLES, _MOST_GENES, _MOST_CELLS = 100, 20_000, 400_000
_MOST_CHECKED_SAMPLES, _MOST_CHECKED_CELLS = 1000, 1_000_000
#: Fewer genes or samples say nothing of what is typical.
FEWEST_GENES, _FEWEST_SAMPLES = 20, 4
#: A gene that is missing in this share of the samples does not help to compare them.
_MOST_MISSING = 0.2


def evenly(count: int, most: int) -> Host:
    """At most so many positions, spread over `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(np.int64))


def spread_values(table: Table, most_cells: int = _MOST_CELLS) -> Host:
    """Samples and genes spread through a table, on the host and in float64."""
    n, p = table.shape
    # Rows are read whole, so a wide table gives fewer.
    samples = evenly(n, max(2, min(_MOST_SAMPLES, 20 * most_cells // p)))
    genes = evenly(p, min(_MOST_GENES, most_cells // len(samples)))
    rows = table.rows.take(samples)
    return to_host(table.space.xp.take(rows, table.space.index(genes), axis=1)).astype(np.float64)


def column_medians(values: Host) -> Host:
    """Over the values that are present. NumPy's `nanmedian` is many times slower, and warns of an empty column."""
    ordered = np.sort(values, axis=0)
    present = np.count_nonzero(~np.isnan(values), axis=0)
    middle = np.stack([np.maximum(present - 1, 0) // 2, present // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


class HostSubsample(NamedTuple):
    """(samples, genes) values on the analysis scale, with the samples' positions and names."""

    values: Host
    rows: Host
    names: Names

    def centred(self) -> Host | None:
        """About each gene's mean and each sample's median. None if there is too little to compare."""
        values = self.values[:, np.isnan(self.values).mean(axis=0) < _MOST_MISSING]
        if values.shape[1] < FEWEST_GENES or len(values) < _FEWEST_SAMPLES:
            return None
        values = np.nan_to_num(values - np.nanmean(values, axis=0))
        return values - np.median(values, axis=1, keepdims=True)


def subsample_of(x: Labelled, genes: Host | None = None) -> HostSubsample:
    """Of the `genes` at these positions, or of all."""
    with computing(x) as table:
        genes = np.arange(table.shape[1]) if genes is None else genes
        rows = evenly(table.shape[0], _MOST_CHECKED_SAMPLES)
        columns = table.space.index(genes[evenly(len(genes), _MOST_CHECKED_CELLS // len(rows))])
        values = to_host(table.space.xp.take(table.rows.take(rows), columns, axis=1)).astype(np.float64)
    return HostSubsample(values, rows, rows if x.index is None else x.index[rows])


def subsample_of_strong_genes(x: Labelled) -> HostSubsample:
    """The upper half by level. In the lower, the log of next to no reads follows the depth however it is corrected."""
    subsample = subsample_of(x)
    levels = column_medians(subsample.values)
    return subsample._replace(values=subsample.values[:, levels >= np.median(levels[~np.isnan(levels)])])


def drawn_rows(n: int, most: int, seed: int) -> Host:
    """All positions, or `most` of them at random, in order."""
    return np.arange(n) if n <= most else np.sort(generator(seed).choice(n, most, replace=False))
