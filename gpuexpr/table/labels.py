"""Names of rows and columns, matching by name, and qualitative variables."""

import re
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.space import Host, map_arrays, to_host
from gpuexpr.errors import InputError, name_some
from gpuexpr.table.aliases import Data, Frame, Series, Sheet, Vector
from gpuexpr.table.frames import as_pandas

#: A pandas index, or None for data that came without labels.
Names: TypeAlias = Any

_BARCODE = re.compile(r"(?<![A-Za-z])[ACGT]{12,24}(?![A-Za-z])")


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def has_names(names: Names) -> bool:
    """A default pandas index numbers the rows; it does not name them."""
    return names is not None and not (type(names).__name__ == "RangeIndex" and names.start == 0)


def are_barcodes(names: Names) -> bool:
    """Whether most hold a run of bases, as droplets' names do."""
    if not has_names(names):
        return False
    some = names[:: max(len(names) // 100, 1)]
    barcodes = sum(_BARCODE.search(str(name)) is not None for name in some)
    return barcodes > len(some) / 2


def align(labelled: Data, names: Names, argument: str) -> Data:
    """Reorder a Series or DataFrame to `names`, when both sides have names. Anything else is left as it is."""
    if not is_pandas(labelled) or not has_names(names) or not has_names(labelled.index) or labelled.index.equals(names):
        return labelled
    if not labelled.index.is_unique:
        repeated = labelled.index[labelled.index.duplicated()].unique()
        raise InputError(f"{argument} names {name_some(repeated)} more than once; keep one entry for each.")
    absent = names[~names.isin(labelled.index)]
    if len(absent):
        raise InputError(f"{argument} has no entry for {name_some(absent)}; its names are {name_some(labelled.index)}.")
    return labelled.loc[names]


def encode_labels(values: Host, argument: str) -> tuple[Host, Sequence[Any]]:
    """Codes from 0 and the sorted levels of a qualitative variable."""
    import pandas as pd

    if values.ndim != 1:
        raise InputError(f"{argument} has shape {values.shape}; give one label per row.")
    codes, levels = pd.factorize(values, sort=True)
    if values.dtype.kind in "OU" and any(map(_is_padded, levels)):
        codes, levels = pd.factorize(np.array([*map(_trimmed, values)], dtype=object), sort=True)
    absent = np.flatnonzero(codes < 0)
    if absent.size:
        raise InputError(f"{argument} is missing at positions {name_some(absent)}; drop those rows.")
    return codes, np.asarray(levels).tolist()


def one_each(values: Vector, names: Names, count: int, argument: str, noun: str) -> Vector:
    """`align` for values of which there must be one for each of `count` things."""
    values = align(values, names, argument)
    if len(values) != count:
        raise InputError(f"{argument} has {len(values):,} values for {count:,} {noun}.")
    return values


def align_columns(labelled: Data, names: Names, argument: str) -> Data:
    """`align` for the columns of a DataFrame."""
    if not is_pandas(labelled) or labelled.ndim != 2:
        return labelled
    if not has_names(names) or labelled.columns.equals(names):
        return labelled
    positions = align(_numbered(labelled.columns), names, argument)
    return labelled.iloc[:, positions.to_numpy()]


def _numbered(names: Names) -> Series:
    import pandas as pd

    return pd.Series(np.arange(len(names)), names)


def check_same_names(given: Names, expected: Names, argument: str, what: str) -> None:
    """For a table that cannot be reordered."""
    if has_names(given) and has_names(expected) and not given.equals(expected):
        raise InputError(f"{argument} must have {what} in their order: {name_some(expected)}.")


def check_same_rows(fitted: Names, given: Names, count: int) -> None:
    """Before a result is written to an AnnData whose observations are `given`."""
    if len(given) != count or (has_names(fitted) and not given.equals(fitted)):
        remedy = " If cells were left out, take adata[cells.kept].copy() first." if len(given) > count else ""
        raise InputError(f"The AnnData does not have the fit's {count:,} observations, in the same order.{remedy}")


def noun_of(names: Names, default: str) -> str:
    """What messages call the things named. The readers title their names ``gene`` and ``sample``."""
    title = getattr(names, "name", None)
    return str(title) if title in ("gene", "sample") else default


class Disputed(str):
    """A cell on which the several rows of one sample disagree. It reads as all their values, and is no level."""


def could_group(column: Series) -> bool:
    """Whether it has several values, with two rows or more for each on average."""
    return 1 < column.nunique() <= len(column) / 2


def is_disputed(column: Series) -> Host:
    if column.dtype != object:
        return np.zeros(len(column), bool)
    return np.array([isinstance(cell, Disputed) for cell in column], dtype=bool)


def _readable(column: Vector) -> Vector:
    return column if isinstance(column, np.ndarray) else to_host(column)


def as_sheet(samples: Sheet) -> Frame:
    """A sample sheet as a DataFrame, without spaces around its text."""
    import pandas as pd

    try:
        sheet = pd.DataFrame(map_arrays(_readable, as_pandas(samples)))
    except (ValueError, TypeError):
        raise InputError(
            "samples must be a DataFrame, or a dict of columns of one length; gpuexpr.io.read_samples reads a file."
        ) from None
    if not sheet.columns.is_unique:
        raise InputError(f"samples has two columns named {name_some(sheet.columns[sheet.columns.duplicated()])}.")
    padded = [name for name, column in sheet.items() if column.dtype.kind in "OU" and _has_padding(column)]
    sheet = sheet.copy() if padded else sheet
    for name in padded:
        trimmed = sheet[name].astype(object).map(_trimmed)
        if isinstance(sheet[name].dtype, pd.CategoricalDtype):
            trimmed = pd.Categorical(trimmed, list(dict.fromkeys(map(_trimmed, sheet[name].cat.categories))))
        sheet[name] = trimmed
    return sheet


def _has_padding(column: Series) -> bool:
    return any(map(_is_padded, column.cat.categories if hasattr(column, "cat") else column))


def _is_padded(cell: object) -> bool:
    return isinstance(cell, str) and cell != cell.strip()


def _trimmed(cell: object) -> object:
    return cell.strip() if isinstance(cell, str) and _is_padded(cell) else cell


def natural_order(level: object) -> list[tuple[float, str]]:
    """A key that sorts ``2 wk`` before ``12 wk``, and ignores case."""
    if isinstance(level, Real):
        return [(float(level), "")]
    pieces = re.findall(r"(\d+(?:\.\d+)?)|(\D+)", str(level))
    return [(float(number), "") if number else (np.inf, text.lower()) for number, text in pieces]
