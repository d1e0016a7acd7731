"""The design of a ChIP experiment: from the columns asked for, else a sheet, else the samples' names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear import quoting
from gpuexpr.linear.formula import split_formula
from gpuexpr.study.design.baseline import control_side_first, with_baseline_first
from gpuexpr.study.design.controls import controls_listed, controls_matched, inputs_among, inputs_in
from gpuexpr.study.design.experiment import SIDE, ChipExperiment, by_label, combined, of_conditions, of_formula
from gpuexpr.study.design.factors import compared_factors, factors_of, has_conditions
from gpuexpr.study.design.model import columns_in, design_of
from gpuexpr.study.design.sample_names import condition_names, replicate_groups
from gpuexpr.study.design.spelling import with_one_spelling
from gpuexpr.study.design.vocabulary import names_an_input, words_of
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.matching import SampleSheet, join, match_names
from gpuexpr.table.patterns import expand
from gpuexpr.table.steps import Step, by_how


class SidesGrouped(Step):
    how: str
    NOTE = by_how(
        dyes="The slides were grouped by channel; if their dyes were swapped, use --dye-swap.",
        names="Replicates were grouped by their names; see --columns.",
    )
    OPTION = "--columns"


class SidesUnknown(InputError):
    """The names do not fall into two groups."""


class Comparison(NamedTuple):
    reference: list[str]
    other: list[str]

    def as_experiment(self) -> ChipExperiment:
        return of_conditions(dict(zip(condition_names(list(self)), self, strict=True)))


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
    groups = [names[:1], names[1:]] if len(names) == 2 else replicate_groups(names)
    if groups is None or dye_swap:
        raise SidesUnknown(
            f"Which of {name_some(names, 12)} are the two samples? Use --columns REFERENCE OTHER, with commas between "
            "replicates. For an even number of slides in a dye swap, each a pair of columns, use --dye-swap. "
            "For more conditions, give a sheet with --samples."
        )
    if len(names) > 2:
        record.add(SidesGrouped("names"))
    return Comparison(*control_side_first(groups[0], groups[1], record))


def conditions_by_names(names: list[str], reference: Mapping[str, object], record: Record) -> ChipExperiment | None:
    """For names that are not just two sides: three conditions or more, or IPs that each have an input."""
    import pandas as pd

    inputs = inputs_among(names)
    ips = [name for name in names if name not in inputs]
    control_of = controls_matched(ips, inputs) if inputs else {}
    groups = [ips[:1], ips[1:]] if len(ips) == 2 else replicate_groups(ips) or replicate_groups(ips, many=True)
    # With one input for all, each IP may as well be meant to be compared with it.
    if groups is None or (inputs and len(set(control_of.values())) < 2 and len(groups) == len(ips)):
        return None
    record.add(SidesGrouped("names"))
    labels = {name: label for label, own in zip(condition_names(groups), groups, strict=True) for name in own}
    column = pd.Series(labels, name=next(iter(reference), "condition"))
    levels = with_baseline_first(column, reference, record).cat.categories
    return replace(of_conditions(by_label(labels, list(levels))), control_of=control_of)


def conditions_by_sheet(
    names: list[str],
    given: Comparison | None,
    sheets: list[SampleSheet],
    formula: str | None,
    reference: Mapping[str, object],
    record: Record,
    *,
    against_input: bool,
) -> ChipExperiment:
    """Unless the sides are `given`, the conditions are the levels of a factor. A formula may add other terms."""
    sheet = _joined(sheets, names if given is None else [*given.reference, *given.other], record, leave_out=not given)
    control_of = controls_listed(sheet, names)
    if given is None:
        inputs = list(dict.fromkeys([*control_of.values(), *inputs_in(sheet)]))
        ips = sheet.drop(index=inputs, errors="ignore")
        if inputs and not against_input and _differ_among_themselves(ips, sheet, formula, reference):
            control_of, sheet = control_of or controls_matched(list(ips.index), inputs, sheet), ips
    return replace(_of_sheet(sheet, given, formula, reference, record), control_of=control_of)


def _differ_among_themselves(ips: Frame, sheet: Frame, formula: str | None, reference: Mapping[str, object]) -> bool:
    """Whether the IPs are to be compared with one another. Otherwise the inputs are one of the conditions."""
    if any(names_an_input(words_of(str(level))) for level in reference.values()):
        return False
    named = [*reference, *([] if formula is None else columns_in(formula, sheet))]
    if any(ips[name].nunique() < 2 for name in named if name in ips):
        return False
    return bool(reference) or has_conditions(ips)


def _of_sheet(
    sheet: Frame, given: Comparison | None, formula: str | None, reference: Mapping[str, object], record: Record
) -> ChipExperiment:
    if formula is None:
        if given is not None:
            return given.as_experiment()
        sheet = with_one_spelling(sheet, factors_of(sheet), record)
        factors = compared_factors(sheet, [], reference, record)
        cells = combined([with_baseline_first(sheet[name], reference, record) for name in factors])
        return of_conditions(by_label(cells, list(cells.cat.categories)))
    if split_formula(formula)[1]:
        raise InputError("compare takes no random term. Add a pairing or a batch as it is: '~ donor + condition'.")
    model = design_of(sheet, formula, {}, record)
    sheet = model.sheet
    if given is not None:
        return _between(given, sheet, formula, record)
    terms = [model.variables_of(term) for term in model.fixed.tested_terms]
    (factor,) = compared_factors(sheet, terms, reference, record)
    levels = with_baseline_first(sheet[factor], reference, record)
    if len(levels.cat.categories) > 2 and any(factor in term.factors for term in model.fixed.terms):
        # Times and doses are called level by level, and not as a slope.
        sheet = sheet.assign(**{factor: levels})
    if not any(factor in names for names in terms):
        formula = f"{formula} + {quoting.term(factor)}"
    return of_formula(sheet, formula, factor, levels, record)


def _between(sides: Comparison, sheet: Frame, formula: str, record: Record) -> ChipExperiment:
    """The formula is given a term for the sides, if it lacks one."""
    import pandas as pd

    is_other = np.arange(len(sheet)) >= len(sides.reference)
    alike = (name for name in columns_in(formula, sheet) if np.array_equal(sheet[name].factorize()[0], is_other))
    if (factor := next(alike, SIDE)) == SIDE:
        sheet, formula = sheet.assign(**sides.as_experiment().sheet), f"{formula} + {quoting.term(SIDE)}"
    levels = pd.Series(pd.Categorical(sheet[factor], list(sheet[factor].unique())), sheet.index)
    return of_formula(sheet, formula, factor, levels, record)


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
