"""salmon, sailfish, kallisto and RSEM: one sample's estimated counts, beside its lengths and TPM."""

from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.measured import amounts_in, annotation_in
from gpuexpr.io.expression.opened import Opened, column_of, find_column, key_of
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.containers import Stated

#: A million, less what rounding may lose.
_LEAST_TOTAL_TPM = 0.98e6


@dataclass(kw_only=True)
class Quantification(Matrix):
    """Estimated counts, with what it takes to sum them by gene. Both arrays have the shape of `values`."""

    tpm: Host
    lengths: Host


class Quantifier(NamedTuple):
    """A tool's columns, by key. Of several keys, the first that occurs is taken."""

    name: str
    identifiers: tuple[str, ...]
    counts: str
    lengths: tuple[str, ...]

    def recognises(self, file: Opened) -> bool:
        return any(file.has_columns(length, self.counts, "tpm") for length in self.lengths)

    def _naming_column(self, grid: Grid) -> int:
        """R and pandas blank or rename the heading of the identifiers, which stay in front of the lengths."""
        # Beside IsoPct the rows are isoforms, which their gene's identifier does not name.
        keys = ("transcriptid",) if find_column(grid, "isopct") is not None else self.identifiers
        if find_column(grid, *keys) is not None:
            return column_of(grid, *keys)
        known = (*self.lengths, self.counts, "tpm", "transcriptids")
        leading = list(takewhile(lambda j: key_of(grid.names[j]) not in known, range(len(grid.names))))
        if not leading:
            raise InputError(f"{grid.source} has the columns of {self.name}, but none that names the rows.")
        # Row numbers may stand before them.
        return next((j for j in leading if not grid.guess(j).is_mostly_numbers), leading[-1])

    def read(self, file: Opened) -> Quantification:
        grid = file.table_under(self.counts, "tpm")
        ids = self._naming_column(grid)
        columns = [column_of(grid, self.counts), column_of(grid, "tpm"), column_of(grid, *self.lengths)]
        values = amounts_in(grid, columns)
        if (total := values[:, 1].sum()) < _LEAST_TOTAL_TPM:
            grid.notes.append(
                f"The TPM of {file.path} add up to {total:,.0f}, not a million: it is filtered or cut short."
            )
        grid.notes.append(f"{self.name}'s estimated counts were taken, and not its TPM.")
        return Quantification(
            values=values[:, :1],
            tpm=values[:, 1:2],
            lengths=values[:, 2:],
            row_names=text_index(grid.text(ids), grid.names[ids]),
            row_facts=None if key_of(grid.names[ids]) == "geneid" else annotation_in(grid, "geneid"),
            samples_in="columns",
            notes=grid.notes,
            stated=Stated("counts", f"{self.name} gives estimated counts"),
        )


SALMON = Quantifier("salmon", ("name",), "numreads", ("effectivelength", "length"))
KALLISTO = Quantifier("kallisto", ("targetid",), "estcounts", ("efflength", "length"))
RSEM = Quantifier("RSEM", ("transcriptid", "geneid"), "expectedcount", ("effectivelength", "length"))


def refuse_edited_estimates(grid: Grid, matrix: Matrix) -> None:
    """With a heading changed the tool is not recognised, and one sample's counts and TPM would pass for two samples."""
    if find_column(grid, "effectivelength", "efflength") is None or matrix.values.shape[1] < 2:
        return
    units = {"tpm", SALMON.counts, KALLISTO.counts, RSEM.counts}
    if any(key_of(name) in units for name in matrix.column_names):
        raise InputError(
            f"{grid.source} looks like one sample's file from salmon, kallisto or RSEM with a column renamed or "
            f"removed: {name_some(matrix.column_names)} would be read as samples. Give the file as the tool wrote it."
        )


def is_not_named_for_genes(file: Opened) -> bool:
    """salmon and kallisto write genes and transcripts under one header, so only the file's name tells."""
    return not any(mark in file.path.name.lower() for mark in ("genes.sf", "quant.genes", "abundance.gene"))


def is_rsem_isoforms(file: Opened) -> bool:
    return any(file.has_columns(key, "expectedcount") for key in ("transcriptid", "isopct"))
