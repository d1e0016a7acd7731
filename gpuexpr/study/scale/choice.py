"""The choice of a table's transform: the user's, or else that of the scale which is recognised."""

from gpuexpr.errors import check_choice
from gpuexpr.stats.changes import ZerosMissing
from gpuexpr.study.record import Record
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.kinds import CLEAR_OF_ZERO, COUNTS, LOGS, NOUNS, RATIOS, TRANSFORMS, Scale, Undecided
from gpuexpr.study.scale.recogniser import recognise
from gpuexpr.study.subsample import spread_values
from gpuexpr.table.containers import Labelled, Stated, computing
from gpuexpr.table.steps import Step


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


def scale_of(x: Labelled, stated: Stated | None) -> Scale:
    with computing(x) as table:
        return recognise(spread_values(table), samples=x.index, genes=x.columns, stated=stated)


def choose_transform(x: Labelled, stated: Stated | None, asked: str, record: Record) -> tuple[Labelled, str]:
    """The table, and the transform that was asked for or that it calls for. Checks ``scale``."""
    check_choice("transform", asked, ("auto", *TRANSFORMS))
    try:
        scale = scale_of(x, stated)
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
    if scale.kind == LOGS:
        x = _without_false_zeros(x, record)
    return x, scale.transform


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
