"""What the names of ChIP samples say: which are replicates, and which is an input or a control."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count

from gpuexpr.io.genome.channels import Sides

_EXTENSION = re.compile(r"(?i)\.(bam|sam|cram|bw|bigwig|wig|bedgraph|bedg|bdg|bg|bed|pair|txt|tsv|tab)(\.gz)?$")
_COPY = re.compile(r" \(\d+\)$")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Z][a-z]{2})")
#: Accessions and a sequencer's numbering differ between replicates, and say nothing of the sample.
_SERIAL = re.compile(r"\b(gsm\d+|[sed]r[rxs]\d+|enc[a-z]{2}\d{3}[a-z]{3}|s\d+ l00\d)\b")
_REPLICATE = re.compile(r"(bio ?|tech ?)?rep(l|licate)? ?\d+|\brep(licate)? ?[a-f]\b|(?<= )[bt]?r\d\b")
_HISTONE = r"\bh[1-4][ab]?(?: ?[krst]\d+(?: ?me ?\d)?|\b(?= [a-z]))|\bk\d+ ?me ?\d"
_TIME_OR_DOSE = r"\b(?:day|week|hour|time) ?\d+|\d+(?:h|hr|min|d|wk|ng|ug|[num] ?m)\b"
_WAVELENGTH = r"\bcy ?[35]|\bf?(?:532|635)\b"
#: Only the last branch captures: a number that may count replicates, unlike the 3 of H3K4me3 or Cy3.
_NUMBER = re.compile(rf"{_HISTONE}|{_TIME_OR_DOSE}|{_WAVELENGTH}|(\d+)")
_DYE = re.compile(rf"{_WAVELENGTH}|\b(red|green)\b")
#: Ratios to an input, and libraries made from little material, are IPs.
_NO_INPUT = re.compile(r"(vs|over|minus|low|high|no|to) ?(input|ig ?g)|(input|ig ?g) ?(norm|sub|corr)")
#: From the weakest claim to be the reference to the strongest.
_CONTROL, _ANTIBODY_CONTROL, _INPUT = 1, 2, 3
_CLAIMS = {
    _INPUT: re.compile(r"input|\b(inp|wce)\d*\b"),
    _ANTIBODY_CONTROL: re.compile(r"\b[mr]?ig ?g\d*\b"),
    _CONTROL: re.compile(r"\b(sh|si|sg)?(control|ctrl|ctl|mock|total)\d*\b"),
}


def kept_apart(names: Sequence[str]) -> list[str]:
    """Names that occur twice become ``WT (1)`` and ``WT (2)``."""
    occurrences = Counter(names)
    taken = set(names)
    distinct = []
    for name in names:
        if name and occurrences[name] > 1:
            copies = (f"{name} ({k})" for k in count(1))
            name = next(copy for copy in copies if copy not in taken)
            taken.add(name)
        distinct.append(name)
    return distinct


def short_name(name: str) -> str:
    """Without the folder and extension of a file, or the number that keeps a repeated name apart."""
    name = _COPY.sub("", name)
    return _EXTENSION.sub("", re.split(r"[/\\]", name)[-1]) if _EXTENSION.search(name) else name


def _words(names: Sequence[str]) -> list[str]:
    """Each name as lower-case words. Folders count only where the files' own names are alike."""
    names = [_COPY.sub("", name) for name in names]
    telling = [short_name(name) for name in names]
    if len(set(telling)) < len(set(names)):
        paths = [re.split(r"[/\\]", _EXTENSION.sub("", name)) for name in names]
        common = set(paths[0]).intersection(*paths)
        telling = [" ".join(part for part in path if part not in common) for path in paths]
    return [" ".join(_WORD_BREAK.sub(" ", name.replace("+", " plus ")).lower().split()) for name in telling]


def _claims(sides: Sides) -> tuple[list[int], list[int]]:
    """How strongly each name of each side says that it is a reference."""
    claims = [
        next((claim for claim, pattern in _CLAIMS.items() if pattern.search(_NO_INPUT.sub("", words))), 0)
        for words in _words([*sides[0], *sides[1]])
    ]
    return claims[: len(sides[0])], claims[len(sides[0]) :]


def second_is_reference(sides: Sides) -> bool:
    """Whether the second side is named more like an input or a control than the first."""
    first, second = _claims(sides)
    return min(second) > max(first)


def reference_is_input(sides: Sides) -> bool:
    """Whether the reference alone is named like an input, IgG or WCE. A mere control may be an untreated IP."""
    reference, other = _claims(sides)
    return min(reference) >= _ANTIBODY_CONTROL > max(other)


def replicate_groups(names: Sequence[str]) -> Sides | None:
    """The two groups into which the names fall once replicates' numbers are ignored, if there are just two."""
    words = [_SERIAL.sub("", name).strip() for name in _words(names)]
    for stems in _possible_stems(words):
        stems = ["".join(stem.split()) for stem in stems]
        if len(set(stems)) == 2 and all(stems):
            first = [name for name, stem in zip(names, stems, strict=True) if stem == stems[0]]
            return first, [name for name in names if name not in first]
    return None


def _possible_stems(words: list[str]) -> Iterator[list[str]]:
    """Ways to read the names without their replicate, the surest first."""
    numbers = [[found for found in _NUMBER.finditer(name) if found[1]] for name in words]
    last = [found[-1] if found and found[-1].end() == len(found[-1].string) else None for found in numbers]
    unnumbered = _without(words, last)
    unlabelled = [_REPLICATE.sub("", name) for name in words]
    if len(set(unnumbered)) == 1 or len(set(unlabelled)) == 1:
        # The names tell replicates apart, and nothing else.
        return
    yield words
    if any(_DYE.search(name) for name in words) and not all(last):
        # Names of slides do not say whether the dyes were swapped.
        return
    yield unlabelled
    if any(_REPLICATE.search(stem) for stem in unnumbered):
        return
    if min(Counter(map(str.strip, unnumbered)).values()) > 1 or _count_from_one(unnumbered, last):
        yield unnumbered
    if unlabelled != words:
        return
    inner = [[found[k] if k < len(found) else None for found in numbers] for k in range(max(map(len, numbers)))]
    letters = [re.search(r"(?<= )[a-f]$", name) for name in words]
    for marks in (*inner, letters):
        stems = _without(words, marks)
        if _count_from_one(stems, marks):
            yield stems


def _without(words: list[str], marks: list[re.Match[str] | None]) -> list[str]:
    return [
        name[: mark.start()] + name[mark.end() :] if mark else name for name, mark in zip(words, marks, strict=True)
    ]


def _count_from_one(stems: list[str], marks: list[re.Match[str] | None]) -> bool:
    """Whether the names of each stem are marked 1, 2, 3 or a, b, c, which doses and proteins seldom are."""
    groups: dict[str, list[str]] = {}
    for stem, mark in zip(stems, marks, strict=True):
        groups.setdefault(stem.strip(), []).append(mark[0].lstrip("0") if mark else "")
    return all(
        len(group) == 1 or set(group) in ({str(k + 1) for k in range(len(group))}, set("abcdef"[: len(group)]))
        for group in groups.values()
    )
