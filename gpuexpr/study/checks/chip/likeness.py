"""Without replicates, the noise is that of most rows, which must then be unchanged."""

from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipSides
from gpuexpr.study.contrast import UNLIKE


def check(sides: ChipSides) -> Finding | None:
    if sides.contrast.has_replicates or sides.plan.against_input:
        return None
    scatter = sides.contrast.trend.scatter
    if scatter >= UNLIKE:
        return failed(
            f"The two samples differ {2**scatter:.1f}-fold at a typical strong row. With no replicates that "
            "is taken for noise, so only the most extreme changes are called. Give replicates; if the reference is an "
            "input, use --against-input; and check that the samples are of one mark."
        )
    return passed("Most rows are alike in the two samples.")
