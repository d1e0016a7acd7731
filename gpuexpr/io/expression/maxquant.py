"""MaxQuant's proteinGroups.txt: one kind of intensity, without the rows that are not the sample's proteins."""

import re

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, keep_columns, keep_rows, text_index
from gpuexpr.io.expression.measured import annotation_in, are_unlogged, numbers_in
from gpuexpr.io.expression.opened import Opened, column_of, find_column, key_of
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.containers import Stated

_IDENTIFIERS = ("proteinids", "majorityproteinids")
#: Best first. A space stands for any punctuation, since R and others rewrite the names.
_QUANTITIES = {
    "corrected reporter intensities": r"reporter intensity corrected (\d.*)",
    # Before version 1.6 these are the corrected ones, and the others are marked "not corrected".
    "reporter intensities": r"reporter intensity (\d.*)",
    "LFQ intensities": r"lfq intensity (.+)",
    "intensities, which it does not normalise,": r"intensity (.+)",
    "iBAQ values": r"ibaq (?!peptides$)(.+)",
    "summed intensities": r"(intensity)",
}
#: The columns that flag such rows, and the prefix that their identifiers have.
_UNWANTED = {
    "contaminants": (("potentialcontaminant", "contaminant"), "CON__"),
    "decoys": (("reverse", "decoy"), "REV__"),
    "only identified by site": (("onlyidentifiedbysite",), None),
}


def is_maxquant(file: Opened) -> bool:
    return any(_columns_like(cells, pattern) for cells in _headers(file) for pattern in _QUANTITIES.values())


def _headers(file: Opened) -> list[list[str]]:
    if not any(file.has_columns(key) for key in _IDENTIFIERS):
        return []
    return [cells for cells in file.top if any(key_of(cell) in _IDENTIFIERS for cell in cells)]


def _columns_like(names: list[str], pattern: str) -> dict[int, str]:
    """The sample's name for each column that matches."""
    spelled = re.compile(pattern.replace(" ", "[ ._]"), re.IGNORECASE)
    return {j: match[1] for j, name in enumerate(names) if (match := spelled.fullmatch(name))}


def read_maxquant(file: Opened) -> Matrix:
    grid = file.table_under(next(key for key in _IDENTIFIERS if file.has_columns(key)))
    ids = column_of(grid, *_IDENTIFIERS)
    quantity, samples = _quantity(grid, file.options.measure)
    values = numbers_in(grid, list(samples))
    grid.notes.append(f"MaxQuant's {quantity} were taken; see --measure.")
    if (zeros := values == 0).any():
        values[zeros] = np.nan
        grid.notes.append(f"Its zeros, {zeros.mean():.1%} of the values, mean not measured and were taken as missing.")
    matrix = Matrix(
        values=values,
        row_names=text_index(grid.text(ids), grid.names[ids]),
        column_names=text_index(list(samples.values())),
        row_facts=annotation_in(grid, "genenames", "proteinnames"),
        samples_in="columns",
        notes=grid.notes,
        # Perseus keeps the columns' names when it takes logs.
        stated=Stated("intensities", "MaxQuant gives intensities") if are_unlogged(values) else None,
    )
    matrix = without_totals(keep_rows(matrix, ~_unwanted(grid, ids)))
    empty = np.isnan(matrix.values).all(axis=0)
    if empty.all():
        raise InputError(f"{file.path} has no intensity above 0, contaminants and decoys apart.")
    if empty.any():
        grid.notes.append(
            f"Left out samples in which nothing was measured: {name_some(matrix.column_names[empty], 8)}."
        )
    return keep_columns(matrix, ~empty)


def _quantity(grid: Grid, asked: str | None) -> tuple[str, dict[int, str]]:
    """The best kind of column, less those that sum over experiments or over SILAC labels."""
    wanted = _QUANTITIES
    if asked is not None:
        words = asked.lower().split()
        own = (
            pattern
            for pattern in _QUANTITIES.values()
            if pattern.rpartition(" ")[0].split() in (words, [*words, "intensity"])
        )
        wanted = {f"columns of {asked.lower()}": next(own, " ".join(map(re.escape, words)) + " (.+)")}
    for quantity, pattern in wanted.items():
        samples = _columns_like(grid.names, pattern)
        channel = r"\d+" if "reporter" in quantity else "[LMH]"
        is_labelled = "reporter" in quantity or any(key_of(name).startswith("ratiohl") for name in grid.names)
        if samples and is_labelled:
            by_experiment = {j: name for j, name in samples.items() if re.fullmatch(f"{channel}[ ._].+", name)}
            by_channel = {j: name for j, name in samples.items() if re.fullmatch(channel, name)}
            samples = by_experiment or by_channel or samples
        if samples:
            return quantity, samples
    if asked is not None:
        raise InputError(
            f"No heading in {grid.source} starts with the --measure {asked!r}. Try iBAQ, LFQ or Intensity."
        )
    raise InputError(f"{grid.source} has no column of intensities; its header may be damaged.")


def _unwanted(grid: Grid, ids: int) -> Host:
    found = {}
    for label, (keys, prefix) in _UNWANTED.items():
        if (column := find_column(grid, *keys)) is not None:
            found[label] = np.isin(np.char.lower(grid.text(column).astype(str)), ["+", "true"])
        else:
            found[label] = np.array([prefix is not None and name.startswith(prefix) for name in grid.text(ids)])
    unwanted = np.any(list(found.values()), axis=0)
    if unwanted.any():
        kinds = ", ".join(f"{label} ({rows.sum():,})" for label, rows in found.items() if rows.any())
        grid.notes.append(f"Left out {unwanted.sum():,} of {len(unwanted):,} protein groups: {kinds}.")
    return unwanted
