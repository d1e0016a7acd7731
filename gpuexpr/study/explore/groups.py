"""What the commands ask of `stability`."""

from collections.abc import Sequence
from typing import Any

from gpuexpr.resampling.stability import Stability, stability
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Labelled
from gpuexpr.table.steps import Step, by_how


class GroupsResampled(Step):
    how: str
    n_resamples: int
    n_null: int
    _RESAMPLED = (
        "Stability was measured on {n_resamples} subsamples of 80%, by consensus (Monti et al. 2003) and each "
        "cluster's Jaccard index (Hennig 2007)."
    )
    NOTE = by_how(null="", distances="A table of distances cannot be compared with data that have no groups.")
    METHOD = by_how(
        null=_RESAMPLED + " The number of groups was chosen by the gap statistic (Tibshirani et al. 2001), against "
        "{n_null} random rotations of the data, which keep their covariance.",
        distances=_RESAMPLED,
    )
    OPTION = "--stability"


def resampled_groups(x: Labelled, counts: Sequence[int], method: str, record: Record, **options: Any) -> Stability:
    has_null = options.get("metric") != "precomputed"
    if not has_null:
        options["n_null"] = 0
    found = stability(x, counts, method, **options)
    record.add(GroupsResampled("null" if has_null else "distances", found.n_resamples, found.n_null))
    return found
