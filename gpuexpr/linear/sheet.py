"""A sample sheet made ready for a formula: joined by name, checked, and its factors ordered."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.quoting import term
from gpuexpr.table.aliases import Frame, Series, Sheet
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import is_disputed
from gpuexpr.table.matching import sheet_for

#: A value of a factor, as its column holds it: text, a number or a boolean.
Level: TypeAlias = Hashable
_Level = TypeVar("_Level")
#: Numbers that are not whole can pass for a factor's codes only if there are no more than this.
_FEW_LEVELS = 8


def joined_sheet(table: Table, samples: Sheet, notes: list[str]) -> Frame:
    """The sheet's rows in the order of the responses."""
    return sheet_for(samples, table.row_names, table.shape[0], notes)


def check_variables(sheet: Frame, variables: Iterable[str]) -> None:
    for name in variables:
        if name not in sheet:
            raise InputError(f"The formula uses {name!r}, but the sample sheet has {name_some(sheet.columns, 20)}.")
        disputed = is_disputed(sheet[name])
        if disputed.any():
            raise InputError(
                f"The sample sheet names {name_some(sheet.index[disputed])} more than once, with different values "
                f"of {name!r} ({sheet[name][disputed].iloc[0]}). Correct the rows, or give each its own name."
            )
        unusable = sheet[name].isna() | sheet[name].astype(object).isin([np.inf, -np.inf])
        if unusable.any():
            raise InputError(
                f"{name!r} is missing for sample {name_some(sheet.index[unusable])}; fill it in or drop them."
            )


def with_factors(sheet: Frame, variables: Iterable[str], reference: Mapping[str, object], last_first: bool) -> Frame:
    """The used columns, with text as categories whose first level is the reference."""
    import pandas as pd

    prepared = sheet[list(variables)].copy()
    if unknown := [name for name in reference if name not in prepared]:
        raise InputError(f"reference names {name_some(unknown)}, which the formula does not use.")
    for name in prepared:
        if prepared[name].dtype.kind in "fiu" and name not in reference:
            # pandas' nullable numbers become NumPy's.
            prepared[name] = prepared[name].to_numpy(getattr(prepared[name].dtype, "numpy_dtype", None))
            continue
        levels = list(pd.Categorical(prepared[name]).remove_unused_categories().categories)
        first = levels[-1] if last_first else levels[0]
        if name in reference:
            first = find_level(name, levels, reference[name])
        prepared[name] = pd.Categorical(prepared[name], [first, *(level for level in levels if level != first)])
    return prepared


def find_level(name: str, levels: Sequence[_Level], wanted: object) -> _Level:
    for level in levels:
        if level == wanted or str(level) == str(wanted).strip():
            return level
    raise InputError(f"{name!r} has no level {wanted!r}; its levels are {name_some(levels, 20)}.")


def could_be_levels(column: Series) -> bool:
    """Whether numbers repeat as the codes of a factor do: each twice on average, or whole and mostly twice."""
    sizes = column.value_counts()
    is_whole = bool((column % 1 == 0).all())
    if is_whole and 2 * np.count_nonzero(sizes > 1) > len(sizes):
        return True
    return len(sizes) <= len(column) / 2 and (is_whole or len(sizes) <= _FEW_LEVELS)


def numeric_factor_notes(sheet: Frame, numeric: Iterable[str]) -> list[str]:
    return [
        f"{name!r} takes only {sheet[name].nunique()} values but is numeric, so it was fitted as a slope. "
        f"For a mean per value, write C({term(name, bare_dots=True)})."
        for name in numeric
        if could_be_levels(sheet[name])
    ]
