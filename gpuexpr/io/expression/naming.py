"""Samples' names, from the paths of their files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from gpuexpr.errors import InputError, name_some

_EXTENSIONS = r"(\.(gz|bz2|xz|txt|tsv|csv|tab|out|sf|xlsx?|parquet|bam|sam|cram|ctab))+$"
#: Words that tools and pipelines add to a sample's name. STAR adds its own with no mark before them.
_TOOL_WORDS = re.compile(
    r"(ReadsPerGene|Aligned(\.sortedByCoord|\.toTranscriptome)?)$"
    r"|(^|[._-]+)(quant|quants|abundances?|abund|genes?|isoforms|transcripts|results|fpkm_tracking|t_data|sorted"
    r"|(raw|read|gene)?counts?|htseq(-?counts?)?|featurecounts?|salmon|sailfish|kallisto|rsem|stringtie|cufflinks"
    r"|ballgown"
    r"|out|output|rna_seq\.augmented_star)$",
    re.IGNORECASE,
)


def bare_name(name: str, extension: str = "") -> str:
    """A file's or folder's name without what a tool added: empty for ``quant.sf``."""
    name = re.sub(_EXTENSIONS, "", name, flags=re.IGNORECASE).removesuffix(extension)
    while (shorter := _TOOL_WORDS.sub("", name).rstrip("._-")) != name:
        name = shorter
    return name


def sample_names(paths: Sequence[Path], extension: str = "") -> list[str]:
    """The files' own names where they differ, with as many folders before them as it takes."""
    # Links are not followed: pipelines give the link the sample's name, and its target a hash.
    upward = [
        [bare_name(part, extension) for part in reversed(Path(os.path.abspath(path)).parts[1:])] for path in paths
    ]
    names = [""] * len(paths)
    for level in range(max(map(len, upward))):
        parts = [parts[level] if level < len(parts) else "" for parts in upward]
        if len(set(parts)) > 1 or len(paths) == 1:
            names = ["_".join(filter(None, pair)) for pair in zip(parts, names, strict=True)]
        if all(names) and len(set(names)) == len(names):
            return names
    if len(paths) == 1:
        return [paths[0].name]
    alike = [str(path) for path, name in zip(paths, names, strict=True) if not name or names.count(name) > 1]
    raise InputError(f"{name_some(alike)} do not name different samples. Give one file for each, or rename them.")
