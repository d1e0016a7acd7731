"""The chromosomes that several files have in common, however each file spells them."""

from collections import Counter

from gpuexpr.errors import InputError, name_some
from gpuexpr.intervals.chromosomes import plain_chromosome


def common_spellings(files: list[list[str]], notes: list[str]) -> list[list[str]]:
    """Each file's chromosomes, spelled as in the first file that has them."""
    # A file with both chrX and X, as when a spike-in's genome was added, means two chromosomes.
    ambiguous = {plain for names in files for plain, n in Counter(map(plain_chromosome, names)).items() if n > 1}
    first_spelling: dict[str, str] = {}

    def respell(name: str) -> str:
        plain = plain_chromosome(name)
        return name if plain in ambiguous else first_spelling.setdefault(plain, name)

    respelled = [[respell(name) for name in names] for names in files]
    pairs = (pair for old, new in zip(files, respelled, strict=True) for pair in zip(old, new, strict=True))
    if example := next(((old, new) for old, new in pairs if old != new), None):
        notes.append(f"The files spell chromosomes differently: {example[0]!r} was taken as {example[1]!r}, and so on.")
    return respelled


def shared_chromosomes(files: dict[str, list[str]], notes: list[str]) -> list[str]:
    """The chromosomes that every file has, in the first file's order."""
    n_files = Counter(name for names in files.values() for name in names)
    shared = [name for name, count in n_files.items() if count == len(files)]
    if not shared:
        found = "; ".join(f"{label} has {name_some(names, 3)}" for label, names in files.items())
        raise InputError(f"The files share no chromosome: {found}.")
    if others := [name for name, count in n_files.items() if count < len(files)]:
        notes.append(f"Left out, as not in every file: chromosome {name_some(others)}.")
    return shared
