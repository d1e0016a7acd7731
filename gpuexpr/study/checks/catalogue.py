"""Which checks are made at each stage of a study, in the order in which they are reported.

A row names a file of this package, and the check takes the file's name. The file has a function ``check`` of the
stage, which returns `passed` or `failed`, or None if it does not apply. It is imported when its stage is reached.

The doubts of a decision, such as ``scale``, are not here: `Record.check` takes them where the decision is made.
"""

from importlib import import_module

from gpuexpr.study.checks import stages
from gpuexpr.study.checks.finding import Finding
from gpuexpr.study.record import Check, Record

CHECKS: dict[type, list[str]] = {
    stages.Files: [
        "expression.overlap",
        "expression.labels",
        "expression.matching",
    ],
    stages.Barcodes: [
        "expression.droplets",
    ],
    stages.Sums: [
        "expression.donors",
    ],
    stages.Model: [
        "expression.replicates",
        "expression.slopes",
    ],
    stages.PreparedTable: [
        "expression.medians",
        "expression.depth",
    ],
    stages.FittedGenes: [
        "expression.centred",
        "expression.direction",
        "expression.p_values",
        "expression.weights",
    ],
    stages.Neighbours: [
        "expression.samples",
        "expression.groups",
    ],
    stages.BatchRemoval: [
        "expression.batches",
    ],
    stages.ChipFiles: [
        "chip.overlap",
        "chip.annotation",
    ],
    stages.ChipSides: [
        "chip.efficiency",
        "chip.replicates",
        "chip.likeness",
        "chip.order",
    ],
    stages.ChipCalls: [
        "chip.centred",
        "chip.direction",
    ],
}


def run_checks(stage: object, record: Record) -> None:
    """Record the checks of a stage, which is an instance of one of the classes in `CHECKS`."""
    for row in CHECKS[type(stage)]:
        finding: Finding | None = import_module(f"gpuexpr.study.checks.{row}").check(stage)
        if finding is None:
            continue
        name = row.rpartition(".")[2]
        record.checks.append(Check(name, finding.passed, finding.message))
        record.notes += finding.notes
