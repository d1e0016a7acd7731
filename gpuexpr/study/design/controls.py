"""Which columns of a ChIP table are inputs or IgG, and of which samples."""

import re
from collections.abc import Sequence

from gpuexpr.study.design.sample_names import words_of_samples
from gpuexpr.study.design.vocabulary import names_an_input, words_of
from gpuexpr.table.aliases import Frame
from gpuexpr.table.patterns import short_name

_CONTROL_TITLE = re.compile(r"(?i)(bam)?[ _.]?(control|input|igg|in)[ _.]?(id|sample|name)?")
#: How an input is marked beside a sample that is marked IP.
_SHORT_MARK = "in"


def inputs_among(names: Sequence[str]) -> list[str]:
    """By their names."""
    words = words_of_samples(names)
    has_ips = any("ip" in own.split() for own in words)
    marked = zip(names, words, strict=True)
    return [name for name, own in marked if names_an_input(own) or (has_ips and _SHORT_MARK in own.split())]


def inputs_in(sheet: Frame) -> list[str]:
    """By their names, or by a column such as ``antibody`` that calls them so."""
    found = set(inputs_among(list(sheet.index)))
    for column in sheet:
        if not _CONTROL_TITLE.fullmatch(str(column)):
            found.update(name for name, value in sheet[column].items() if names_an_input(words_of(str(value))))
    return [name for name in sheet.index if name in found]


def controls_listed(sheet: Frame, names: Sequence[str]) -> dict[str, str]:
    """By sample, the one of `names` that a column such as ``control`` gives it."""
    known = {short_name(name): name for name in names}
    for column in filter(_CONTROL_TITLE.fullmatch, map(str, sheet)):
        listed = {name: known.get(short_name(str(value)), name) for name, value in sheet[column].items()}
        if found := {name: control for name, control in listed.items() if control != name}:
            return found
    return {}


def controls_matched(samples: list[str], inputs: list[str], sheet: Frame | None = None) -> dict[str, str]:
    """By sample, the input that shares most with it, of words and of the sheet's values. Empty if one is in doubt."""
    names = [*samples, *inputs]
    traits = {
        name: set(re.findall(r"[a-z]+|\d+|[a-z]+\d+", words)) | set(words.split())
        for name, words in zip(names, words_of_samples(names), strict=True)
    }
    if sheet is not None:
        for name in sheet.index.intersection(names):
            traits[name] |= {f"{column}={value}" for column, value in sheet.loc[name].dropna().items()}
    found = {}
    for name in samples:
        # A replicate's number only decides among the inputs of one condition.
        shared = {control: traits[name] & traits[control] for control in inputs}
        claims = {control: (sum(not trait.isdigit() for trait in own), len(own)) for control, own in shared.items()}
        best = [control for control in inputs if claims[control] == max(claims.values())]
        if len(best) != 1:
            return {}
        found[name] = best[0]
    return found
