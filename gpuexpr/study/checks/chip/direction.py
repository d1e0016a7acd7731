"""Many calls of one kind are more often a bias than biology."""

from gpuexpr.intervals.regions import DIFFERENTIAL
from gpuexpr.study.checks.common import are_many_and_one_way
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipCalls


def check(called: ChipCalls) -> Finding | None:
    if called.against_input or called.has_factors:
        return None
    calls, n_rows = called.calls, len(called.calls)
    changes = calls["log2_fold_change"][calls["call"].isin(DIFFERENTIAL)]
    up, down = int((changes > 0).sum()), int((changes < 0).sum())
    if not are_many_and_one_way(up, down, n_rows):
        return passed("The calls are few, or go both ways.")
    return failed(
        f"The calls are many and nearly all one way: {up:,} enriched and {down:,} depleted of {n_rows:,} rows. Unless "
        "you expect a global change, the samples are not on one scale; check them on the MA plot, and see "
        "--scale-factors, --no-normalize and --against-input."
    )
