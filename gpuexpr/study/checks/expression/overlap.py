"""Files that were joined have most of their rows in common."""

from gpuexpr.study.checks.common import LEAST_SHARED
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Files


def check(files: Files) -> Finding | None:
    share = files.data._shared_share
    # Two files are a table and its sheet.
    if len(files.data._sources) <= 2 and share >= 1:
        return None
    if share < LEAST_SHARED:
        return failed(
            f"The files have only {share:.0%} of their rows or signal in common, and the rest was left "
            "out. They may be of different annotations: quantify all against one, and take --tx2gene from it."
        )
    return passed("The files have their rows in common.")
