"""No sheet was matched by position to samples that have names, unless the names bear the match out."""

from pathlib import Path

from gpuexpr.errors import name_some
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Files
from gpuexpr.table.aliases import Frame


def check(files: Files) -> Finding | None:
    data = files.data
    if not data.samples.shape[1]:
        return None
    faults = [
        f"{Path(sheet.source).name} was matched to the samples by position, though they have names "
        f"({name_some(data.index, 3)}). If its rows are in another order, every result is wrong: add a column "
        "'sample' with these names."
        for sheet in data._by_position
        if not sheet.in_order and not _is_borne_out(sheet.typed, files.labels_in_names)
    ]
    return failed(*faults) if faults else passed("No sheet was matched by position where names could have been used.")


def _is_borne_out(sheet: Frame, labels_in_names: dict[str, list[bool | None]]) -> bool:
    """Whether the sheet has factors, and every sample's name holds its own level of each."""
    factors = [name for name in labels_in_names if name in sheet]
    return bool(factors) and all(all(labels_in_names[name]) for name in factors)
