"""Among samples that were not weighted, none is so noisy that it would get a very low weight."""

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import name_some
from gpuexpr.linear.quality import FEWEST_DF, estimate_weights, twins
from gpuexpr.linear.responses import Responses
from gpuexpr.study.checks.samples import VERY_LOW
from gpuexpr.study.record import NOISE, Record
from gpuexpr.study.scale.evidence import sample_offsets
from gpuexpr.study.subsample import evenly
from gpuexpr.table.containers import Labelled, computing

#: The share of the median weight that is worth a note.
_LOW = 0.3
#: The check looks at so many genes, as far as the work, genes x samples x rank^2, allows.
_FEWEST_GENES, _MOST_GENES, _MOST_WORK = 100, 2000, 10_000_000
_MOST_VALUES = 60_000
_MOST_SAMPLES = 500
#: Genes whose range is under this share of the upper quartile's sit at a floor, as after GC-RMA, and show no noise.
_AT_A_FLOOR = 0.1


def check_weights(logs: Labelled, precisions: Array | None, tested: Host, span: Host, record: Record) -> None:
    """`tested` are positions of genes, and `span` is (samples, rank): the model's columns."""
    weights = _estimate(logs, precisions, tested, span)
    if weights is None:
        return
    # Residuals show only the summed noise of a pair, so neither of its samples may be blamed alone.
    alike = twins(span)
    shared = alike.sum(axis=1) / (alike @ (1 / weights))
    relative = shared / np.median(shared)
    lowest = relative.min()
    limit = VERY_LOW if lowest < VERY_LOW else _LOW
    noisiest = np.argsort(relative)[: np.count_nonzero(relative < limit)]
    named = noisiest if logs.index is None else logs.index[noisiest]
    seen = (
        f"Noisier than the other samples: {name_some(named)}, "
        f"which would get as little as {lowest:.2g} of the median weight."
    )
    if (alike[noisiest].sum(axis=1) > 1).any():
        seen += " The model cannot tell which of a pair of samples is the noisy one; gpuexpr explore may."
    # Where many samples seem noisy, it may be a batch that makes them so.
    are_few = 4 * len(noisiest) <= len(relative)
    faults = [seen, "At full weight, such a sample hides true changes. Try --sample-weights, or --exclude."]
    passed = f"The noisiest sample would get {lowest:.2g} of the median weight."
    record.check(
        "weights", faults if lowest < VERY_LOW else [], passed, causes=named, blames=[NOISE] if are_few else []
    )
    if VERY_LOW <= lowest < _LOW:
        record.add(f"{seen} --sample-weights may find more.")


def _estimate(logs: Labelled, precisions: Array | None, tested: Host, span: Host) -> Host | None:
    """The samples' weights, from some of the genes. None if they cannot be had, or not cheaply."""
    n, rank = span.shape
    if len(tested) < _FEWEST_GENES or n - rank < FEWEST_DF or n > _MOST_SAMPLES:
        return None
    affordable = min(_MOST_VALUES // n, _MOST_WORK // (n * rank**2))
    chosen = tested[evenly(len(tested), int(np.clip(affordable, _FEWEST_GENES, _MOST_GENES)))]
    values = _columns(logs, chosen)
    spreads = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    vary = spreads >= _AT_A_FLOOR * np.quantile(spreads, 0.75)
    chosen, values = chosen[vary], values[:, vary]
    # A sample that is only shifted as a whole needs normalising, which is another check's to say.
    with computing(values - np.nan_to_num(sample_offsets(values)[0])[:, None]) as table:
        own_weights = None if precisions is None else _columns(precisions, chosen).T
        found = estimate_weights(Responses(table, Rows(table.array().T), own_weights), span, tolerance=1e-4)
    return None if found is None else found.weights


def _columns(values: Labelled | Array, chosen: Host) -> Host:
    with computing(values) as table:
        return to_host(table.rows.transposed().take(chosen)).T.astype(np.float64)
