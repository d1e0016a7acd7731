"""An IP rises above its input. Only rises are called, so with the two exchanged nothing would be found."""

import numpy as np

from gpuexpr.backend.space import space_of
from gpuexpr.chip.differential.differences import statistics
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipSides

#: In standard errors. Noise reaches this far in few rows, and as often on either side.
_FAR = 4
_FEWEST_ROWS, _LOPSIDED = 10, 3


def check(sides: ChipSides) -> Finding | None:
    if not sides.plan.against_input:
        return None
    differences = sides.contrast.differences
    with space_of(differences.table).active():
        t, _, _ = statistics(differences)
    in_input, in_ip = int(np.count_nonzero(t < -_FAR)), int(np.count_nonzero(t > _FAR))
    if in_input < max(_FEWEST_ROWS, _LOPSIDED * in_ip):
        return passed("The input does not stand out above the IP.")
    return failed(
        f"The sample taken for the input stands far above the IP in {in_input:,} rows, and far below it in {in_ip:,}.",
        "The two may be exchanged: give the input first, or name it first in --columns.",
    )
