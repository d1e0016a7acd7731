"""What a test that found nothing could have found."""

from collections.abc import Iterator

from gpuexpr.study.expression.steps import NothingFound
from gpuexpr.table.aliases import Frame

_POWER, _GENES_NAMED = 0.8, 3


def nothing_found(effects: Frame, alpha: float, adjust: str, min_log2_fold: float) -> Iterator[NothingFound]:
    """For each effect with tests and no finding. `detectable` is for a lone change, in a gene of median error."""
    from scipy.special import stdtrit

    for term, rows in effects[effects["p"].notna()].groupby("term", sort=False):
        if (rows["p_adjusted"] < alpha).any():
            continue
        # Alone, a gene must pass Bonferroni's limit under any adjustment.
        needed = alpha / (1 if adjust == "none" else len(rows))
        df = rows["df"].median()
        errors = stdtrit(df, _POWER) - stdtrit(df, needed / 2)
        nearest = rows.nsmallest(_GENES_NAMED, "log10_p")["position"]
        detectable = min_log2_fold + float(errors * rows["se"].median())
        yield NothingFound(str(term), tuple(nearest.tolist()), float(rows["p_adjusted"].min()), detectable)
