"""What a table, GTF or GFF3 says of each gene: its symbol, its type, and whatever else."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.gene_map import read_text_columns
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.genome.gff import flavour, read_attributes
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.labels import Names

_GENE_ATTRIBUTES = ("gene_id", "gene_name", "gene", "gene_biotype", "gene_type")
#: Only accessions have versions. The number after the dot in a name such as AC004556.1 tells genes apart.
_VERSIONED = r"^(?:gene:|transcript:)?((?:ENS[A-Z]*|[NX][MRP]_|FB[a-z]{2})\d+)(?:\.\d+(?:_\d+)?)?(_PAR_Y)?(?:\|.*)?$"
_ABSENT = ("", "NA", "N/A", "#N/A", "---")
#: Headers that hold symbols, the surest first, in lower case and with letters only. GEO's is IDENTIFIER.
_SYMBOL_HEADERS = (
    r".*symbols?",
    r"(external|associated|pg)?genenames?|featurename|pggenes|genes|assay",
    r"inputgene|geneidentifier|identifier|name|description",
)
#: A column of longer texts holds descriptions, whatever its header.
_LONGEST_USUAL = 20


def read_gene_facts(genes: Names, path: Path, options: ReadOptions, notes: list[str]) -> tuple[Frame, int]:
    """A row of text per gene, missing where the file has none, and how many of the genes it has."""
    names = pd.Index(genes.astype(str), dtype=object).str.strip()
    file = Opened(path, ReadOptions(encoding=options.encoding))
    table = _read_gff(file, names) if flavour(file.data) in ("GTF", "GFF3") else _read_table(file, names)
    notes += file.notes
    rows = {column: _rows_of(names, table[column]) for column in table}
    key = max(rows, key=lambda column: np.count_nonzero(rows[column] >= 0))
    matched = rows[key] >= 0
    if not matched.any():
        raise InputError(
            f"No gene of the table, such as {name_some(names[:2])}, is in {path}, whose first row has "
            f"{name_some(table.iloc[0], 4)}. Give --genes an annotation with the table's kind of identifiers."
        )
    if loose := np.count_nonzero(table[key].to_numpy()[rows[key][matched]] != names[matched]):
        notes.append(f"{loose:,} of the genes were matched to {path.name} without their versions.")
    facts = _merge_repeats(table, key, path, notes).drop(columns=key)
    facts = facts.loc[:, facts.notna().any()]
    if not facts.shape[1]:
        raise InputError(f"{path} says nothing of the genes but their names; --genes needs a column such as symbols.")
    return facts.reindex(rows[key]).reset_index(drop=True), int(matched.sum())


def _read_gff(file: Opened, names: Names) -> Frame:
    """A row per gene; or per transcript, if that is what the names are."""
    table = read_attributes(file.data, file.path, _GENE_ATTRIBUTES, names)
    # A file without transcripts is refused later, for its genes.
    if not any((_rows_of(names, table[column]) >= 0).any() for column in table):
        with suppress(InputError):
            table = read_attributes(file.data, file.path, ("transcript_id", *_GENE_ATTRIBUTES), names)
    # NCBI calls the symbol "gene", which is what the results call the identifier.
    table = table.drop(columns="gene", errors="ignore") if "gene_name" in table else table
    return _without_blanks(table.rename(columns={"gene": "gene_name"}))


def _read_table(file: Opened, names: Names) -> Frame:
    known = set(_unversioned(names))

    def is_header(cells: list[str]) -> bool:
        is_of_a_gene = not known.isdisjoint(_unversioned(pd.Index(cells, dtype=object)))
        return not is_of_a_gene and not any(re.fullmatch(_VERSIONED, cell) for cell in cells)

    table, has_row_numbers = read_text_columns(file, is_header, str.strip)
    # Identifiers that are numbers, as Entrez's are, do not run from 1 without a gap.
    if has_row_numbers and table.iloc[:, 0].tolist() == [str(row + 1) for row in range(len(table))]:
        table = table.iloc[:, 1:]
    if not len(table):
        raise InputError(f"{file.path} has no rows; --genes needs a table with a row for each gene.")
    unnamed = {column: f"annotation_{int(column) + 1}" for column in table if column.isdigit()}
    return _without_blanks(table.rename(columns=unnamed))


def _without_blanks(table: Frame) -> Frame:
    return table.mask(table.isin(_ABSENT)).reset_index(drop=True)


def _unversioned(names: Names) -> Names:
    return names.str.replace(_VERSIONED, r"\1\2", regex=True)


def _rows_of(names: Names, keys: Series) -> Host:
    """Each name's first row among the keys, or -1: as it is spelt, or else without its version."""
    keys = keys.dropna().drop_duplicates()
    spelt = pd.Index(keys, dtype=object)
    # A name that is not found has the position -1, and so takes the -1 that is appended.
    rows = np.append(keys.index, -1)[spelt.get_indexer(names)]
    if (rows < 0).any() and len(keys):
        loose = pd.Series(keys.index, _unversioned(spelt))
        loose = loose[~loose.index.duplicated()]
        rows[rows < 0] = np.append(loose, -1)[loose.index.get_indexer(_unversioned(names[rows < 0]))]
    return rows


def _merge_repeats(table: Frame, key: str, path: Path, notes: list[str]) -> Frame:
    """A gene may have several rows, as in an export with one per transcript. Each cell is then its first value."""
    if not table[key].dropna().duplicated().any():
        return table
    by_gene = table.groupby(key, sort=False)
    if varying := [column for column, counts in by_gene.nunique().items() if counts.max() > 1]:
        notes.append(f"{path.name} gives some genes several values of {name_some(varying)}; the first was taken.")
    return by_gene.transform("first").assign(**{key: table[key]})


def symbol_column(genes: Frame) -> str | None:
    """The column of an annotation that holds the genes' symbols, by its heading and the length of its texts."""
    for header in _SYMBOL_HEADERS:
        for name, values in genes.items():
            if values.dtype.kind not in "fiub" and re.fullmatch(header, re.sub("[^a-z]", "", str(name).lower())):
                lengths = values.dropna().astype(str).str.len()
                if len(lengths) and lengths.median() <= _LONGEST_USUAL:
                    return str(name)
    return None
