"""What samples' names say where there is no sheet: which are replicates of one another, and of which dye."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from gpuexpr.study.design.vocabulary import REPLICATE_MARK, words_of
from gpuexpr.table.patterns import COPY_NUMBER, EXTENSION, short_name

#: Accessions and a sequencer's numbering differ between replicates, and say nothing of the sample.
_SERIAL = re.compile(r"\b(gsm\d+|[sed]r[rxs]\d+|enc[a-z]{2}\d{3}[a-z]{3}|s\d+ l00\d)\b")
_HISTONE = r"\bh[1-4][ab]?(?: ?[krst]\d+(?: ?me ?\d)?|\b(?= [a-z]))|\bk\d+ ?me ?\d"
_TIME_OR_DOSE = r"\b(?:day|week|hour|time) ?\d+|\d+(?:h|hr|min|d|wk|ng|ug|[num] ?m)\b"
_WAVELENGTH = r"\bcy ?[35]|\bf?(?:532|635)\b"
#: Only the last branch captures: a number that may count replicates, unlike the 3 of H3K4me3 or Cy3.
_NUMBER = re.compile(rf"{_HISTONE}|{_TIME_OR_DOSE}|{_WAVELENGTH}|(\d+)")
#: What is left of a replicate's mark at the end of the part that names share.
_LAST_MARK = re.compile(r"(?i)([_. -]+(rep(licate)?|r)?[_. -]*\d?|rep)$")
_DYE = re.compile(rf"{_WAVELENGTH}|\b(red|green)\b")


def words_of_samples(names: Sequence[str]) -> list[str]:
    """Each name as lower-case words. Folders count only where the files' own names are alike."""
    names = [COPY_NUMBER.sub("", name) for name in names]
    telling = [short_name(name) for name in names]
    if len(set(telling)) < len(set(names)):
        paths = [re.split(r"[/\\]", EXTENSION.sub("", name)) for name in names]
        common = set(paths[0]).intersection(*paths)
        telling = [" ".join(part for part in path if part not in common) for path in paths]
    return [words_of(name) for name in telling]


def replicate_groups(names: Sequence[str], *, many: bool = False) -> list[list[str]] | None:
    """The groups into which the names fall once replicates' numbers are ignored, if there are just two.

    With `many`, if there are more, and most of them have replicates.
    """
    words = [_SERIAL.sub("", name).strip() for name in words_of_samples(names)]
    for stems in _possible_stems(words) if names else ():
        groups: dict[str, list[str]] = {}
        for name, stem in zip(names, stems, strict=True):
            groups.setdefault("".join(stem.split()), []).append(name)
        are_replicated = 2 * sum(len(group) > 1 for group in groups.values()) > len(groups) > 2
        if all(groups) and (are_replicated if many else len(groups) == 2):
            return list(groups.values())
    return None


def condition_names(groups: list[list[str]]) -> list[str]:
    """What each group's names begin with, less the words that all begin with; failing that, the names themselves."""
    stems = [os.path.commonprefix([short_name(name) for name in group]) for group in groups]
    stems = [_LAST_MARK.sub("", stem) for stem in stems]
    shared = re.match(r"(.*[\W_])?", os.path.commonprefix(stems))
    stems = [stem[shared.end() if shared else 0 :] for stem in stems]
    if all(stems) and len(set(stems)) == len(stems) < sum(map(len, groups)):
        return stems
    return ["+".join(group) for group in groups]


def _possible_stems(words: list[str]) -> Iterator[list[str]]:
    """Ways to read the names without their replicate, the surest first."""
    numbers = [[found for found in _NUMBER.finditer(name) if found[1]] for name in words]
    last = [found[-1] if found and found[-1].end() == len(found[-1].string) else None for found in numbers]
    unnumbered = _without(words, last)
    unlabelled = [REPLICATE_MARK.sub("", name) for name in words]
    if len(set(unnumbered)) == 1 or len(set(unlabelled)) == 1:
        # The names tell replicates apart, and nothing else.
        return
    yield words
    if any(_DYE.search(name) for name in words) and not all(last):
        # Names of slides do not say whether the dyes were swapped.
        return
    yield unlabelled
    if any(REPLICATE_MARK.search(stem) for stem in unnumbered):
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


def have_both_dyes(*sides: Sequence[str]) -> bool:
    dyes = "cy3|532|green", "cy5|635|red"
    return all(re.search(dye, " ".join(side), re.IGNORECASE) for side in sides for dye in dyes)
