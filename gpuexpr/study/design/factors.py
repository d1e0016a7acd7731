"""Which columns of a sheet are factors, and which of them a study is about."""

import shlex
from collections.abc import Mapping

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.design import build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.quoting import term
from gpuexpr.linear.sheet import check_variables
from gpuexpr.study.design.baseline import other_controls
from gpuexpr.study.design.units import people_within
from gpuexpr.study.design.vocabulary import (
    CONDITION_TITLE,
    lists_files,
    names_a_block,
    names_a_condition,
    names_a_nuisance,
    names_a_person,
    names_a_series,
    numbers_replicates,
)
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import could_group, is_disputed
from gpuexpr.table.steps import Step, by_how

#: A column of text with more levels is no factor.
MOST_LEVELS = 30
#: A column of numbers with more values is a measurement.
_MOST_NUMERIC_LEVELS = 6


class FormulaNeeded(InputError):
    """The sheet allows several models. `example` is one of them, and `reference` makes its controls the baselines."""

    def __init__(self, message: str, example: str, reference: dict[str, str]) -> None:
        super().__init__(message)
        self.example = example
        self.reference = reference


class FactorChosen(Step):
    how: str
    factor: str
    formula: str = ""
    NOTE = by_how(
        only="The model is {formula!r}, the sheet's only factor; see --formula.",
        compared="The sheet's {factor!r} is compared; see --reference.",
    )


def factors_of(samples: Frame) -> list[str]:
    """The columns that group the samples: text, or a few repeated numbers such as doses."""
    found = []
    for name in samples:
        is_numeric = samples[name].dtype.kind in "fiu"
        sizes = samples[name].value_counts()
        sizes = sizes[sizes > 0]
        has_few_levels = 1 < len(sizes) <= min(len(samples) / 2, _MOST_NUMERIC_LEVELS if is_numeric else MOST_LEVELS)
        is_lopsided = is_numeric and 3 * sizes.min() < sizes.max()
        if has_few_levels and not is_lopsided and not is_disputed(samples[name]).any():
            found.append(name)
    return found


def groupings(sheet: Frame) -> list[str]:
    """A column for each way in which the sheet groups its samples. Columns that group them alike count as one."""
    complete = [name for name in factors_of(sheet) if sheet[name].notna().all()]
    candidates = [name for name in complete if not numbers_replicates(name)]
    # Free text with a stray remark in one cell is less likely to be the design than a column of whole groups.
    candidates = [name for name in candidates if sheet[name].astype(str).value_counts().min() > 1] or candidates
    by_grouping: dict[tuple[int, ...], str] = {}
    for name in sorted(candidates, key=lambda name: not CONDITION_TITLE.fullmatch(str(name))):
        by_grouping.setdefault(tuple(sheet[name].factorize()[0]), name)
    return list(by_grouping.values())


def only_factor(sheet: Frame) -> str:
    """The sheet's one grouping. With none or several, the error says what to do."""
    factors = groupings(sheet)
    if not factors:
        incomplete = [name for name in sheet if sheet[name].isna().any() and could_group(sheet[name])]
        if incomplete:
            check_variables(sheet, incomplete)
        raise InputError(
            f"No column of the sample sheet puts the samples in groups; it has {name_some(sheet.columns, 20)}. "
            "Name the model with --formula, such as '~ dose'."
        )
    if len(factors) > 1:
        listed = "; ".join(f"{name} ({name_some(sheet[name].unique().tolist(), 4)})" for name in factors[:12])
        message = f"The sheet has several factors: {listed}. Choose among them with a formula."
        example = _example_formula(sheet, factors)
        raise FormulaNeeded(message, example, other_controls(build_design(split_formula(example)[0], sheet, [])))
    return factors[0]


def conditions_of(sheet: Frame) -> list[str]:
    """The columns that could hold the conditions of a ChIP experiment. Those that group the samples alike are one."""
    found: dict[tuple[int, ...], str] = {}
    for name in sorted(sheet, key=lambda name: not CONDITION_TITLE.fullmatch(str(name))):
        count, is_named = sheet[name].nunique(), CONDITION_TITLE.fullmatch(str(name)) or names_a_series(name)
        is_repeated = sheet[name].dtype.kind not in "fiu" and sheet[name].value_counts().median() > 1 < count
        is_a_factor = (
            count == 2 or is_repeated or name in factors_of(sheet[[name]]) or (is_named and 2 < count <= MOST_LEVELS)
        )
        if is_a_factor and sheet[name].notna().all() and not (numbers_replicates(name) or lists_files(name)):
            found.setdefault(tuple(sheet[name].factorize()[0]), name)
    # A column of numbers that repeats one of text is the poorer name for it.
    for codes, name in found.items():
        twins = (other for other in sheet if tuple(sheet[other].factorize()[0]) == codes and names_a_series(other))
        found[codes] = next(twins, name) if sheet[name].dtype.kind in "fiu" else name
    return [name for name in sheet if name in found.values()]


