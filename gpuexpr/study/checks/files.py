"""Checks on the files as they were read: that they belong together, and that their sheet is theirs."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from gpuexpr.errors import name_some
from gpuexpr.intervals.overlaps import annotated_share
from gpuexpr.study.design.spelling import levels_in_names
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.spellings import as_text

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

#: Of their rows or their signal, files that belong together have at least this share in common.
_LEAST_SHARED = 0.8
_OTHER_GENOME = "They may be of different genomes or builds, or name their chromosomes differently."


def check_expression_files(data: "Expression", factors: Iterable[str], record: Record) -> None:
    """`factors` are the sheet's columns that the samples' names might spell out. There are none for single cells."""
    # Two files are a table and its sheet.
    if len(data._sources) > 2 or data._shared_share < 1:
        _check_overlap(data._shared_share, record)
    if data.samples.shape[1]:
        in_names = {name: levels_in_names(data.samples[name]) for name in factors if name in data.samples}
        _check_labels(data.samples, in_names, record)
        _check_matching(data, in_names, record)


def _check_overlap(share: float, record: Record) -> None:
    fault = (
        f"The files have only {share:.0%} of their rows or signal in common, and the rest was left "
        "out. They may be of different annotations: quantify all against one, and take --tx2gene from it."
    )
    record.check("overlap", [fault] if share < _LEAST_SHARED else [], "The files have their rows in common.")


def _check_labels(sheet: Frame, in_names: dict[str, list[bool | None]], record: Record) -> None:
    faults = []
    for factor, agreements in in_names.items():
        if wrong := [sample for sample, agrees in enumerate(agreements) if agrees is False]:
            level, names = as_text(sheet[factor].iloc[wrong[0]]), sheet.index[wrong]
            likewise = f"; likewise for {name_some(names[1:])}" if len(wrong) > 1 else ""
            faults.append(
                f"The sheet gives {factor!r} as {level!r} for {names[0]!r}, but the sample's name says "
                f"otherwise{likewise}. The sheet's rows may be in another order than the samples, or a label may be "
                "wrong: give each row its sample's name."
            )
    record.check("labels", faults, "No sample's name contradicts its labels.")


def _check_matching(data: "Expression", in_names: dict[str, list[bool | None]], record: Record) -> None:
    faults = [
        f"{Path(sheet.source).name} was matched to the samples by position, though they have names "
        f"({name_some(data.index, 3)}). If its rows are in another order, every result is wrong: add a column "
        "'sample' with these names."
        for sheet in data._by_position
        if not sheet.in_order and not _is_borne_out(sheet.typed, in_names)
    ]
    record.check("matching", faults, "No sheet was matched by position where names could have been used.")


def _is_borne_out(sheet: Frame, labels_in_names: dict[str, list[bool | None]]) -> bool:
    """Whether the sheet has factors, and every sample's name holds its own level of each."""
    factors = [name for name in labels_in_names if name in sheet]
    return bool(factors) and all(all(labels_in_names[name]) for name in factors)


def check_chip_files(shared_share: float, intervals: Frame | None, features: Frame | None, record: Record) -> None:
    """The samples, and the annotation's `features` if there are any, are of one genome."""
    fault = (
        f"Only {shared_share:.0%} of one file's signal lies on chromosomes that all the files have, and the "
        f"rest was left out. {_OTHER_GENOME} Compare the names in the files' first columns."
    )
    record.check("overlap", [fault] if shared_share < _LEAST_SHARED else [], "The samples cover the same chromosomes.")
    if features is None:
        return
    share = annotated_share(intervals, features)
    fault = (
        f"Only {share:.0%} of the rows lie on chromosomes that --annotation has. {_OTHER_GENOME} Give one that fits."
    )
    faults = [fault] if share < _LEAST_SHARED else []
    record.check("annotation", faults, "The annotation covers the rows' chromosomes.")
