"""The formats of a matrix, a row each. The first that recognises a file reads it."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from gpuexpr.errors import InputError
from gpuexpr.io.expression import (
    agilent,
    annotated,
    arrays,
    assemblers,
    counters,
    deeptools,
    gct,
    gds,
    geo,
    hdf5,
    maxquant,
    plain,
    star,
    tenx,
)
from gpuexpr.io.expression.matrix import Matrix
from gpuexpr.io.expression.opened import Magic, Opened
from gpuexpr.io.expression.quantifiers import KALLISTO, RSEM, SALMON, is_not_named_for_genes, is_rsem_isoforms
from gpuexpr.io.expression.samples import CLS_START

Test = Callable[[Opened], bool]


class Format(NamedTuple):
    name: str
    recognises: Test
    read: Callable[[Opened], Matrix]
    #: For formats with a file per sample: ``"same"`` if all files must list the same rows, or ``"common"``
    #: if the rows that they share are kept. None for formats whose one file is the whole study.
    joins: Literal["same", "common"] | None = None
    #: Whether a file's rows are transcripts, for tools that write a file of genes beside it.
    holds_transcripts: Test = lambda file: False
    #: What must be decided over all the files at once, before they are joined.
    settle: Callable[[list[Matrix]], list[Matrix]] = lambda parts: parts
    #: An extension of the format's own, such as ``".toy"``, which is no part of a sample's name.
    extension: str = ""
    #: Whether its reader heeds ``ReadOptions.measure``.
    has_measures: bool = False

    @property
    def is_binary(self) -> bool:
        return isinstance(self.recognises, Magic)


def _refused(name: str, recognises: Test, advice: str) -> Format:
    def refuse(file: Opened) -> Matrix:
        raise InputError(f"{file.path} is {name}, not an expression table; {advice}.")

    return Format(name, recognises, refuse)


def _kind(kind: str) -> Test:
    return lambda file: file.kind == kind


def _members(*names: str) -> Test:
    return lambda file: hdf5.has_members(file, *names)


def _line(pattern: bytes) -> Test:
    return lambda file: file.has_line(pattern)


def _columns(*keys: str) -> Test:
    return lambda file: file.has_columns(*keys)


_COMPARE = "use gpuexpr compare"
_PROTEIN_GROUPS = "give proteinGroups.txt, from the same folder"
_GTF_LINE = rb"##gff-version|[^\t\n]+\t[^\t\n]+\t[a-z_][^\t\n]*\t\d+\t\d+\t[^\t\n]+\t[-+.?]\t[012.]\t\"?[a-z_]+[ =]"

#: Those that the first bytes or lines show. A new format goes here.
FORMATS = (
    Format("AnnData Zarr", annotated.is_anndata_zarr, lambda file: annotated.read_anndata_zarr(file.path)),
    Format("Zarr", arrays.is_zarr, lambda file: arrays.read_zarr(file.path)),
    Format("10x", tenx.is_ten_x, tenx.read_ten_x),
    Format("NumPy", _kind("npy"), lambda file: arrays.read_npy(file.path)),
    Format("10x HDF5", hdf5.is_ten_x_h5, hdf5.read_ten_x_h5),
    _refused(
        "a loom file", _members("row_attrs", "col_attrs"), "convert it: anndata.io.read_loom(path).write_h5ad(new)"
    ),
    _refused("kallisto's HDF5 file", _members("est_counts", "aux"), "give abundance.tsv, which kallisto h5dump writes"),
    _refused("a GCTX file", _members("0/DATA"), "convert it to GCT with cmapPy's gctx2gct"),
    _refused("10x's list of molecules", _members("umi", "count"), "give filtered_feature_bc_matrix.h5"),
    Format("AnnData", _kind("h5ad"), lambda file: annotated.read_h5ad(file.path)),
    _refused("a bigWig track", _kind("bigwig"), "gpuexpr compare reads a pair of them"),
    Format("GCT", gct.is_gct, gct.read_gct),
    Format("GEO DataSet", gds.is_gds, gds.read_gds),
    _refused(
        "GEO's SOFT description of a series, platform or sample",
        _line(rb"\^(SERIES|PLATFORM|SAMPLE|Annotation)\b"),
        "download the series matrix, GSE..._series_matrix.txt.gz, from the series' page",
    ),
    Format("GEO series matrix", geo.is_geo, geo.read_geo),
    _refused("a GenePix scan", lambda file: re.match(rb'"?ATF[\s",;]+1', file.start) is not None, _COMPARE),
    _refused("a NimbleGen scan", _columns("imageid", "pm"), _COMPARE),
    _refused("a track (BED, bedGraph or wiggle)", _line(rb"track +\w+=|(fixed|variable)Step +chrom="), _COMPARE),
    _refused("a CLS file of classes", lambda file: bool(CLS_START.match(file.start)), "give it to --samples"),
    _refused(
        "a GTF or GFF annotation", _line(_GTF_LINE), "give it to --tx2gene, or count reads in it with featureCounts"
    ),
    _refused(
        "MACS's list of peaks", _columns("chr", "pileup", "foldenrichment"), "count reads in them with featureCounts"
    ),
    _refused(
        "featureCounts' summary", _line(rb"Unassigned_Unmapped\b"), "give the file of the same name less .summary"
    ),
    _refused("MaxQuant's table of peptides", _columns("sequence", "proteins", "proteingroupids"), _PROTEIN_GROUPS),
    _refused("MaxQuant's table of sites", _columns("localizationprob", "proteingroupids"), _PROTEIN_GROUPS),
    Format("MaxQuant", maxquant.is_maxquant, maxquant.read_maxquant, has_measures=True),
    Format("deepTools", deeptools.is_deeptools, deeptools.read_deeptools),
    Format("Agilent", agilent.is_agilent, agilent.read_agilent, "same"),
    Format("salmon", SALMON.recognises, SALMON.read, "same", is_not_named_for_genes),
    Format("kallisto", KALLISTO.recognises, KALLISTO.read, "same", is_not_named_for_genes),
    Format("RSEM", RSEM.recognises, RSEM.read, "same", is_rsem_isoforms),
    Format("STAR", star.is_star, star.read_star, "same", settle=star.choose_strand),
    Format(
        "Cufflinks",
        assemblers.is_cufflinks,
        assemblers.read_cufflinks,
        "common",
        assemblers.is_cufflinks_isoforms,
        assemblers.comparable_genes,
    ),
    Format(
        "StringTie",
        assemblers.is_stringtie,
        assemblers.read_stringtie,
        "common",
        assemblers.is_stringtie_transcripts,
        assemblers.comparable_genes,
    ),
    # After StringTie, whose t_data.ctab has all of featureCounts' columns.
    Format("featureCounts", counters.is_featurecounts, counters.read_featurecounts, "same"),
)
HTSEQ = Format("HTSeq", counters.is_htseq, counters.read_htseq, "same")
PLAIN = Format("plain table", lambda file: True, plain.read_plain, "common", has_measures=True)


def distinct_format(file: Opened) -> Format | None:
    binary_first = sorted(FORMATS, key=lambda row: not row.is_binary)
    return next((row for row in binary_first if row.recognises(file)), None)


def format_of(file: Opened) -> Format:
    """HTSeq shows itself only in its last lines, so it is tried once the whole text has to be read anyway."""
    return distinct_format(file) or (HTSEQ if HTSEQ.recognises(file) else PLAIN)