def has_conditions(sheet: Frame) -> bool:
    """Whether the samples are more than replicates, each with its own name, batch or donor."""
    return any(
        CONDITION_TITLE.fullmatch(str(name))
        or names_a_series(name)
        or not (sheet[name].is_unique or names_a_block(name))
        for name in conditions_of(sheet)
    )


def compared_factors(
    sheet: Frame, terms: list[list[str]], reference: Mapping[str, object], record: Record
) -> list[str]:
    """The factor whose levels are compared, among the variables of a formula's `terms`. Checks ``factor``.

    Without a formula, several that are all named like conditions are taken together.
    """
    if len(reference) > 1 or not set(reference) <= set(sheet):
        raise InputError(f"--reference must name one column of the sheet, which has {name_some(sheet.columns, 20)}.")
    candidates = list(reference) or list(dict.fromkeys(name for names in terms for name in names))
    gappy = [name for name in candidates or sheet if sheet[name].nunique() > 1 and sheet[name].isna().any()]
    candidates = [name for name in candidates if sheet[name].nunique() > 1 and sheet[name].notna().all()]
    if not reference:
        grouping = [name for name in candidates if sheet[name].nunique() == 2 or conditions_of(sheet[[name]])]
        candidates = grouping if terms else conditions_of(sheet)
    telling = [name for name in candidates if names_a_condition(name, sheet[name])]
    series = [name for name in candidates if names_a_series(name) and sheet[name].nunique() > 2]
    plain = [name for name in candidates if not names_a_nuisance(name)]
    no_blocks = [name for name in candidates if not names_a_block(name)]
    chosen = telling or series or plain or no_blocks or candidates
    if terms or telling:
        chosen = [name for name in chosen if sheet[name].nunique() == 2] or chosen
    if not chosen and gappy:
        blank = sheet.index[sheet[gappy[0]].isna()]
        raise InputError(f"The sheet's {gappy[0]!r} is blank for {name_some(blank)}. Fill it in, or leave those out.")
    if not chosen or (len(chosen) > 1 and not (terms or telling)):
        raise InputError(
            f"Which factor is to be compared? The sheet has {name_some(sheet.columns, 20)}. "
            "Name it with --reference factor=level, or name the samples with --columns."
        )
    # Without a better sign, the factor of interest comes last in a formula, as in DESeq2.
    rivals, chosen = (chosen[:-1], chosen[-1:]) if terms else ([], chosen)
    record.add(*(FactorChosen("compared", name) for name in chosen))
    if not terms and (
        unused := [name for name in conditions_of(sheet) if name not in chosen and not sheet[name].is_unique]
    ):
        record.add(f"The model leaves out the sheet's {name_some(unused)}; see --formula.")
    rivals = [rival for rival in rivals if not any({rival, *chosen} <= set(names) for names in terms)]
    faults = [
        f"The formula does not say whether {rival!r} or {chosen[0]!r} is to be compared, so the last was taken, and "
        f"{rival!r} only adjusted for. Say which, as with --reference {shlex.quote(f'{rival}={sheet[rival].iloc[0]}')}."
        for rival in rivals[:1]
    ]
    record.check("factor", faults, "One factor of the sheet is plainly the one to compare.")
    return chosen


def _example_formula(sheet: Frame, factors: list[str]) -> str:
    fixed = next((name for name in factors if not names_a_person(name)), None)
    if fixed is not None:
        formula = f"~ {factor_term(sheet, fixed)}"
        if nested := people_within(sheet, build_design(formula, sheet, [])):
            return f"{formula} + (1 | {term(nested[0])})"
    return "~ " + " + ".join(factor_term(sheet, name) for name in _fit_together(sheet, factors))


def factor_term(sheet: Frame, name: str) -> str:
    """The term of a column that is meant as a factor, though it may hold numbers."""
    return f"C({term(name)})" if sheet[name].dtype.kind in "fiu" else term(name)


def _fit_together(sheet: Frame, factors: list[str]) -> list[str]:
    """The first factor, and the first other one that is not confounded with it, so that the example can be run."""
    for other in factors[1:]:
        try:
            design = build_design(f"~ {factor_term(sheet, factors[0])} + {factor_term(sheet, other)}", sheet, [])
        except InputError:
            continue
        if design.basis.shape[1] < len(sheet):
            return [factors[0], other]
    return factors[:1]
