"""A bounded part of an expression table, on the host, for the checks to look at."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.study.evidence import column_medians, evenly
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.labels import Names

_MOST_SAMPLES, _MOST_CELLS = 1000, 1_000_000
#: Fewer genes or samples say nothing of what is typical.
FEWEST_GENES, _FEWEST_SAMPLES = 20, 4
#: A gene that is missing in this share of the samples does not help to compare them.
_MOST_MISSING = 0.2


class Portion(NamedTuple):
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


def portion_of(x: Labelled, genes: Host | None = None) -> Portion:
    """Of the `genes` at these positions, or of all."""
    with computing(x) as table:
        genes = np.arange(table.shape[1]) if genes is None else genes
        rows = evenly(table.shape[0], _MOST_SAMPLES)
        columns = table.space.index(genes[evenly(len(genes), _MOST_CELLS // len(rows))])
        values = to_host(table.space.xp.take(table.rows.take(rows), columns, axis=1)).astype(np.float64)
    return Portion(values, rows, rows if x.index is None else x.index[rows])


def portion_of_strong_genes(x: Labelled) -> Portion:
    """The upper half by level. In the lower, the log of next to no reads follows the depth however it is corrected."""
    portion = portion_of(x)
    levels = column_medians(portion.values)
    return portion._replace(values=portion.values[:, levels >= np.median(levels[~np.isnan(levels)])])
