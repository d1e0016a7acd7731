"""What a sample sheet means: which columns are factors, what their names suggest, and which to fit by default."""

import re

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.quoting import term
from gpuexpr.linear.sheet import check_variables
from gpuexpr.study.levels import MOST_LEVELS, controls_among, other_controls
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.labels import could_group, is_disputed

_TELLING_NAME = re.compile(r"condition|group|treatment|genotype|strain|class|status", re.IGNORECASE)
_REPLICATE = re.compile(r"((bio|tech)\w*?[ _.]?)?rep(licate)?s?([ _.]?(id|no|number))?|sample[ _.]?(no|number)", re.I)
_BLOCKS = (
    "patient|subject|donor|individual|participant|animal|mouse|rat|pair|batch|block|plate|litter|cage|lane|run|"
    "rep|replicate|slide"
)
#: Often adjusted for, but as often compared: two cell lines, two sites of a tumour, two antibodies.
_BLOCKS_OR_CONDITIONS = "id|family|site|chip|line"
_PERSON = re.compile(r"(?i)(patient|donor|subject|individual|participant|animal|mouse)[ _.]?(id|no|number)?")
#: A column of numbers with more values is a measurement.
_MOST_NUMERIC_LEVELS = 6


class FormulaNeeded(InputError):
    """The sheet allows several models. `example` is one of them, and `reference` makes its controls the baselines."""

    def __init__(self, message: str, example: str, reference: dict[str, str]) -> None:
        super().__init__(message)
        self.example = example
        self.reference = reference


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


def numbers_replicates(name: str) -> bool:
    return _REPLICATE.fullmatch(str(name)) is not None


def names_a_nuisance(name: str) -> bool:
    """Whether a column is named like a patient or a batch, which a model adjusts for."""
    return names_a_block(name) or _has_word(name, _BLOCKS_OR_CONDITIONS)


def names_a_block(name: str) -> bool:
    """Whether it is named like a nuisance that is hardly ever the subject of a study."""
    return _has_word(name, _BLOCKS)


def _has_word(name: str, words: str) -> bool:
    separated = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))
    return re.search(rf"(?<![a-z])({words})s?(id)?(?![a-z])", separated, re.IGNORECASE) is not None


def names_a_person(name: str) -> bool:
    """Whether a column is named like the individuals that samples are taken from."""
    return _PERSON.fullmatch(str(name)) is not None


def names_a_condition(name: str, column: Series) -> bool:
    return _TELLING_NAME.fullmatch(str(name)) is not None or bool(controls_among(column.unique().tolist()))


def groupings(sheet: Frame) -> list[str]:
    """A column for each way in which the sheet groups its samples. Columns that group them alike count as one."""
    complete = [name for name in factors_of(sheet) if sheet[name].notna().all()]
    candidates = [name for name in complete if not numbers_replicates(name)]
    # Free text with a stray remark in one cell is less likely to be the design than a column of whole groups.
    candidates = [name for name in candidates if sheet[name].astype(str).value_counts().min() > 1] or candidates
    by_grouping: dict[tuple[int, ...], str] = {}
    for name in sorted(candidates, key=lambda name: not _TELLING_NAME.fullmatch(str(name))):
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


def repeats_within_groups(unit: Series, design: Design) -> bool:
    """Names that are the groups, as WT, WT, KO, KO, say nothing; nor do units that the model compares within."""
    sizes = unit.value_counts()
    outnumber_the_groups = np.count_nonzero(sizes) > design.basis.shape[1]
    return bool(outnumber_the_groups and sizes.max() > 1 and not _spans_groups(unit, design))


def people_within(sheet: Frame, design: Design) -> list[str]:
    """The columns of individuals that give several samples to one group."""
    return [name for name in sheet if names_a_person(name) and repeats_within_groups(sheet[name], design)]


def people_across(sheet: Frame, design: Design) -> list[str]:
    """The columns of individuals that give samples to several groups, and that the model leaves out."""
    people = [name for name in sheet if names_a_person(name)]
    return [name for name in people if _spans_groups(sheet[name], design) and not _is_in_model(sheet[name], design)]


def _spans_groups(unit: Series, design: Design) -> bool:
    import pandas as pd

    rows_by_unit = pd.DataFrame(design.matrix).groupby(unit.to_numpy(object), sort=False)
    return bool((rows_by_unit.nunique() > 1).any(axis=None))


def _is_in_model(unit: Series, design: Design) -> bool:
    """A model that holds the units, under any name, fits each one's indicator exactly."""
    codes, units = unit.factorize()
    if len(units) > design.basis.shape[1]:
        return False
    indicators = (codes[:, None] == np.arange(len(units))).astype(float)
    return np.allclose(design.projected(indicators), indicators)
