"""The samples' files are of one genome."""

from gpuexpr.study.checks.common import LEAST_SHARED, OTHER_GENOME
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipFiles


def check(files: ChipFiles) -> Finding:
    share = files.table.shared_share
    if share < LEAST_SHARED:
        return failed(
            f"Only {share:.0%} of one file's signal lies on chromosomes that all the files have, and the "
            f"rest was left out. {OTHER_GENOME} Compare the names in the files' first columns."
        )
    return passed("The samples cover the same chromosomes.")
