"""Leaving the weakest genes out of the adjustment, where that gives more findings (Bourgon et al. 2010)."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.stats.lowess import lowess

#: As in DESeq2's results(): the false discovery rate at which findings are counted, the number of thresholds that are
#: tried and the last of them as a quantile, the smoother's span, and the findings under which noise would decide.
_RATE = 0.1
_THRESHOLDS, _LAST_QUANTILE = 50, 0.95
_SPAN = 0.2
_FEW_FINDINGS = 10


def too_weak(p: Host, means: Host) -> Host:
    """(genes, terms) the genes to leave out, for p-values of that shape. A mean of 0 is that of a gene with no reads.

    The threshold is the lowest whose findings are within one residual deviation of their smoothed peak.
    """
    empty = np.mean(means == 0)
    shares = np.linspace(empty, _LAST_QUANTILE if empty < _LAST_QUANTILE else 1, _THRESHOLDS)
    thresholds = np.quantile(means, shares)
    # How many of the thresholds each gene reaches.
    reached = np.searchsorted(thresholds, means, side="right")
    return np.stack([reached <= _best_threshold(column, reached, shares) for column in p.T], axis=1)


def _best_threshold(p: Host, reached: Host, shares: Host) -> int:
    n_tests = np.cumsum(np.bincount(reached[~np.isnan(p)], minlength=_THRESHOLDS + 1)[::-1])[::-1][1:]
    small = np.flatnonzero(p < _RATE)
    small = small[np.argsort(p[small])]
    p, reached = p[small], reached[small]
    findings = np.zeros(_THRESHOLDS)
    for at, count in enumerate(n_tests):
        kept = p[reached > at]
        findings[at] = np.flatnonzero(kept * count < _RATE * np.arange(1, len(kept) + 1)).max(initial=-1) + 1
    if findings.max() <= _FEW_FINDINGS:
        return 0
    smooth = np.interp(shares, *lowess(shares, findings, span=_SPAN))
    deviation = np.sqrt(np.mean((findings - smooth)[findings > 0] ** 2))
    return int(np.argmax(findings > smooth.max() - deviation))
