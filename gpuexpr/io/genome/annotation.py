"""Annotated features, genes and regions, from BED, GFF3 or GTF."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError
from gpuexpr.io.genome.columns import counts_from_one, position_columns
from gpuexpr.io.genome.gff import attribute, flavour
from gpuexpr.io.genome.peaks import holds_strands
from gpuexpr.io.genome.tracks import INTERVAL, intervals_of, positional_grid
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.source import ReadOptions, existing, read_text
from gpuexpr.table.aliases import Frame, Series

#: A BED file's names are feature types if there are no more kinds of them than this.
_MOST_TYPES = 30
_WHOLE_SEQUENCES = ["chromosome", "region", "scaffold", "supercontig"]
_GENE_TYPE = r"(?:\w+_|pseudo)?gene"
_GENE_LINE = re.compile(rf"(?m)^[^\t\n]*\t[^\t\n]*\t{_GENE_TYPE}\t".encode())
#: Lines of a tab-separated GFF that are of another type.
_OTHER_LINE = re.compile(rf"(?m)^[^\t\n]*\t[^\t\n]*\t(?!{_GENE_TYPE}\t).*".encode())
_NAME_ATTRIBUTES = ("gene_name", "Name", "gene", "gene_id", "locus_tag", "ID", "transcript_id", "Parent")
_NAME_COLUMNS = ("gene_name", "gene name", "symbol", "name2", "name", "gene", "gene_id", "geneid")
_GFF_TYPE, _GFF_START, _GFF_END, _GFF_STRAND, _GFF_ATTRIBUTES = 2, 3, 4, 6, 8
_BED_NAME, _BED_STRAND = 3, 5


def read_annotation(path: PathLike, *, options: ReadOptions | None = None) -> Frame:
    """BED, GFF3 or GTF features as ``chrom``, ``start``, ``end`` (0-based, half-open) and ``type``.

    A BED file's fourth column gives the types if it has few distinct values; else all are one type.
    """
    grid, is_gff = _feature_grid(existing(path), options or ReadOptions())
    if is_gff:
        return _gff_features(grid)
    features = _bed_intervals(grid)
    names = grid.text(_BED_NAME) if len(grid.columns) > _BED_NAME and _in_bed_order(grid) else np.array(["."])
    kinds = set(names)
    could_be_shared = len(kinds) < len(names) or len(names) <= 3
    typed = len(kinds) <= _MOST_TYPES and kinds != {"."} and could_be_shared
    return features.assign(type=names if typed else "feature")


def read_regions(path: Path, options: ReadOptions) -> Frame:
    """The intervals of a BED-like file, of a table of peaks with a header, or of a GFF."""
    grid, is_gff = _feature_grid(path, options)
    regions = _gff_features(grid)[INTERVAL] if is_gff else _bed_intervals(grid)
    if regions.empty:
        raise InputError(f"{path} lists no regions.")
    return regions


def read_genes(path: PathLike, *, options: ReadOptions | None = None, notes: list[str] | None = None) -> Frame:
    """``chrom``, ``start``, ``end``, ``strand`` and ``name`` of a GFF's genes, or of a BED file's rows.

    A GFF with no line for a gene gives its transcripts, or else its other features. A strand that is not
    known is ``"."``, and a feature with no name is named by its place. A guess at the encoding is added to `notes`.
    """
    grid, is_gff = _feature_grid(existing(path), options or ReadOptions(), notes, genes_only=True)
    genes = _gff_genes(grid) if is_gff else _bed_genes(grid)
    unnamed = genes[genes["name"].isna() | genes["name"].isin(["", "."])].astype(str)
    genes.loc[unnamed.index, "name"] = unnamed["chrom"] + ":" + unnamed["start"] + "-" + unnamed["end"]
    strand = genes["strand"].where(genes["strand"].isin(["+", "-"]), ".")
    return genes.assign(strand=strand)[[*INTERVAL, "strand", "name"]].reset_index(drop=True)


def _feature_grid(
    path: Path, options: ReadOptions, notes: list[str] | None = None, *, genes_only: bool = False
) -> tuple[Grid, bool]:
    """The file's table, and whether it is a GFF or GTF."""
    data = re.split(rb"(?m)^##FASTA", read_text(path, options, [] if notes is None else notes), maxsplit=1)[0]
    is_gff = flavour(data) is not None
    if is_gff and genes_only and _GENE_LINE.search(data):
        # Genes are one line in fifty. The others are emptied, not removed, so that errors name the right line.
        data = _OTHER_LINE.sub(b"", data)
    grid = positional_grid(data, str(path), replace(options, header=False) if is_gff else options, [])
    if len(grid.columns) < (_GFF_STRAND + 1 if is_gff else 3):
        raise InputError(f"{path} has too few columns: it must be BED (chromosome, start, end), GFF3 or GTF.")
    return grid, is_gff


def _gff_features(grid: Grid) -> Frame:
    features = intervals_of(grid, 0, _GFF_START, _GFF_END).assign(type=grid.text(_GFF_TYPE))
    features["start"] = np.maximum(features["start"] - 1, 0)
    return features[~features["type"].isin(_WHOLE_SEQUENCES)]


def _in_bed_order(grid: Grid) -> bool:
    columns = position_columns(grid.names)
    return None in columns or columns == (0, 1, 2)


def _bed_intervals(grid: Grid) -> Frame:
    chrom, start, end = position_columns(grid.names)
    if chrom is None or start is None or end is None:
        return intervals_of(grid, 0, 1, 2)
    intervals = intervals_of(grid, chrom, start, end)
    from_one = counts_from_one(grid.names) and intervals["start"].min() > 0
    return intervals.assign(start=intervals["start"] - 1) if from_one else intervals


def _bed_genes(grid: Grid) -> Frame:
    name, strand = grid.find(*_NAME_COLUMNS), grid.find("strand")
    if name is None and len(grid.columns) > _BED_NAME and _in_bed_order(grid) and not holds_strands(grid, _BED_NAME):
        name = _BED_NAME
    if strand is None and holds_strands(grid, _BED_STRAND):
        strand = _BED_STRAND
    return _bed_intervals(grid).assign(
        strand="." if strand is None else grid.text(strand), name="" if name is None else grid.text(name)
    )


def _gff_genes(grid: Grid) -> Frame:
    attributes = grid.text(_GFF_ATTRIBUTES) if len(grid.columns) > _GFF_ATTRIBUTES else np.full(grid.n_rows, "")
    features = _gff_features(grid).join(pd.DataFrame({"strand": grid.text(_GFF_STRAND), "attributes": attributes}))
    for kinds in (_GENE_TYPE, r"transcript|\w*RNA"):
        if (chosen := features["type"].str.fullmatch(kinds)).any():
            return features[chosen].assign(name=_names(features["attributes"][chosen], _NAME_ATTRIBUTES))
    # Only exons and the like are left: a transcript spans those that name it.
    features = features.assign(
        name=_names(features["attributes"], _NAME_ATTRIBUTES),
        parent=_names(features["attributes"], ("transcript_id", "Parent", "gene_id")),
    )
    parts = features.groupby(["chrom", "strand", "parent"], observed=True, sort=False, as_index=False)
    spans = parts.agg(start=("start", "min"), end=("end", "max"), name=("name", "first"))
    return pd.concat([spans, features[features["parent"].isna()]], ignore_index=True)


def _names(attributes: Series, keys: tuple[str, ...]) -> Series:
    return attributes.map(lambda text: unquote(attribute(text, *keys)).removeprefix("gene:") or None).astype(object)
