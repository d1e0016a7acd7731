"""The spellings of a chromosome's name."""

import re
from collections.abc import Iterable

import numpy as np

from gpuexpr.backend.space import Host

_CHROMOSOME_PREFIX = re.compile(r"^(chromosome|chrom|chr)?[ _]?(0+(?=\d))?")
#: A scaffold's accession, as UCSC writes it (``chrUn_KI270302v1``) or as Ensembl does (``KI270302.1``).
_SCAFFOLD = re.compile(r"(?:[a-z\d]+_)?((?:gl|ki|jh|kn|kq|kv|kz|ml|mu)\d{6})(?:[v.]\d+)?(?:_random|_alt|_fix)?")
_ORGANELLES = {"mt": "m", "mito": "m", "mtdna": "m", "mitochondrion_genome": "m", "pt": "c"}


def plain_chromosome(name: object) -> str:
    """``chr2``, ``Chr02`` and ``2`` are one chromosome, as are ``chrM`` and ``MT``."""
    plain = _CHROMOSOME_PREFIX.sub("", str(name).lower())
    scaffold = _SCAFFOLD.fullmatch(plain)
    return scaffold[1] if scaffold else _ORGANELLES.get(plain, plain)


def match_chromosomes(names: Iterable[object], known: Iterable[object]) -> Host:
    """Where each name stands among the `known` ones, or -1. The same spelling wins over another."""
    exact = {str(name): code for code, name in enumerate(known)}
    plain = {plain_chromosome(name): code for name, code in exact.items()}
    return np.array([exact.get(str(name), plain.get(plain_chromosome(name), -1)) for name in names], np.int64)
