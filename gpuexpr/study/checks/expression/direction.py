"""Many findings that all go one way are more often a bias than biology."""

from gpuexpr.study.checks.common import are_many_and_one_way, off_scale
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import FittedGenes

_FEWEST_FINDINGS = 15


def check(fitted: FittedGenes) -> Finding:
    one_way = []
    for name, genes in fitted.changes():
        found = genes["estimate"][genes["p_adjusted"] < fitted.alpha]
        up = int((found > 0).sum())
        down = len(found) - up
        if len(found) >= _FEWEST_FINDINGS and are_many_and_one_way(up, down, len(genes)):
            one_way.append(f"{name} ({up:,} up, {down:,} down, of {len(genes):,})")
    if not one_way:
        return passed("The findings are few, or go both ways.")
    return failed(
        f"The findings are many and nearly all one way for {', '.join(one_way[:5])}.", off_scale(fitted.transform)
    )
