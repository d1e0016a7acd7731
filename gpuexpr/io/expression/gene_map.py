"""Which gene each transcript belongs to, from a table or a GTF file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.opened import Opened, key_of
from gpuexpr.io.text.delimited import all_lines, from_text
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
    table = _read_map(path, ReadOptions(encoding=options.encoding))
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


def _read_map(path: Path, options: ReadOptions) -> Frame:
    """Columns of text, under the keys of their headings or else their numbers."""
    file = Opened(path, options)
    if is_gtf(file, "--tx2gene"):
        table = read_gtf(file, ("transcript_id", "gene_id", "gene_name")).rename(columns=key_of)
        return table if "geneid" in table else table.assign(geneid="")
    table, has_row_numbers = read_text_columns(file, _is_header, key_of)
    table = table.iloc[:, 1:] if has_row_numbers else table
    if table.shape[1] < 2:
        raise InputError(f"{path} has one column; --tx2gene needs a column of transcripts and one of genes.")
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


def is_gtf(file: Opened, option: str) -> bool:
    """Raises for GFF3, naming the `option` that was given it."""
    if file.has_line(rb"([^\t\n]*\t){8}.*\b(gene|transcript)_id "):
        return True
    if file.has_line(rb"##gff-version +3"):
        raise InputError(f"{file.path} is GFF3; for {option}, convert it to GTF with gffread -T.")
    return False


def read_gtf(file: Opened, attributes: Sequence[str]) -> Frame:
    """A row for each value of the first attribute, from the first line that has it. Unused attributes are left out."""
    patterns = [re.compile(rf'(?:\t"?|; *|" ){name} +"*([^";]*)') for name in attributes]
    # Looking for the plain word is many times faster, over the millions of lines of a genome.
    leading = re.compile(rf'{attributes[0]}(?<!\w{attributes[0]}) +"*([^";]+)')
    rows: dict[str, list[str]] = {}
    for line in all_lines(file.data):
        if (key := leading.search(line)) and key[1] not in rows:
            matches = (pattern.search(line) for pattern in patterns[1:])
            rows[key[1]] = [key[1].strip(), *(match[1].strip() if match else "" for match in matches)]
    if not rows:
        raise InputError(f"{file.path} is a GTF file with no {attributes[0]}.")
    table = pd.DataFrame(rows.values(), columns=list(attributes), dtype=object)
    return table.loc[:, (table != "").any()]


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
