"""How a factor's levels are spelt: which are one level, which may be misspelt, and which the samples' names hold."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from difflib import get_close_matches

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.quoting import term
from gpuexpr.linear.sheet import could_be_levels
from gpuexpr.study.design.factors import MOST_LEVELS
from gpuexpr.study.design.vocabulary import names_a_nuisance
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.spellings import as_text, has_words, letters_of, words

#: Alleles are told apart by case alone: AA, Aa and aa, or AaBb.
_GENOTYPE = re.compile(r"(?:([a-z])/?\1[ ;_]?)+", re.IGNORECASE)
#: Levels of which one may be the other misspelt have so many letters, and are this alike by `difflib`'s ratio.
_FEWEST_LETTERS, _LEAST_LIKENESS = 4, 0.85
_MOST_NAMES_SEARCHED = 2000


def with_one_spelling(sheet: Frame, used: Iterable[str], record: Record, bare: Collection[str] = ()) -> Frame:
    """Merge a level that one sample spells in another case. Checks ``levels``: others may be meant, and stay apart.

    The `bare` columns are factors or quantities according to what they hold.
    """
    sheet = sheet.copy()
    faults = []
    for name in used:
        if sheet[name].dtype.kind not in "OU":
            continue
        sheet[name] = _in_one_form(sheet[name], record)
        sizes = sheet[name].value_counts()
        by_letters = defaultdict(list)
        for level in sizes.index[sizes > 0]:
            by_letters[letters_of(str(level))].append(level)
        for letters, (usual, *others) in by_letters.items():
            if not others or _GENOTYPE.fullmatch(letters):
                continue
            if sizes[usual] > 1 and sizes[others].max() == 1 and len(by_letters) > 1:
                sheet[name] = sheet[name].mask(sheet[name].isin(others), usual)
                record.add(f"In {name!r}, {name_some(others)} was taken for {usual!r}.")
            else:
                by = "case" if len({str(level).lower() for level in (usual, *others)}) == 1 else "form"
                faults.append(
                    f"In {name!r}, the levels {name_some([usual, *others])} differ by {by} alone, and were kept apart. "
                    "If they are one group, spell them alike in the sheet."
                )
        faults += _misspelt(name, sheet[name].value_counts())
        if name in bare and not names_a_nuisance(name):
            faults += _stray_text(sheet[name])
    record.check("levels", faults, "No level looks like another one misspelt.")
    return sheet


def _in_one_form(column: Series, record: Record) -> Series:
    """An accent may be part of its letter or follow it, as keyboards and file systems differ. No reader can tell."""
    by_form = defaultdict(list)
    for level in column.dropna().unique():
        by_form[unicodedata.normalize("NFC", level) if isinstance(level, str) else level].append(level)
    for form, levels in by_form.items():
        if len(levels) > 1:
            column = column.mask(column.isin(levels), form if form in levels else levels[0])
            record.add(
                f"In {column.name!r}, {form!r} is encoded in {len(levels)} ways, which were taken for one level."
            )
    return column


def _stray_text(column: Series) -> list[str]:
    """A remark among numbers turns a quantity into a factor. That is refused, unless it could name one of the doses."""
    import pandas as pd

    texts = column.dropna().astype(str)
    commas = texts.str.replace(",", ".", regex=False)
    numbers = pd.to_numeric(commas, errors="coerce")
    strays, numbers = texts[numbers.isna()], numbers.dropna()
    if not 0 < 2 * len(strays) <= len(numbers):
        return []
    name = str(column.name)
    fault = (
        f"The sheet's {name!r} holds numbers, but {strays.iloc[0]!r} for sample {name_some(strays.index[:1])}"
        f"{f', and text for {len(strays) - 1} more' * (len(strays) > 1)}. Write a number there; or, for a group per "
        f"value, write C({term(name)}) in the formula."
    )
    if not could_be_levels(numbers) or (strays.is_unique and strays.str.contains(r"\d").any()):
        raise InputError(fault)
    return [fault] if strays.is_unique else []


def _misspelt(name: str, sizes: Series) -> list[str]:
    """A level of one sample that is a letter away from a level of several."""
    if len(sizes) > MOST_LEVELS:
        return []
    usual = [str(level) for level in sizes.index[sizes > 1]]
    faults = []
    for lone in map(str, sizes.index[sizes == 1]):
        if len(lone) < _FEWEST_LETTERS:
            continue
        # Levels that differ in a number or a sign, as doses and genotypes do, are meant to differ.
        candidates = [
            level for level in usual if _numbers_in(level) == _numbers_in(lone) and level.lower() != lone.lower()
        ]
        for near in get_close_matches(lone, candidates, n=1, cutoff=_LEAST_LIKENESS):
            faults.append(
                f"In {name!r}, one sample alone is {lone!r}, which may be {near!r} misspelt. Check the sheet."
            )
    return faults


def _numbers_in(level: str) -> list[str]:
    return re.findall(r"[\d+-]+", level)


def levels_in_names(column: Series) -> list[bool | None]:
    """Per sample, whether the level that its name holds is its own. None throughout if names hold no levels."""
    unknown: list[bool | None] = [None] * len(column)
    spellings = {level: words(as_text(level)) for level in column.dropna().unique()}
    if len(spellings) > MOST_LEVELS or not all(map(_has_a_real_word, spellings.values())):
        return unknown
    held_by_name = []
    for name in column.index:
        name_words = words(as_text(name))
        held_by_name.append([level for level, spelt in spellings.items() if has_words(name_words, spelt)])
    agreements = [
        own in held if held and own in spellings else None for own, held in zip(column, held_by_name, strict=True)
    ]
    named = {level for held in held_by_name[:_MOST_NAMES_SEARCHED] for level in held}
    for own in spellings.keys() - named:
        if _is_told_apart(column, own, held_by_name):
            agreements = [None if level == own else agrees for level, agrees in zip(column, agreements, strict=True)]
    are_most_told = 2 * agreements.count(None) < len(agreements)
    return agreements if len(named) > 1 and are_most_told else unknown


def _is_told_apart(column: Series, own: object, held_by_name: list[list[object]]) -> bool:
    """Whether a level's samples share a word that those of the levels in their names lack: LineA-off, LineA-on."""
    unnumbered = ({*words(as_text(name).rstrip("0123456789"))} for name in column.index)
    samples = list(zip(column, unnumbered, held_by_name, strict=True))
    shared = set.intersection(*(spelt for level, spelt, _ in samples if level == own))
    borrowed = {other for level, _, held in samples if level == own for other in held}
    theirs = [(spelt, level in held) for level, spelt, held in samples if level in borrowed]
    return all(agrees for _, agrees in theirs) and bool(shared.difference(*(spelt for spelt, _ in theirs)))


def _has_a_real_word(spelt: Iterable[str]) -> bool:
    """A number or a single letter may be in a name by chance."""
    return any(len(word) > 1 and word.isalpha() for word in spelt)
