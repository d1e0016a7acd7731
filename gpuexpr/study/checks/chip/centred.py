"""Under the user's own scale, a shift of all rows is one that only replicates can judge."""

from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipCalls

#: In log2.
_GLOBAL_SHIFT = 0.3


def check(called: ChipCalls) -> Finding | None:
    if called.against_input or not called.has_factors:
        return None
    calls = called.calls
    level = calls["mean_reference"] + calls["mean_other"]
    shift = float(calls["log2_fold_change"][level >= level.median()].median())
    seen = f"On the scale that was given, a typical row has {2**shift:.2f} times as much in the second sample."
    is_shifted = abs(shift) > _GLOBAL_SHIFT
    if not is_shifted or called.method == "replicates":
        return passed(seen, notes=[seen])
    if called.method == "mixture":
        doubt = "The paper's mixture takes the largest group as unchanged, so it cannot show that; leave out --pool."
    else:
        doubt = (
            "With no replicates, the rows are then called nearly all alike: identical under about 1.6-fold, and "
            "changed beyond. Trust log2_fold_change rather than the calls."
        )
    change = "gain" if shift > 0 else "loss"
    return failed(seen, f"If the factors are right, this is a global {change}.", doubt, notes=[seen])
