"""The design of a comparison of two sides: from the columns asked for, else a sheet, else the samples' names."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear import quoting
from gpuexpr.linear.design import columns_of
from gpuexpr.linear.formula import split_formula
from gpuexpr.study.design.baseline import control_side_first, with_baseline_first
from gpuexpr.study.design.factors import compared_factor, factors_of
from gpuexpr.study.design.model import StudyDesign, columns_in, design_of
from gpuexpr.study.design.sample_names import replicate_groups
from gpuexpr.study.design.spelling import with_one_spelling
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.matching import SampleSheet, join, match_names
from gpuexpr.table.patterns import expand
from gpuexpr.table.steps import Step, by_how

#: The column that tells the sides apart, in a model that has none of the sheet's for it.
_SIDE = "the comparison"


class SidesGrouped(Step):
    how: str
    NOTE = by_how(
        dyes="The slides were grouped by channel; if their dyes were swapped, use --dye-swap.",
        names="Replicates were grouped by their names; see --columns.",
    )
    OPTION = "--columns"


class Adjustment(NamedTuple):
    """A model with more than the sides, whose rows are the reference's samples and then the other's."""

    design: StudyDesign
    #: The weights of its coefficients that give the other side less the reference.
    contrast: Host
    #: The names of its other terms, and the sheet's columns that are the sides.
    covariates: list[str]
    side_columns: list[str]


class Comparison(NamedTuple):
    reference: list[str]
    other: list[str]
    adjustment: Adjustment | None = None


def sides_by_names(
    names: list[str],
    by_dye: tuple[list[str], list[str]] | None,
    columns: Sequence[str] | None,
    dye_swap: bool,
    record: Record,
) -> Comparison:
    """`by_dye` are the channels of several two-colour slides, if the files say so."""
    if columns is not None:
        reference, other = (expand(pattern, names) for pattern in columns)
        if shared := [name for name in reference if name in other]:
            raise InputError(f"--columns must name each column once, but has {name_some(shared)} on both sides.")
        if dye_swap:
            raise InputError("--columns already says which dye is on which side, and needs no --dye-swap.")
        return Comparison(reference, other)
    if len(names) < 2:
        raise InputError(
            f"Two samples are needed, but only {name_some(names) or 'text'} was found. Give a second file."
        )
    if dye_swap and len(names) % 4 == 0:
        # Every four channels are two slides, the second with its dyes exchanged.
        reference = [name for i, name in enumerate(names) if i % 4 in (0, 3)]
        return Comparison(reference, [name for name in names if name not in reference])
    if by_dye and not dye_swap:
        record.add(SidesGrouped("dyes"))
        return Comparison(*by_dye)
    groups = (names[:1], names[1:]) if len(names) == 2 else replicate_groups(names)
    if groups is None or dye_swap:
        raise InputError(
            f"Which of {name_some(names, 12)} are the two samples? Use --columns REFERENCE OTHER, with commas between "
            "replicates. For an even number of slides in a dye swap, each a pair of columns, use --dye-swap."
        )
    if len(names) > 2:
        record.add(SidesGrouped("names"))
    return Comparison(*control_side_first(*groups, record))


def sides_by_sheet(
    names: list[str],
    given: Comparison | None,
    sheets: list[SampleSheet],
    formula: str | None,
    reference: Mapping[str, object],
    record: Record,
) -> Comparison:
    """Unless the sides are `given`, they are the two levels of a factor. A formula may add a pairing or batches."""
    sheet = _joined(sheets, names if given is None else [*given.reference, *given.other], record, leave_out=not given)
    used: list[str] = []
    if formula is None:
        sheet = with_one_spelling(sheet, factors_of(sheet), record)
    else:
        design = _additive_design(sheet, formula, record)
        sheet = design.sheet
        used = list(dict.fromkeys(name for term in design.fixed.terms for name in design.variables_of(term)))
    if given is None:
        factor = compared_factor(sheet, used, reference, record)
        is_other = with_baseline_first(sheet[factor], reference, record).cat.codes.to_numpy() > 0
        given = Comparison(list(sheet.index[~is_other]), list(sheet.index[is_other]))
    if formula is None:
        return given
    found = adjusted_for(formula, sheet.loc[[*given.reference, *given.other]], len(given.reference))
    return given._replace(adjustment=found if found.covariates else None)


def _additive_design(sheet: Frame, formula: str, record: Record) -> StudyDesign:
    if split_formula(formula)[1]:
        raise InputError("compare takes no random term. Add a pairing or a batch as it is: '~ donor + condition'.")
    design = design_of(sheet, formula, {}, record)
    if any(len(term.factors) > 1 for term in design.fixed.terms):
        raise InputError("compare tests one difference between two sides, so its formula may only add terms with +.")
    return design


def adjusted_for(formula: str, sheet: Frame, n_reference: int) -> Adjustment:
    """An additive formula, given an intercept and a term for the sides if it lacks them."""
    is_other = np.arange(len(sheet)) >= n_reference
    sides = [name for name in columns_in(formula, sheet) if np.array_equal(sheet[name].factorize()[0], is_other)]
    if not sides:
        sheet = sheet.assign(**{_SIDE: np.where(is_other, "the other side", "the reference")})
        sides, formula = [_SIDE], f"{formula} + {quoting.term(_SIDE)}"
    design = design_of(sheet, f"{formula} + 1", {}, Record())
    terms, matrix = design.fixed.tested_terms, design.fixed.matrix
    covariates = [term for term in terms if not set(design.variables_of(term)) <= set(sides)]
    contrast = matrix[-1] - matrix[0]
    contrast[columns_of(covariates)] = 0
    return Adjustment(design, contrast, [term.name for term in covariates], sides)


def _joined(samples: list[SampleSheet], names: list[str], record: Record, *, leave_out: bool) -> Frame:
    """A table may hold other marks than the sheet's, so with `leave_out` the columns that it lacks are no error."""
    import pandas as pd

    index = pd.Index(names, dtype=object)
    notes: list[str] = []
    match = match_names(samples[0], index) if leave_out else None
    if match is not None and match.share < 1:
        rows_used = {row for rows in match.rows for row in rows}
        if len(rows_used) == len(samples[0].text):
            notes.append(f"Left out, as the sheet does not name them: {name_some(index[~match.found], 8)}.")
            index = index[match.found]
    joined = [join(sheet, index, len(index), notes) for sheet in samples]
    record.add(*notes)
    if any(column is None for _, column in joined):
        raise InputError(f"The sheet needs a column that names the samples, which are {name_some(index, 12)}.")
    sheet = pd.concat([table for table, _ in joined], axis=1)
    return sheet.loc[:, ~sheet.columns.duplicated(keep="last")].set_axis(index)
