"""One matrix from those of several files, by the names of their rows."""

from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.expression.matrix import NUMBERED_NOTE, Matrix, keep_rows, text_index
from gpuexpr.io.expression.naming import bare_name, sample_names
from gpuexpr.io.expression.quantifiers import Quantification
from gpuexpr.table.labels import Names

#: Files that share less of their rows than this are not of one study.
_LEAST_SHARED = 0.5


def join_samples(parts: list[Matrix], *, same_rows: bool, extension: str) -> Matrix:
    """The columns of all, over the rows of the first. Without `same_rows`, rows that a file lacks are left out."""
    first = parts[0]
    notes = [note for part in parts for note in part.notes if note != NUMBERED_NOTE]
    _check_one_kind(parts)
    names = _column_names(parts, extension)
    if all(part.row_names.equals(first.row_names) for part in parts):
        rows = [np.arange(len(first.row_names))] * len(parts)
    else:
        shared = _shared_rows(parts, same_rows, notes)
        rows = [part.row_names.get_indexer(shared) for part in parts]

    def stacked(field: str) -> Host:
        return np.hstack([getattr(part, field)[taken] for part, taken in zip(parts, rows, strict=True)])

    facts = [part.column_facts for part in parts]
    joined = replace(
        keep_rows(first, rows[0]),
        values=stacked("values"),
        column_names=text_index(names),
        column_facts=None if any(own is None for own in facts) else pd.concat(facts, ignore_index=True),
        samples_in="columns",
        notes=list(dict.fromkeys(notes)),
        stated=first.stated if all(part.stated for part in parts) else None,
        shared_share=len(rows[0]) / max(len(part.row_names) for part in parts),
        sources=[source for part in parts for source in part.sources],
    )
    if isinstance(joined, Quantification):
        return replace(joined, tpm=stacked("tpm"), lengths=stacked("lengths"))
    return joined


def _check_one_kind(parts: list[Matrix]) -> None:
    if unnamed := [str(part.sources[0]) for part in parts if part.row_names is None]:
        raise InputError(f"The rows of {name_some(unnamed)} have no names, by which to join them to the other files.")
    if len(kinds := {part.stated.kind: part.sources[0] for part in parts if part.stated}) > 1:
        described = " and ".join(f"{source} holds {kind}" for kind, source in kinds.items())
        raise InputError(f"{described}. Give files of one kind.")


def _column_names(parts: list[Matrix], extension: str) -> list[str]:
    """A file of one sample is named by its path. One of several names them itself, perhaps by their paths."""
    files = sample_names([part.sources[0] for part in parts], extension)
    if all(part.values.shape[1] == 1 for part in parts):
        return files
    owners: dict[str, Path] = {}
    for part, file in zip(parts, files, strict=True):
        if part.column_names is None and part.values.shape[1] > 1:
            raise InputError(f"{part.sources[0]} has several columns of numbers and no header to name them.")
        for column in [file] if part.column_names is None else part.column_names:
            name = bare_name(PureWindowsPath(column).name) if column.lower().endswith((".bam", ".sam")) else column
            name = name or column
            if name in owners:
                raise InputError(
                    f"The sample {name!r} is in {owners[name]} and again in {part.sources[0]}. Files that are joined "
                    "need different samples; if each is one sample, keep only its identifiers and one column."
                )
            owners[name] = part.sources[0]
    return list(owners)


def _shared_rows(parts: list[Matrix], same_rows: bool, notes: list[str]) -> Names:
    longest = max(parts, key=lambda part: len(part.row_names))
    for part in parts:
        names = part.row_names
        if len(names) < len(longest.row_names) and names.equals(longest.row_names[: len(names)]):
            raise InputError(
                f"{part.sources[0]} is cut short: it ends after {len(names):,} of the "
                f"{len(longest.row_names):,} rows of {longest.sources[0]}."
            )
    if repeating := next((part for part in parts if not part.row_names.is_unique), None):
        repeated = repeating.row_names[repeating.row_names.duplicated()].unique()
        raise InputError(
            f"{repeating.sources[0]} repeats {name_some(repeated)}, and the files do not all list the same rows in "
            "the same order, so they cannot be joined by name. Give files of one annotation or array design."
        )
    shared = every = parts[0].row_names
    for part in parts[1:]:
        shared, every = shared[shared.isin(part.row_names)], every.union(part.row_names, sort=False)
    if len(shared) == len(every):
        return shared
    shortest = min(parts, key=lambda part: len(part.row_names))
    lacking = every[~every.isin(shortest.row_names)]
    owner = next(part.sources[0] for part in parts if lacking[0] in part.row_names)
    difference = (
        f"{shortest.sources[0]} lacks {counted(len(lacking), 'row')}, such as {name_some(lacking[:1])} of {owner}"
    )
    if shared.empty:
        difference += ". If it is a sample sheet, give it with --samples"
    if same_rows or len(shared) < _LEAST_SHARED * len(longest.row_names):
        raise InputError(
            f"The files do not list the same genes: {difference}. It may be cut short, be no sample, or come from "
            "another annotation; quantify every sample against the same one."
        )
    notes.append(f"Only the {len(shared):,} rows that all files have were kept, of {len(every):,}: {difference}.")
    return shared
