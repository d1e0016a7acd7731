"""Samples as an option names them: by a name, a list with commas, or a pattern."""

import fnmatch
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import count

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some

EXTENSION = re.compile(r"(?i)\.(bam|sam|cram|bw|bigwig|wig|bedgraph|bedg|bdg|bg|bed|pair|txt|tsv|tab)(\.gz)?$")
COPY_NUMBER = re.compile(r" \(\d+\)$")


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
    name = COPY_NUMBER.sub("", name)
    return EXTENSION.sub("", re.split(r"[/\\]", name)[-1]) if EXTENSION.search(name) else name


def _listed(text: str, names: Collection[str]) -> list[str]:
    """A comma separates names, unless it is part of one."""
    return [text] if text in names else [part.strip() for part in text.split(",")]


def named_by(option: str, texts: str | Sequence[str], labels: Sequence[Sequence[str]], known: str) -> Host:
    """A mask of the rows that an `option` names by any of their `labels`. `known` is for the error."""
    names = {name for column in labels for name in column}
    named: set[str] = set()
    for text in [texts] if isinstance(texts, str) else map(str, texts):
        for part in _listed(text, names):
            found = [part] if part in names else [name for name in names if fnmatch.fnmatchcase(name, part)]
            if not found:
                raise InputError(f"{option} names {part!r}, but {known}.")
            named.update(found)
    return np.any([[name in named for name in column] for column in labels], axis=0)


def expand(pattern: str, names: Sequence[str], annotation: Sequence[str] = ()) -> list[str]:
    """The columns that a name, a list or a pattern means. A pattern takes `annotation` only if it fits no sample."""
    chosen, every = [], [*names, *annotation]
    for part in _listed(pattern, every):
        found = (
            [name for name in every if name == part]
            or [name for name in names if fnmatch.fnmatchcase(name, part)]
            or [name for name in names if fnmatch.fnmatchcase(short_name(name), part)]
            or [name for name in names if name == short_name(part)]
            or [name for name in annotation if fnmatch.fnmatchcase(name, part)]
        )
        if not found:
            begins_some = part and any(name.startswith(part) for name in names)
            hint = f" For all that begin so, write '{part}*', with the quotes." if begins_some else ""
            raise InputError(f"There is no column {part!r}; the columns are {name_some(every, 20)}.{hint}")
        chosen += found
    return list(dict.fromkeys(chosen))
