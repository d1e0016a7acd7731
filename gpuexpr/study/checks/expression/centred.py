"""The typical gene does not change with any coefficient or contrast."""

import numpy as np

from gpuexpr.study.checks.common import off_scale
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import FittedGenes

#: In log2, over the whole range of a term.
_OFF_CENTRE = 0.3


def check(fitted: FittedGenes) -> Finding:
    ranges = dict(zip(fitted.design.names, np.ptp(fitted.design.matrix, axis=0), strict=True))
    off_centre = []
    for name, genes in fitted.changes():
        median = genes["estimate"].median()
        agreeing = np.mean(np.sign(genes["estimate"]) == np.sign(median))
        # Three quarters, or 3.5 standard errors above a half.
        beyond_chance = max(0.75, 0.5 + 1.75 / np.sqrt(len(genes)))
        if abs(median) * ranges.get(name, 1.0) > _OFF_CENTRE and agreeing > beyond_chance:
            off_centre.append(f"{name} ({median:+.2f})")
    if not off_centre:
        return passed("The typical gene does not change.")
    return failed(
        f"The median log fold change is far from 0 for {', '.join(off_centre[:5])}.", off_scale(fitted.transform)
    )
