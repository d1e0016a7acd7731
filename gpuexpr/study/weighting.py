"""What a study says of its samples' weights: those that it used, or the poor samples that call for them."""

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import name_some
from gpuexpr.linear.quality import FEWEST_DF, estimate_weights, twins
from gpuexpr.linear.responses import Responses
from gpuexpr.study.evidence import evenly
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.result import Frame

#: As shares of the median weight: one that is worth a note, and one that fails the check.
_LOW, VERY_LOW = 0.3, 0.125
#: The check looks at so many genes, as far as the work, genes x samples x rank^2, allows.
_FEWEST_GENES, _MOST_GENES, _MOST_WORK = 100, 2000, 10_000_000
_MOST_VALUES = 60_000
_MOST_SAMPLES = 500
_FEW_DF = 8


def note_weights(weights: Frame, span: Host, notes: list[str]) -> None:
    relative = (weights / weights.median()).sort_values()
    low = relative[relative < VERY_LOW]
    named = f" Little is left to {name_some(low.index)}: down to {low.min():.2g} of the median weight." * (len(low) > 0)
    notes.append(f"The samples were weighted by their quality, from {weights.min():.2g} to {weights.max():.2g}.{named}")
    if len(span) - span.shape[1] < _FEW_DF:
        notes.append(
            "With so few samples, weights also favour replicates that agree by chance, which can give false findings. "
            "Use them when a sample is poor."
        )


def check_weights(logs: Labelled, weights: Array | None, tested: Host, span: Host, record: Record) -> None:
    """Checks ``weights``: no sample is so noisy that it would get a very low weight.

    `weights` are those of single values, `tested` the positions of genes with tests, and `span` the model's columns.
    """
    n, rank = span.shape
    if len(tested) < _FEWEST_GENES or n - rank < FEWEST_DF or n > _MOST_SAMPLES:
        return
    count = int(np.clip(min(_MOST_VALUES // n, _MOST_WORK // (n * rank**2)), _FEWEST_GENES, _MOST_GENES))
    chosen = tested[evenly(len(tested), count)]
    with computing(_columns(logs, chosen)) as table:
        own_weights = None if weights is None else _columns(weights, chosen).T
        found = estimate_weights(Responses(table, Rows(table.array().T), own_weights), span, tolerance=1e-4)
    if found is None:
        return
    # Residuals show only the summed noise of a pair, so neither of its samples may be blamed alone.
    alike = twins(span)
    shared = alike.sum(axis=1) / (alike @ (1 / found.weights))
    relative = shared / np.median(shared)
    lowest = relative.min()
    noisiest = np.argsort(relative)[: np.count_nonzero(relative < (VERY_LOW if lowest < VERY_LOW else _LOW))]
    seen = (
        f"Noisier than the other samples: {name_some(noisiest if logs.index is None else logs.index[noisiest])}, "
        f"which would get as little as {lowest:.2g} of the median weight."
    )
    if (alike[noisiest].sum(axis=1) > 1).any():
        seen += " The model cannot tell which of a pair of samples is the noisy one; gpuexpr explore may."
    if VERY_LOW <= lowest < _LOW:
        record.notes.append(f"{seen} --sample-weights may find more.")
    fault = f"{seen} At full weight, such a sample hides true changes. Try --sample-weights, or --exclude."
    passed = f"The noisiest sample would get {lowest:.2g} of the median weight."
    record.check("weights", [fault] if lowest < VERY_LOW else [], passed)


def _columns(values: Labelled | Array, chosen: Host) -> Host:
    with computing(values) as table:
        return to_host(table.rows.transposed().take(chosen)).T.astype(np.float64)
