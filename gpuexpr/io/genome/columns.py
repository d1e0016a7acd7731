"""The columns that tools write beside the samples of a ChIP table, known by their names."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpuexpr.io.expression.opened import key_of
from gpuexpr.io.text.layout import names_identifiers

_OWNERS = ("", "chrom", "chr", "peak", "bin", "region", "window")
_CHROM = (
    "chrom", "chr", "chromosome", "seqnames", "seqname", "contig", "seqid", "scaffold", "space", "chrname",
    "chromname", "chromosomename", "chromosomescaffoldname", "peakchr", "peakchrom",
)  # fmt: skip
_START = (*(f"{owner}start" for owner in _OWNERS), "begin", "startposition", "startpos", "startbp")
_END = (*(f"{owner}end" for owner in _OWNERS), "stop", "endposition", "endpos", "endbp")
_POSITION = ("position", "pos", "coordinate", "midpoint", "positionbp")
_DESCRIBES_ROW = re.compile(
    r"strand|(peak|region|bin)?(width|length|size|score)|(abs|peak)?summit(pos|position|offset)?|pileup|signalvalue"
    r"|fold(change|enrichment)?|log2?(fc|fold|foldchange)|logcpm|lfcse|basemean|fdr|padj|adjpval"
    r"|(minus|neg)?(10)?(log10[pq]|(log10)?[pq]val(ue)?)|focusratio.*|dist(ance)?(to.*)?|nearest.*|entrez.*"
    r"|gene(chr|start|end|length|strand)|thick(start|end)|itemrgb|gc(content|percent)|mappability|num(peaks|samples)"
)
_DESCRIBES_SAMPLE = re.compile(r"(?i)(gc|cpg)%|.*[._ ](occupancy|bool|[pq][._-]?val(ue)?|padj|fdr)")
#: Names that could be a sample's, and the column beside which they are not: DiffBind's, DESeq2's and edgeR's.
_COMPANIONS = {"conc": r"conc([_. ].*)?|called\d*", "lfcse": "stat", "logcpm": "lr|f"}
_HOMER_SAMPLE = re.compile(r"(?:.*/)?([^/]+?)/* (?:Tag Count in|bedGraph avg over|wig avg over|FPKM\b).*")
_FEATURECOUNTS = ["geneid", "chr", "start", "end", "strand", "length"]


class PositionColumns(NamedTuple):
    chrom: int | None
    start: int | None
    end: int | None


def position_columns(names: Sequence[str], samples: Collection[int] = ()) -> PositionColumns:
    """The columns of the chromosome, of the start or single position, and of the end. `samples` are none of them."""
    keys = ["" if j in samples else key_of(name) for j, name in enumerate(names)]

    def first_of(known: Sequence[str]) -> int | None:
        return next((keys.index(key) for key in known if key in keys), None)

    return PositionColumns(first_of(_CHROM), first_of(_START + _POSITION), first_of(_END))


def annotation_columns(names: Sequence[str]) -> set[int]:
    """The columns that describe a row, or hold an earlier analysis, even if they hold numbers."""
    if homer := {j for j, name in enumerate(names) if _HOMER_SAMPLE.fullmatch(name)}:
        return set(range(len(names))) - homer
    keys = [key_of(name) for name in names]
    companions = [pattern for key, pattern in _COMPANIONS.items() if key in keys]
    return {
        j
        for j, (name, key) in enumerate(zip(names, keys, strict=True))
        if key in (*_CHROM, *_START, *_END, *_POSITION)
        or _DESCRIBES_ROW.fullmatch(key)
        or _DESCRIBES_SAMPLE.fullmatch(name)
        or any(re.fullmatch(pattern, name.lower()) for pattern in companions)
        or (j > 0 and names_identifiers(name))
    }


def without_homer_wording(name: str) -> str:
    """HOMER heads a sample with the path of its tag directory and a sentence on its depth."""
    if name.startswith("PeakID (cmd="):
        return "PeakID"
    return found[1] if (found := _HOMER_SAMPLE.fullmatch(name)) else name


def has_featurecounts_columns(names: Sequence[str]) -> bool:
    return [key_of(name) for name in names[: len(_FEATURECOUNTS)]] == _FEATURECOUNTS


def counts_from_one(names: Sequence[str]) -> bool:
    """Whether the header is that of a tool that counts bases from 1: featureCounts, HOMER, MACS or Bioconductor."""
    keys = [key_of(name) for name in names]
    return keys[:5] == _FEATURECOUNTS[:5] or not {"peakscore", "abssummit", "pileup", "seqnames"}.isdisjoint(keys)
