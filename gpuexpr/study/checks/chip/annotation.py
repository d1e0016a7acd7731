"""The annotation is of the samples' genome."""

from gpuexpr.intervals.overlaps import annotated_share
from gpuexpr.study.checks.common import LEAST_SHARED, OTHER_GENOME
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipFiles


def check(files: ChipFiles) -> Finding | None:
    if files.features is None:
        return None
    share = annotated_share(files.table.intervals, files.features)
    if share < LEAST_SHARED:
        return failed(
            f"Only {share:.0%} of the rows lie on chromosomes that --annotation has. {OTHER_GENOME} Give one that fits."
        )
    return passed("The annotation covers the rows' chromosomes.")
