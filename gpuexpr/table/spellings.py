"""The ways in which two lists of names may differ and still name the same samples."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from os.path import commonprefix
from typing import NamedTuple

_EXTENSIONS = r"(aligned\.sortedbycoord\.out|[._]sorted)?\.(bam|sam|cel|txt|tsv|csv|gpr|fastq|fq|bw|bigwig)(\.gz)?$"
#: Looking for each name within every other is quadratic, and is for sheets rather than for cells or genes.
_MOST_SEARCHED = 2000
_MOST_COMPARED = 30


class Spelling(NamedTuple):
    """Both lists, rewritten so that equal names are one sample. `ignoring` is empty for the exact one."""

    ignoring: str
    samples: list[str]
    listed: list[str]


def as_text(name: object) -> str:
    """``101``, ``101.0`` and ``"101"`` are one name."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip()


def letters_of(name: str) -> str:
    """Without case, invisible marks, kinds of space and dash, or twins such as the micro sign and mu."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    shown = (
        "-" if unicodedata.category(sign) == "Pd" else sign for sign in plain if unicodedata.category(sign) != "Cf"
    )
    return " ".join("".join(shown).split())


def words(name: str) -> list[str]:
    """The runs of letters, of digits, and the signs that tell ``CD4+`` from ``CD4-``, in lower case."""
    return re.findall(r"[^\W\d_]+|\d+|\+|-(?![^\W_])", name.lower())


def has_words(name: Sequence[str], part: Sequence[str]) -> bool:
    """Whether the `words` of one name stand, side by side, among those of another."""
    return bool(part) and f" {' '.join(part)} " in f" {' '.join(name)} "


def spellings(samples: list[str], listed: list[str]) -> Iterator[Spelling]:
    """Ways to compare a table's samples with a sheet's, the strictest first."""
    yield Spelling("", samples, listed)
    tidy_samples, tidy_listed = [*map(_tidied, samples)], [*map(_tidied, listed)]
    yield Spelling("folders, extensions, case and punctuation", tidy_samples, tidy_listed)
    yield Spelling("leading zeros", [*map(_unpadded, tidy_samples)], [*map(_unpadded, tidy_listed)])
    # An affix goes from one side only, or A1 would match B1.
    for ours, theirs in ((samples, listed), (tidy_samples, tidy_listed)):
        for ignoring, bare in _without_affixes(ours, set(theirs)):
            yield Spelling(ignoring, bare, theirs)
        for ignoring, bare in _without_affixes(theirs, set(ours)):
            yield Spelling(ignoring, ours, bare)
    if max(len(samples), len(listed)) <= _MOST_SEARCHED:
        ignoring = "the rest of the longer names"
        yield Spelling(ignoring, _named_within(samples, listed), listed)
        yield Spelling(ignoring, samples, _named_within(listed, samples))


def measures_of(columns: list[str], listed: list[str]) -> list[str]:
    """What stands beside each of the first listed names in some column, as ``area`` and ``sd`` do in ``S1.area``."""
    beside = []
    for name in listed[:_MOST_COMPARED] if len(columns) <= _MOST_SEARCHED else ():
        pattern = re.compile(rf"{re.escape(name)}[\W_]+(.+)|(.+?)[\W_]+{re.escape(name)}")
        beside.append([match[1] or match[2] for column in columns if (match := pattern.fullmatch(column))])
    return [rest for rest in beside[0] if all(rest in others for others in beside)] if beside else []


def _tidied(name: str) -> str:
    """Without folders, extensions, case, and the punctuation and leading X that R changes."""
    file_name = re.split(r"[/\\]", name.lower())[-1]
    stem = re.sub(_EXTENSIONS, "", file_name)
    dotted = re.sub(r"[^\w+]|_", ".", stem)
    return re.sub(r"^x(?=\d)", "", dotted)


def _unpadded(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", name)


def _without_affixes(names: list[str], others: set[str]) -> Iterator[tuple[str, list[str]]]:
    """The names less a prefix, a suffix or both that all of them have, wherever that leaves some of `others`."""
    prefix = commonprefix(names)
    suffix = commonprefix([name[::-1] for name in names])
    probes = names[:_MOST_COMPARED]
    for start in range(len(prefix) + 1):
        for end in range(len(suffix) + 1):
            if not (start or end) or not any(name[start : len(name) - end] in others for name in probes):
                continue
            if not any(_splits_a_number(name, at) for name in names for at in (start, len(name) - end)):
                affixes = [affix for affix, length in (("a prefix", start), ("a suffix", end)) if length]
                yield " and ".join(affixes), [name[start : len(name) - end] for name in names]


def _splits_a_number(name: str, at: int) -> bool:
    return 0 < at < len(name) and name[at - 1 : at + 1].isdigit()


def _named_within(longer: list[str], shorter: list[str]) -> list[str]:
    """Each long name as the short one that it holds, as ``WT1_S3_L001`` holds ``WT1``; itself if none or two."""
    known = {tuple(words(name)): name for name in shorter}
    lengths = sorted({len(parts) for parts in known} - {0}, reverse=True)
    rewritten = []
    for name in longer:
        parts = words(name)
        runs = (tuple(parts[at : at + size]) for size in lengths for at in range(len(parts)))
        held = {run for run in runs if run in known}
        # A bare number could be any of a name's numbers, such as its lane, unless the name starts with it.
        held = {run for run in held if not known[run].isdigit() or list(run) == parts[:1]}
        widest = [run for run in held if not any(run != other and has_words(other, run) for other in held)]
        rewritten.append(known[widest[0]] if len(widest) == 1 else name)
    return rewritten
