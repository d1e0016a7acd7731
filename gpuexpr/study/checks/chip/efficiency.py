"""The difference does not follow the level of signal, as it does under a weaker IP."""

from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import ChipSides
from gpuexpr.study.contrast import UNLIKE
from gpuexpr.study.sides import side_names

#: In log2: by how much a trend must exceed its span for the span alone to mislead.
_BENT = 0.1


def check(sides: ChipSides) -> Finding:
    contrast, span = sides.contrast, sides.contrast.trend.span
    if sides.plan.expects_a_trend or not contrast.trend.is_steep:
        removed = f"A trend of {span:+.2f} in log2 along the level of signal was removed; see --no-trend."
        if contrast.trend.swing > abs(span) + _BENT:
            removed += f" It is not straight: its highest and lowest points are {contrast.trend.swing:.2f} apart."
        return passed(
            f"The difference moves by {span:+.2f} in log2 from weak rows to strong ones.",
            notes=[removed] if contrast.removed_trend else [],
        )
    reference, other = side_names(sides.table)
    weaker = other if span < 0 else reference
    cause = "its IP was less efficient" if contrast.seen.are_counts else "its IP was less efficient, or by a dye's bias"
    seen = f"From weak rows to strong ones, {weaker} falls {2 ** abs(span):.1f}-fold behind the other, as if {cause}."
    if contrast.removed_trend:
        return failed(
            seen,
            "This trend was removed, so a loss of the mark at every site would be hidden. If you expect one, give "
            "spike-in factors with --scale-factors, or keep the trend with --no-trend.",
        )
    if contrast.trend.scatter >= UNLIKE:
        # Samples so unlike have a trend of their own, which is no fault.
        return passed(
            "The samples are too unlike for their efficiencies to be compared.",
            notes=["The samples are too unlike to tell a trend from their biology, so only depth was corrected."],
        )
    return failed(seen, "The trend was kept, as asked, so it may account for many of the calls; see --no-trend.")
