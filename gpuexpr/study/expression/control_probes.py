"""The rows by which a platform checks itself, which are no genes."""

import re

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.study.record import Record
from gpuexpr.study.scale.normalization import without_genes
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled
from gpuexpr.table.steps import Step

#: Affymetrix; NanoString's nCounter, then its and 10x's spatial panels; Agilent.
_PROBE = re.compile(
    r"AFFX[-_.].+|(LIG_)?(POS|NEG)_[A-H]([(.][\d.]+\)?)?|Neg(Prb|Probe|Control(Probe|Codeword))[-_\d].*|"
    r"GE_BrightCorner|DarkCorner\d?|\([-+]\)(3xSLv1|E1A_r60.*)"
)
#: Columns of the annotation, by the letters of their titles, and the values in them that mark a control.
_CLASSES = {
    "codeclass": r"positive|negative|spikein|ligation|binding|purification",
    "controltype": r"-?1(\.0)?|pos|neg",
}


class ControlProbesLeftOut(Step):
    count: int
    examples: tuple[str, ...]
    NOTE = "{count:#control probe}, such as {examples:some}, were neither tested nor scaled by; see {OPTION}."
    METHOD = "We left out {count:#control probe}."
    OPTION = "--keep-controls"


def without_control_probes(
    y: Labelled, genes: Frame, symbols: Host, spike_ins: Host | None, record: Record, device: str | None
) -> Labelled:
    """They keep their rows, as missing values. Those that serve as `spike_ins` are left out as such."""
    names = zip(y.columns.astype(str), symbols, strict=True)
    is_control = np.array([bool(_PROBE.fullmatch(name) or _PROBE.fullmatch(symbol)) for name, symbol in names])
    for title, classes in genes.items():
        if marks := _CLASSES.get(re.sub(r"[^a-z]", "", str(title).lower())):
            is_control |= classes.astype(str).str.fullmatch(marks, case=False, na=False).to_numpy(bool)
    if spike_ins is not None:
        is_control &= ~spike_ins
    # A table that is mostly controls was made to study them.
    if not 0 < is_control.mean() < 0.5:
        return y
    record.add(ControlProbesLeftOut(int(is_control.sum()), tuple(symbols[is_control][:2])))
    return without_genes(Labelled(y.values, y.index, y.columns), is_control, device)
