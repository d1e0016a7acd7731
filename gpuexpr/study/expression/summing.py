"""Technical replicates made one sample: lanes of a library, injections of an extract, or wells of a reaction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Array, Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.study.design.model import columns_in
from gpuexpr.study.design.vocabulary import names_a_condition
from gpuexpr.study.record import Record
from gpuexpr.study.scale.choice import choose_transform
from gpuexpr.study.scale.cycles import thresholds_of
from gpuexpr.study.scale.kinds import CT
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.patterns import kept_apart
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression


class ReplicatesCombined(Step):
    verb: str
    by: tuple[str, ...]
    n_columns: int
    n_samples: int
    NOTE = "The {n_columns} technical replicates were {verb} by {by:some}, to give {n_samples:#sample}."
    METHOD = "Technical replicates were {verb}."
    OPTION = "--sum-by"


def combined_replicates(
    data: "Expression", sum_by: str | Sequence[str], formula: str | None, asked: str, record: Record, device: str | None
) -> tuple["Expression", str]:
    """The table with a row for each sample, and its transform, which is chosen before the values are mixed."""
    import pandas as pd

    sheet = data.samples
    if sum_by == data.index.name and sum_by not in sheet:
        sheet = sheet.rename_axis(None).assign(**{str(sum_by): data.index})
    by = _naming_columns(sheet, sum_by, formula)
    codes = sheet.groupby(by, sort=False, observed=True).ngroup().to_numpy()
    firsts = np.unique(codes, return_index=True)[1]
    if len(firsts) == len(sheet):
        raise InputError(
            f"--sum-by finds nothing to sum: no two samples have the same {name_some(by)}. "
            "Name what the replicates share, and leave their lanes out of the formula."
        )
    y, transform = choose_transform(data, asked, record)
    with computing(y, device) as table:
        values = table.deliver(_combined(table, codes == np.arange(len(firsts))[:, None], transform))
    names = kept_apart(["_".join(map(as_text, row)) for row in sheet[by].iloc[firsts].to_numpy(object)])
    index = pd.Index(names, name=data.samples.index.name)
    verb = {"counts": "summed", "log2": "averaged on the log scale"}.get(transform, "averaged")
    record.add(ReplicatesCombined(verb, tuple(by), len(sheet), len(index)))
    if varying := [name for name in sheet if _varies(sheet, name, by)]:
        record.add(f"The sheet's {name_some(varying)} differ within a sample, and were dropped.")
    samples = data.samples.drop(columns=varying).iloc[firsts].set_axis(index)
    return replace(data, values=values, index=index, samples=samples), transform


def _naming_columns(sheet: Frame, sum_by: str | Sequence[str], formula: str | None) -> list[str]:
    """Those that were named, and the model's that vary within them: a donor's two tissues are never one sample."""
    if isinstance(sum_by, str):
        sum_by = [sum_by] if sum_by in sheet else [part.strip() for part in sum_by.split(",")]
    if not isinstance(sum_by, Sequence) or not sum_by or not all(isinstance(n, str) and n in sheet for n in sum_by):
        raise InputError(
            f"--sum-by is {sum_by!r}; name columns of the sheet, which has {name_some(sheet.columns, 20)}."
        )
    by = list(dict.fromkeys(sum_by))
    if (blank := sheet[by].isna().any(axis=1)).any():
        raise InputError(f"--sum-by needs {name_some(by)} for every sample; fill in {name_some(sheet.index[blank])}.")
    used = [name for name in sheet if names_a_condition(name, sheet[name])]
    used = used if formula is None else columns_in(formula, sheet)
    added = [name for name in used if _varies(sheet, name, by)]
    if (blank := sheet[added].isna().any(axis=1)).any():
        raise InputError(f"{name_some(added)} is missing for sample {name_some(sheet.index[blank])}; fill it in.")
    return by + added


def _varies(sheet: Frame, name: str, by: list[str]) -> bool:
    return name not in by and bool((sheet.groupby(by, observed=True)[name].nunique(dropna=False) > 1).any())


def _combined(table: Table, members: Host, transform: str) -> Array:
    """`members` is a mask of samples x replicates. A mean is of the values that are present."""
    xp, weights = table.space.xp, table.space.floats(members)
    values = thresholds_of(table) if transform == CT else table.array()

    def mean(numbers: Array) -> Array:
        present = weights @ table.space.floats(~xp.isnan(numbers))
        return weights @ xp.where(xp.isnan(numbers), 0.0, numbers) / xp.where(present > 0, present, xp.nan)

    if transform == "counts":
        lacking = weights @ table.space.floats(xp.isnan(values)) > 0
        return xp.where(lacking, xp.nan, weights @ xp.where(xp.isnan(values), 0.0, values))
    if transform != "log2":
        return mean(values)
    geometric = xp.exp(mean(xp.log(xp.where(values > 0, values, xp.nan))))
    return xp.where(xp.isnan(geometric), mean(values), geometric)
