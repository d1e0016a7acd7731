"""Proportions, as of methylation or of exon inclusion: recognising them, and their M-values."""

import re

import numpy as np

from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, counted
from gpuexpr.study.record import Record
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.kinds import LARGEST_LOG, PROPORTIONS, Scale
from gpuexpr.study.subsample import column_medians, evenly, spread_values
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names, has_names
from gpuexpr.table.steps import Step

_IN_SAMPLE = re.compile(r"(?i)(?<![a-z])(beta|psi|meth(yl(ation)?)?|proportion|fraction|percent(age)?)(?![a-z])|%")
_CPG_PROBE = re.compile(r"cg\d{8}(_\w+)?")
#: A correction for background or probe type may carry a proportion this far past 0 or 1.
_OVERSHOOT = 0.05
#: The limits of how near 0 a proportion is allowed: an array's resolution, and half a read of ten.
_NEAREST, _FURTHEST = 0.001, 0.05


class MValuesTaken(Step):
    are_percentages: bool
    #: How far from 0 and 1 the values were kept, if any lay there.
    margin: float

    def note(self) -> str:
        what = "They were read as percentages, and" if self.are_percentages else "They were"
        return f"{what} turned into M-values, log2(p / (1 - p)){self._kept}."

    def method(self) -> str:
        return f"Proportions were converted to M-values, log2(p / (1 - p)){self._kept}."

    @property
    def _kept(self) -> str:
        return f", with p kept between {self.margin:g} and {1 - self.margin:g}" if self.margin else ""


def as_proportions(values: Host, samples: Names, genes: Names) -> Scale | None:
    """The scale of (samples, genes) values that their names, or their scatter, show to be proportions."""
    evidence = Evidence(values)
    if not evidence.positive.size or evidence.cells[0] < 0:
        return None
    whole = _whole(evidence)
    if evidence.cells[-1] > whole or (whole == 100 and evidence.largest <= LARGEST_LOG):
        return None
    bounded = f"they lie between 0 and {whole:g}"
    if has_names(samples) and all(_IN_SAMPLE.search(str(name)) for name in samples[:20]):
        return Scale(PROPORTIONS, f"{bounded} and the samples' names say so")
    if has_names(genes) and np.mean([bool(_CPG_PROBE.fullmatch(str(n))) for n in genes[evenly(len(genes), 200)]]) > 0.5:
        return Scale(PROPORTIONS, f"{bounded} and the genes are named like CpG probes")
    if _are_squeezed_at_both_ends(evidence.values / whole):
        return Scale(PROPORTIONS, f"{bounded} and vary least near both ends")
    return None


def _are_squeezed_at_both_ends(shares: Host) -> bool:
    """A proportion's variance goes as p (1 - p). That of a table which was merely rescaled does not."""
    shares = shares[:, np.count_nonzero(~np.isnan(shares), axis=0) > 1]
    if not shares.size:
        return False
    levels = column_medians(shares)
    spreads = column_medians(np.abs(shares - levels))
    parts = [spreads[at] for at in (levels < 0.15, np.abs(levels - 0.5) < 0.25, levels > 0.85)]
    if min(map(len, parts)) < max(5, 0.02 * len(levels)):
        return False
    low, middle, high = map(np.median, parts)
    return bool(middle > 1.3 * max(low, high))


def _whole(evidence: Evidence) -> float:
    return 100.0 if evidence.cells.size and evidence.largest > 1 + _OVERSHOOT else 1.0


def shares_of(table: Table) -> tuple[Array, float]:
    """The values as shares of 1, and what they were shares of."""
    xp, whole = table.space.xp, _whole(Evidence(spread_values(table)))
    shares = table.array() / whole
    if outside := int(to_host(xp.count_nonzero(xp.abs(shares - 0.5) > 0.5 + _OVERSHOOT))):
        raise InputError(
            f"Proportions lie between 0 and {whole:g}, but the table has {counted(outside, 'value')} beyond. If these "
            "are M-values already, say --transform none; if they mark missing values, leave their cells empty."
        )
    return shares, whole


def m_values(table: Table, record: Record) -> Array:
    """0 and 1 have no M-value. They are moved half way to the nearest values that the table commonly holds."""
    xp = table.space.xp
    shares, whole = shares_of(table)
    margin = 0.0
    if to_host(xp.any((shares <= 0) | (shares >= 1))):
        seen = spread_values(table) / whole
        inside = np.minimum(seen, 1 - seen)[(seen > 0) & (seen < 1)]
        nearest = np.quantile(inside, 0.01) / 2 if inside.size else _FURTHEST
        margin = float(f"{np.clip(nearest, _NEAREST, _FURTHEST):.1g}")
        shares = xp.where(shares < margin, margin, xp.where(shares > 1 - margin, 1 - margin, shares))
    record.add(MValuesTaken(whole == 100, margin))
    return xp.log2(shares / (1 - shares))
