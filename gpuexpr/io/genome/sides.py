"""Which channels are the reference, and which the other sample."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from gpuexpr.errors import InputError, check_switch, name_some
from gpuexpr.io.genome.channels import ChipChannels, Sides
from gpuexpr.io.genome.names import replicate_groups, second_is_reference, short_name


def choose_sides(
    channels: ChipChannels, columns: tuple[str, str] | None = None, dye_swap: bool = False
) -> tuple[list[str], list[str], list[str]]:
    """The reference's channels, the other sample's, and notes on the choice."""
    names = list(channels.values)
    dye_swap = check_switch("dye_swap", dye_swap)
    if columns is not None:
        reference, other = (expand(pattern, names) for pattern in columns)
        if shared := [name for name in reference if name in other]:
            raise InputError(f"--columns must name each column once, but has {name_some(shared)} on both sides.")
        if dye_swap:
            raise InputError("--columns already says which dye is on which side, and needs no --dye-swap.")
        return reference, other, []
    if len(names) < 2:
        raise InputError(
            f"Two samples are needed, but only {name_some(names) or 'text'} was found. Give a second file."
        )
    if dye_swap and len(names) % 4 == 0:
        # Every four channels are two slides, the second with its dyes exchanged.
        reference = [name for i, name in enumerate(names) if i % 4 in (0, 3)]
        return reference, [name for name in names if name not in reference], []
    if channels.by_dye and not dye_swap:
        return *channels.by_dye, ["The slides were grouped by channel; if their dyes were swapped, use --dye-swap."]
    sides = None if dye_swap else _from_names(names)
    if sides is None:
        raise InputError(
            f"Which of {name_some(names, 12)} are the two samples? Use --columns REFERENCE OTHER, with commas between "
            "replicates. For an even number of slides in a dye swap, each a pair of columns, use --dye-swap."
        )
    notes = ["Replicates were grouped by their names; see --columns."] if len(names) > 2 else []
    if second_is_reference(sides):
        sides = sides[1], sides[0]
        notes.append(
            f"{name_some(sides[0])} came second, but is named like an input or a control, so it was taken as the "
            "reference; see --columns."
        )
    return *sides, notes


def _from_names(names: list[str]) -> Sides | None:
    return (names[:1], names[1:]) if len(names) == 2 else replicate_groups(names)


def expand(pattern: str, names: Sequence[str], annotation: Sequence[str] = ()) -> list[str]:
    """The columns that a name, a list or a pattern means. A pattern takes `annotation` only if it fits no sample."""
    chosen, every = [], [*names, *annotation]
    for part in [pattern] if pattern in every else map(str.strip, pattern.split(",")):
        found = (
            [name for name in every if name == part]
            or [name for name in names if fnmatchcase(name, part)]
            or [name for name in names if fnmatchcase(short_name(name), part)]
            or [name for name in names if name == short_name(part)]
            or [name for name in annotation if fnmatchcase(name, part)]
        )
        if not found:
            begins_some = part and any(name.startswith(part) for name in names)
            hint = f" For all that begin so, write '{part}*', with the quotes." if begins_some else ""
            raise InputError(f"There is no column {part!r}; the columns are {name_some(every, 20)}.{hint}")
        chosen += found
    return list(dict.fromkeys(chosen))
