"""Which gene each transcript belongs to, from a table, GTF or GFF3."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.opened import Opened, key_of
from gpuexpr.io.genome.gff import flavour, read_attributes
from gpuexpr.io.text.delimited import from_text
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.io.text.tables import read_grid
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.labels import Names

_HEADING = re.compile(r"[a-z]*(gene|transcript|tx|target|symbol)[a-z]*")
#: Ever looser ways to compare names, each with what it overlooks.
_SPELLINGS: dict[str, Callable[[Names], Names]] = {
    "": lambda names: names,
    "what follows a '|'": lambda names: names.str.replace(r"\|.*", "", regex=True),
    "their versions": lambda names: names.str.replace(r"^transcript:|(\.\d+)?\|.*|\.\d+$", "", regex=True),
}


def genes_of(transcripts: Names, path: Path, options: ReadOptions, notes: list[str]) -> Frame:
    """A row per transcript: ``gene``, missing where the map has none, and ``gene_name`` if the map has that."""
    table = _read_map(Opened(path, ReadOptions(encoding=options.encoding)), transcripts)
    key = _transcript_column(table, transcripts)
    gene, *others = _gene_columns(table, key)
    if table[gene].nunique() > table[key].nunique():
        raise InputError(f"The table's rows match the genes of {path}, not its transcripts; leave out --tx2gene.")
    named = [column for column in others if re.search("genename|symbol", column)]
    table = table[~table[gene].isin(["", "NA"])].drop_duplicates([key, gene])
    if len(twice := table[key][table[key].duplicated()]):
        notes.append(f"{path.name} gives several genes for {name_some(twice.unique())}; the first was taken.")
        table = table.drop_duplicates(key)
    rows = _rows_of(transcripts, table[key], table[gene], notes)
    found = pd.DataFrame({"gene": table[gene]})
    if named:
        found["gene_name"] = table[named[0]]
    if (rows < 0).all():
        raise InputError(
            f"No transcript of the table, such as {name_some(transcripts[:2])}, is in {path}, which has "
            f"{name_some(table[key][:2])}. Give the map of the annotation that the samples were quantified against."
        )
    return found.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def _read_map(file: Opened, transcripts: Names) -> Frame:
    """Columns of text, under the keys of their headings or else their numbers."""
    if flavour(file.data) in ("GTF", "GFF3"):
        table = read_attributes(file.data, file.path, ("transcript_id", "gene_id", "gene_name"), transcripts)
        return table.assign(gene_id=table.get("gene_id", "")).rename(columns=key_of)
    table, has_row_numbers = read_text_columns(file, _is_header, key_of)
    table = table.iloc[:, 1:] if has_row_numbers else table
    if table.shape[1] < 2:
        raise InputError(f"{file.path} has one column; --tx2gene needs a column of transcripts and one of genes.")
    return table


def _is_header(cells: list[str]) -> bool:
    return any(_HEADING.fullmatch(key_of(cell)) for cell in cells)


def read_text_columns(
    file: Opened, is_header: Callable[[list[str]], bool], heading: Callable[[str], str]
) -> tuple[Frame, bool]:
    """A table as text, and whether its first column may be R's row numbers.

    Each column is under the `heading` of its first cell if those are a header, and otherwise under its number.
    """
    if file.kind == "text":
        grid = from_text(file.data, str(file.path), file.options, [], text=True)
    else:
        grid = read_grid(file.path, file.options, text=True)
    if is_header(grid.names):
        columns = {heading(name) or str(j): grid.text(j) for j, name in enumerate(grid.names)}
    else:
        columns = {str(j): np.append(name, grid.text(j)) for j, name in enumerate(grid.names)}
    table = pd.DataFrame(columns, dtype=object)
    has_row_numbers = grid.names_rows and table.shape[1] > 2 and table.iloc[1:, 0].str.isdigit().all()
    return table, bool(has_row_numbers)


def _transcript_column(table: Frame, transcripts: Names) -> str:
    """By the strictest spelling that serves: without its version, AT1G01010.1 would match its gene as well."""
    for spell in _SPELLINGS.values():
        spelled = spell(transcripts)
        shares = {column: spelled.isin(spell(pd.Index(table[column]))).mean() for column in table}
        best = max(shares, key=lambda column: (shares[column], table[column].nunique()))
        if shares[best] > 0.2:
            break
    return str(best)


def _gene_columns(table: Frame, transcripts: str) -> list[str]:
    """The other columns, with the likeliest to identify genes first."""

    def rank(column: str) -> tuple[bool, bool, bool]:
        is_of_transcripts = re.search("transcript|^tx|target", column) is not None
        return is_of_transcripts, "gene" not in column, re.search("name|symbol|type|version", column) is not None

    return sorted((column for column in table if column != transcripts), key=rank)


def _rows_of(transcripts: Names, keys: Series, genes: Series, notes: list[str]) -> Host:
    """Each transcript's row of the map, or -1. A looser spelling counts only where it leads to one gene."""
    rows = np.full(len(transcripts), -1)
    for overlooked, spell in _SPELLINGS.items():
        pairs = pd.DataFrame({"key": spell(pd.Index(keys)), "gene": genes.to_numpy()})
        pairs = pairs.drop_duplicates().drop_duplicates("key", keep=False)
        at = pd.Index(pairs["key"]).get_indexer(spell(transcripts))
        new = (rows < 0) & (at >= 0)
        rows[new] = pairs.index[at[new]]
        if overlooked and new.any():
            notes.append(f"{new.sum():,} of the transcripts were matched to their genes without {overlooked}.")
    return rows
