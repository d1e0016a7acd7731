"""The choice of a table's transform: the user's, or else that of the scale which is recognised."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gpuexpr.errors import check_choice
from gpuexpr.stats.changes import ZerosMissing
from gpuexpr.study.record import Record
from gpuexpr.study.scale.cycles import as_cycles
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.kinds import (
    CLEAR_OF_ZERO,
    COUNTS,
    CT,
    INTENSITIES,
    LOGS,
    NOUNS,
    PROPORTIONS,
    RATIOS,
    SAMPLE_TRANSFORMS,
    Scale,
    Undecided,
)
from gpuexpr.study.scale.proportions import as_proportions
from gpuexpr.study.scale.recogniser import from_sample_names, recognise
from gpuexpr.study.subsample import spread_values
from gpuexpr.table.containers import Labelled, Stated, computing
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression


class ScaleRecognised(Step):
    kind: str
    reason: str
    OPTION = "--transform"

    def note(self) -> str:
        used = ", and were used as they are" if self.kind == LOGS else ""
        return f"The values look like {NOUNS[self.kind]}, as {self.reason}{used}; {self.OPTION} overrides this."


class ZerosTakenForMissing(Step):
    NOTE = "Zeros count as missing, since all other values are far above them."
    METHOD = "Zeros were treated as missing values."


def scale_of(x: Labelled, stated: Stated | None, files: Sequence[Path] = ()) -> Scale:
    """That of a table of samples, which may also hold cycle thresholds or proportions."""
    if stated is not None and stated.kind in (CT, PROPORTIONS):
        return Scale(*stated)
    with computing(x) as table:
        values = spread_values(table)
    claimed = stated or from_sample_names(x.index)
    # The format of an array says nothing of what it measured, and methylation is kept in the same ones.
    may_be_shares = claimed is None or claimed.kind in (INTENSITIES, RATIOS)
    if may_be_shares and (found := as_proportions(values, x.index, x.columns)):
        return found
    if claimed is None and (found := as_cycles(values, x.index, x.columns, files)):
        return found
    return recognise(values, samples=x.index, genes=x.columns, stated=stated)


def choose_transform(x: "Expression", asked: str, record: Record) -> tuple[Labelled, str]:
    """The table, and the transform that was asked for or that it calls for. Checks ``scale``."""
    check_choice("transform", asked, ("auto", *SAMPLE_TRANSFORMS))
    try:
        scale = scale_of(x, x._stated, x._sources)
    except Undecided:
        if asked == "auto":
            raise
        record.check("scale", [], f"The transform {asked!r} was asked for.")
        return x, asked
    if asked != "auto":
        record.check(
            "scale", faults_of_transform(asked, scale), f"The transform {asked!r} does not clash with the values."
        )
        return x, asked
    record.add(ScaleRecognised(scale.kind, scale.reason))
    seen = f"The values look like {scale.noun}, as {scale.reason}."
    record.check("scale", [scale.caveat] if scale.caveat else [], seen)
    return _without_false_zeros(x, record) if scale.kind == LOGS else x, scale.transform


def _without_false_zeros(logs: Labelled, record: Record) -> Labelled:
    """Among logs that all lie far above it, 0 stands for a value that was not measured."""
    with computing(logs) as table:
        evidence = Evidence(spread_values(table, 50_000))
        if evidence.has_negatives or not evidence.zero_share or evidence.positive_quantile(0.001) < CLEAR_OF_ZERO / 2:
            return logs
        record.add(ZerosTakenForMissing())
        record.recipe.add(change := ZerosMissing())
        return Labelled(table.deliver(change(table.array())), logs.index, logs.columns)


def faults_of_transform(asked: str, scale: Scale) -> list[str]:
    """A sentence if doing as told is likely to spoil the result."""
    seen = f"The values look like {scale.noun}, as {scale.reason},"
    if asked == scale.transform or (asked == "none" and scale.kind == PROPORTIONS):
        return []
    if scale.kind in (CT, PROPORTIONS) or (asked == CT and scale.kind != LOGS):
        return [] if scale.caveat else [f"{seen} but the transform is {asked!r}. Try --transform {scale.transform}."]
    if asked in (CT, PROPORTIONS):
        return []
    if asked == "none" and scale.kind != LOGS:
        return [
            f"{seen} but were used as they are, so the strongest genes and the deepest samples decide the result. "
            f"Try --transform {scale.transform}."
        ]
    if asked != "none" and scale.kind == LOGS:
        return [f"{seen} but were transformed as {asked!r}, which takes logs again. Try --transform none."]
    if asked == "counts" and scale.kind == RATIOS:
        return [f"{seen} but were taken for {NOUNS[COUNTS]}. Try --transform {scale.transform}."]
    return []
