"""The p-values do not heap near 1, as they do when the noise is overestimated."""

import numpy as np

from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import FittedGenes
from gpuexpr.study.portion import FEWEST_GENES

#: A flat histogram has a fifth of its p-values above 0.8, and a heap this share.
_HEAP = 0.4


def check(fitted: FittedGenes) -> Finding:
    heaps = []
    for name, p in fitted.anova["p"].dropna().groupby(fitted.anova["term"], sort=False):
        share = np.mean(p > 0.8)
        # Four standard errors above a fifth.
        beyond_chance = 0.2 + 1.6 / np.sqrt(len(p))
        if len(p) >= FEWEST_GENES and share > max(_HEAP, beyond_chance):
            heaps.append(f"{name} ({share:.0%} above 0.8, where chance gives 20%)")
    if not heaps:
        return passed("The p-values do not heap near 1.")
    return failed(
        f"The p-values heap near 1 for {', '.join(heaps[:5])}, so true changes are being missed. Something that is "
        "not in the model varies within the groups: a batch, a pairing or an outlying sample. Look for it with "
        "gpuexpr explore, and add it to --formula."
    )
