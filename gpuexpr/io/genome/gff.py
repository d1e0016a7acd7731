"""GTF and GFF3: how they are recognised, and what their attributes say of genes and transcripts."""

import re
from collections.abc import Container, Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from gpuexpr.errors import InputError
from gpuexpr.io.text.delimited import all_lines
from gpuexpr.io.text.layout import find_separator, records
from gpuexpr.io.text.numbers import looks_numeric
from gpuexpr.table.aliases import Frame

#: In a bacterial annotation, a CDS with no parent stands for its gene.
_GENE_OR_TRANSCRIPT = re.compile(r'(?!"?#)(?:[^\t]*\t){2}"?(?:\w*(?:gene|RNA|transcript)\w*|CDS(?!.*Parent=))"?\t')
#: What Ensembl and NCBI put before an identifier to make an ID of it.
_PREFIX = re.compile(r"^(?:gene:|transcript:|gene-|rna-)")


def flavour(data: bytes) -> str | None:
    """``GTF`` or ``GFF3``; ``unnamed`` if only the positions are where theirs are, as in some tables; else None."""
    lines = list(islice((line for line in all_lines(data) if not line.startswith("#")), 1000))
    separator = "\t" if any("\t" in line for line in lines) else find_separator(lines)
    rows = [record.cells for record in records(lines, separator) if len(record.cells) >= 8]
    if 2 * sum([*map(looks_numeric, cells[1:5])] == [False, False, True, True] for cells in rows) <= len(rows):
        return None
    named = ";".join(line.split("\t", 8)[8] for line in lines if line.count("\t") >= 8)
    return "GTF" if re.search(r"\b(gene|transcript)_id ", named) else "GFF3" if attribute(named, "ID") else "unnamed"


@cache
def _pattern(key: str) -> re.Pattern[str]:
    # Starting with the plain word is many times faster. What precedes it then rules out longer keys, and values.
    return re.compile(rf'{key}(?<![^\t; "]{key})(?<![^\t; "] {key})(?<![\w=]"{key})(?<! "{key})[ =]+"*([^";]+)')


def attribute(text: str, *keys: str) -> str:
    """The value of the first of `keys` that a feature has, written ``key=value`` or ``key "value"``."""
    return next((found[1].strip() for key in keys if (found := _pattern(key).search(text))), "")


def read_attributes(data: bytes, path: Path, keys: Sequence[str], names: Container[str]) -> Frame:
    """A row for each value of the first of GTF's `keys`, from the first line that has it. Unused keys are left out."""
    is_gff3 = flavour(data) == "GFF3"
    leading, *others = (_pattern(key).search for key in keys)
    rows: dict[str, list[str]] = {}
    for line in _as_gtf(data, names) if is_gff3 else all_lines(data):
        if (found := leading(line)) and found[1] not in rows:
            rows[found[1]] = [match[1].strip() if match else "" for match in (found, *[f(line) for f in others])]
    if not rows:
        raise InputError(f"{path} is a GTF or GFF3 file that names no {keys[0].removesuffix('_id')}s.")
    table = pd.DataFrame(rows.values(), columns=list(keys), dtype=object)
    return (table.map(unquote).astype(object) if is_gff3 else table).loc[:, (table != "").any()]


def _as_gtf(data: bytes, names: Container[str]) -> Iterator[str]:
    """GFF3's genes and transcripts, each with what GTF repeats of its gene. An ID among `names` keeps its prefix."""

    def identifier(name: str, line: str, *keys: str) -> str:
        return name if unquote(name) in names else attribute(line, *keys) or _PREFIX.sub("", name)

    lines = {attribute(line, "ID"): line for line in all_lines(data) if _GENE_OR_TRANSCRIPT.match(line)}
    parents = {name: attribute(line, "Parent", "geneID").split(",")[0] or name for name, line in lines.items()}
    for name, line in lines.items():
        # A miRNA's parent is its primary transcript. Parents may come later, or have no line.
        top = parents.get(parents[name], parents[name])
        gene = lines.get(top, line)
        is_gene = top == name and "gene" in line.split("\t", 3)[2]
        yield (
            f"transcript_id={'' if is_gene else identifier(name, line, 'transcript_id')};"
            f"gene_id={identifier(top, gene, 'gene_id')};"
            f"gene_name={attribute(gene, 'gene_name', 'gene') or attribute(lines.get(top, ''), 'Name')};"
            f"gene_biotype={attribute(gene, 'gene_biotype', 'biotype')};gene_type={attribute(gene, 'gene_type')}"
        )
