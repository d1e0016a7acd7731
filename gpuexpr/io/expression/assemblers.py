"""Cufflinks and StringTie, whose abundances are already divided by length and depth."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, keep_rows, text_index
from gpuexpr.io.expression.measured import amounts_in, annotation_in, numbers_in
from gpuexpr.io.expression.opened import Opened, column_of, find_column, key_of
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.table.containers import Stated

_CUFFLINKS = ("trackingid", "classcode", "locus")
_STRINGTIE_GENES = ("geneid", "reference", "coverage", "fpkm", "tpm")
_STRINGTIE_TRANSCRIPTS = ("tname", "cov", "fpkm")
#: Each run numbers what it assembles from 1. Merged assemblies have other prefixes.
_NUMBERED_BY_THE_RUN = r"(STRG|CUFF)\.\d+(\.\d+)?"


def is_cufflinks(file: Opened) -> bool:
    return file.has_columns(*_CUFFLINKS)


def is_cufflinks_isoforms(file: Opened) -> bool:
    return "isoform" in file.path.name.lower()


def read_cufflinks(file: Opened) -> Matrix:
    """Cufflinks has one column ``FPKM``, and Cuffdiff a column ``NAME_FPKM`` for each condition."""
    grid = file.table_under(*_CUFFLINKS)
    columns = [j for j, name in enumerate(grid.names) if key_of(name).endswith("fpkm")] or [column_of(grid, "fpkm")]
    names = [re.sub(r"(?i)[\W_]*fpkm$", "", grid.names[j]) for j in columns]
    values = numbers_in(grid, columns)
    for j, name in enumerate(names):
        status = find_column(grid, key_of(name or "fpkm") + "status")
        if status is not None and (failed := np.isin(grid.text(status), ["FAIL", "HIDATA"])).any():
            values[failed, j] = np.nan
            grid.notes.append("Values whose status is FAIL or HIDATA were taken as missing.")
    grid.notes.append("Cufflinks' FPKM were taken.")
    matrix = Matrix(
        values=values,
        row_names=text_index(grid.text(column_of(grid, "trackingid")), "tracking_id"),
        column_names=text_index(names) if all(names) else None,
        row_facts=annotation_in(grid, "geneshortname", "locus"),
        samples_in="columns",
        notes=grid.notes,
        stated=Stated("normalized", "Cufflinks gives FPKM"),
    )
    return _loci_summed(without_totals(matrix))


def is_stringtie(file: Opened) -> bool:
    return file.has_columns(*_STRINGTIE_GENES) or is_stringtie_transcripts(file)


def is_stringtie_transcripts(file: Opened) -> bool:
    return file.has_columns(*_STRINGTIE_TRANSCRIPTS)


def read_stringtie(file: Opened) -> Matrix:
    grid = file.table_under("fpkm")
    ids, unit = column_of(grid, "tname", "geneid"), column_of(grid, "tpm", "fpkm")
    grid.notes.append(f"StringTie's {grid.names[unit].upper()} were taken.")
    matrix = Matrix(
        values=amounts_in(grid, [unit]),
        row_names=text_index(grid.text(ids), grid.names[ids]),
        row_facts=annotation_in(grid, "genename"),
        samples_in="columns",
        notes=grid.notes,
        stated=Stated("normalized", f"StringTie gives {grid.names[unit].upper()}"),
    )
    return _loci_summed(matrix)


def _loci_summed(matrix: Matrix) -> Matrix:
    """Both tools give a gene a row for each of its separate loci, in an order that changes between runs."""
    repeated = matrix.row_names.duplicated()
    if not repeated.any():
        return matrix
    matrix.notes.append("Where a gene has a row for each of several loci, these were summed.")
    sums = pd.DataFrame(matrix.values).groupby(matrix.row_names.to_numpy(), sort=False).sum(min_count=1)
    return replace(keep_rows(matrix, ~repeated), values=sums.to_numpy())


def comparable_genes(parts: list[Matrix]) -> list[Matrix]:
    """Without the genes that each run assembled for itself: equal numbers there are different genes."""
    if len(parts) == 1:
        return parts
    kept = []
    for part in parts:
        own = np.asarray(part.row_names.str.fullmatch(_NUMBERED_BY_THE_RUN), bool)
        if own.mean() > 0.5:
            raise InputError(
                f"{part.sources[0]} has {own.sum():,} names such as {name_some(part.row_names[own][:1])}, "
                "which mean another gene in each sample. Merge the assemblies, and quantify every sample against "
                "the result (stringtie -e -G, or cufflinks -G)."
            )
        if own.any():
            part.notes.append("Genes named STRG.n or CUFF.n were left out, since each sample numbers its own.")
        kept.append(keep_rows(part, ~own))
    return kept
