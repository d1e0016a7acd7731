"""What a sample sheet means: its factors, the model to fit when none is named, and checks that it fits the samples."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.sheet import check_variables, could_be_levels
from gpuexpr.study.record import Record
from gpuexpr.table.labels import is_disputed, natural_order
from gpuexpr.table.matching import is_titled_sample
from gpuexpr.table.result import Frame
from gpuexpr.table.spellings import as_text, has_words, words

if TYPE_CHECKING:
    from gpuexpr.io import Expression

_CONTROLS = (
    "input",
    "igg",
    "control",
    "ctrl",
    "ctl",
    "wt",
    "wild type",
    "wildtype",
    "untreated",
    "mock",
    "vehicle",
    "dmso",
    "normal",
)
_TELLING_NAME = re.compile(r"condition|group|treatment|genotype|strain|class|status", re.IGNORECASE)
_REPLICATE = re.compile(r"((bio|tech)\w*?[ _.]?)?rep(licate)?s?([ _.]?(id|no|number))?|sample[ _.]?(no|number)", re.I)
_UNITS = (
    "patient|subject|donor|individual|participant|animal|mouse|rat|pair|batch|block|plate|litter|cage|lane|run|id|"
    "rep|replicate|family|site|slide|chip|line"
)
_NUISANCE = re.compile(rf"(?<![a-z])({_UNITS})s?(id)?(?![a-z])", re.IGNORECASE)
_PERSON = re.compile(r"(?i)(patient|donor|subject|individual|participant|animal|mouse)[ _.]?(id|no|number)?")
_QUANTITY = re.compile(r"(?<![a-z])(age|weight|mass|dose|time|size|bmi|score|count)", re.IGNORECASE)
#: Alleles are told apart by case alone: AA, Aa and aa, or AaBb.
_GENOTYPE = re.compile(r"(?:([a-z])/?\1[ ;_]?)+", re.IGNORECASE)
_LANE = re.compile(r"[\W_]+(l\d{3}|lane[\W_]?\d+)(?![a-z\d])", re.IGNORECASE)
_LEAST_SHARED = 0.8


class FormulaNeeded(InputError):
    """The sheet allows several models. `example` is one of them."""

    def __init__(self, message: str, example: str) -> None:
        super().__init__(message)
        self.example = example


def factors_of(samples: Frame) -> list[str]:
    """The columns that group the samples: text, or a few repeated numbers such as doses."""
    found = []
    for name in samples:
        sizes, numeric = samples[name].value_counts(), samples[name].dtype.kind in "fiu"
        sizes = sizes[sizes > 0]
        has_few_levels = 1 < len(sizes) <= min(len(samples) / 2, 6 if numeric else 30)
        is_lopsided = numeric and 3 * sizes.min() < sizes.max()
        if has_few_levels and not is_lopsided and not is_disputed(samples[name]).any():
            found.append(name)
    return found


def numbers_replicates(name: str) -> bool:
    return _REPLICATE.fullmatch(str(name)) is not None


def names_a_nuisance(name: str) -> bool:
    """Whether a column is named like a patient or a batch, which a model adjusts for."""
    return _NUISANCE.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))) is not None


def names_a_person(name: str) -> bool:
    """Whether a column is named like the individuals that samples are taken from."""
    return _PERSON.fullmatch(str(name)) is not None


def names_a_condition(name: str, column: Frame) -> bool:
    return _TELLING_NAME.fullmatch(str(name)) is not None or bool(_controls(column.unique().tolist()))


def only_factor(sheet: Frame) -> str:
    """The one way in which the sheet groups its samples. Columns that group them alike count as one."""
    complete = [name for name in factors_of(sheet) if sheet[name].notna().all()]
    candidates = [name for name in complete if not numbers_replicates(name)]
    # Free text with a stray remark in one cell is less likely to be the design than a column of whole groups.
    candidates = [name for name in candidates if sheet[name].astype(str).value_counts().min() > 1] or candidates
    by_grouping: dict[tuple[int, ...], str] = {}
    for name in sorted(candidates, key=lambda name: not _TELLING_NAME.fullmatch(str(name))):
        by_grouping.setdefault(tuple(sheet[name].factorize()[0]), name)
    factors = list(by_grouping.values())
    if not factors:
        if gappy := [
            name for name in sheet if sheet[name].isna().any() and 1 < sheet[name].nunique() <= len(sheet) / 2
        ]:
            check_variables(sheet, gappy)
        raise InputError(
            f"No column of the sample sheet puts the samples in groups; it has {name_some(sheet.columns, 20)}. "
            "Name the model with --formula, such as '~ dose'."
        )
    if len(factors) > 1:
        listed = "; ".join(f"{name} ({name_some(sheet[name].unique().tolist(), 4)})" for name in factors[:12])
        example = f"~ {' + '.join(factor_term(sheet, name) for name in _fit_together(sheet, factors))}"
        fixed = [name for name in factors if not names_a_person(name)][:1]
        if fixed and (nested := _people_within(sheet, build_design(f"~ {factor_term(sheet, fixed[0])}", sheet, []))):
            example = f"~ {factor_term(sheet, fixed[0])} + (1 | {term(nested[0])})"
        raise FormulaNeeded(f"The sheet has several factors: {listed}. Choose among them with a formula.", example)
    return factors[0]


def term(name: str) -> str:
    """A column as a formula names it."""
    return name if re.fullmatch(r"[^\W\d]\w*", str(name)) else f"`{name}`"


def factor_term(sheet: Frame, name: str) -> str:
    """The same for a column that is meant as a factor, though it may hold numbers."""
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


def _controls(levels: list[Any]) -> list[Any]:
    """The levels that are named like a control, the likeliest first."""
    spelt = [(level, words(as_text(level))) for level in levels]
    exact = [level for name in _CONTROLS for level, own in spelt if own == words(name)]
    return exact + [level for level, own in spelt if any(has_words(own, words(name)) for name in _CONTROLS)]


def with_control_first(column: Frame, notes: list[str]) -> Frame:
    """A factor whose levels are in natural order, but for a control, which comes first."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column
    levels = sorted(column.unique().tolist(), key=natural_order)
    controls = _controls(levels)
    first = (controls or levels)[0]
    why = "is named like a control" if controls else "comes first"
    notes.append(f"The baseline is {as_text(first)!r}, which {why}; see --reference.")
    return pd.Series(pd.Categorical(column, [first, *(level for level in levels if level != first)]), column.index)


def with_one_spelling(sheet: Frame, used: Iterable[str], record: Record) -> Frame:
    """Merge a level that one sample spells in another case. Checks ``levels``: others may be meant, and stay apart."""
    sheet, faults = sheet.copy(), []
    for name in (name for name in used if sheet[name].dtype.kind in "OU"):
        sizes, by_letters = sheet[name].value_counts(), defaultdict(list)
        for level in sizes.index[sizes > 0]:
            by_letters[str(level).lower()].append(level)
        for letters, (usual, *others) in by_letters.items():
            if not others or _GENOTYPE.fullmatch(letters):
                continue
            if sizes[usual] > 1 and sizes[others].max() == 1 and len(by_letters) > 1:
                sheet[name] = sheet[name].mask(sheet[name].isin(others), usual)
                record.notes.append(f"In {name!r}, {name_some(others)} was taken for {usual!r}.")
            else:
                faults.append(
                    f"In {name!r}, the levels {name_some([usual, *others])} differ by case alone, and were kept apart. "
                    "If they are one group, spell them alike in the sheet."
                )
        faults += _misspelt(name, sheet[name].value_counts())
    record.check("levels", faults, "No level looks like another one misspelt.")
    return sheet


def _misspelt(name: str, sizes: Frame) -> list[str]:
    """A level of one sample that is a letter away from a level of several."""
    usual = [str(level) for level in sizes.index[sizes > 1]]
    faults = []
    for lone in (str(level) for level in sizes.index[sizes == 1] if len(str(level)) > 3 and len(sizes) <= 30):
        alike = [level for level in usual if re.findall(r"[\d+-]+", level) == re.findall(r"[\d+-]+", lone)]
        for near in get_close_matches(lone, [level for level in alike if level.lower() != lone.lower()], 1, 0.85):
            faults.append(
                f"In {name!r}, one sample alone is {lone!r}, which may be {near!r} misspelt. Check the sheet."
            )
    return faults


def check_independence(sheet: Frame, design: Design, record: Record) -> None:
    """Checks ``replicates``: no columns are lanes of one library, which vary far less than samples do."""
    import pandas as pd

    names = pd.Series([_LANE.sub("", str(name)) for name in sheet.index], sheet.index)
    units = {"Their names": names} | {f"The sheet's {name!r}": sheet[name] for name in sheet if is_titled_sample(name)}
    faults = []
    for source, unit in units.items():
        if _repeats_within_groups(unit, design):
            sizes = unit.value_counts()
            faults.append(
                f"{source} make {len(sizes)} samples of the {len(sheet)} columns, as with lanes or technical "
                f"replicates: {name_some(sizes.index[sizes > 1], 3)} repeat. Tested as independent, they give false "
                "findings. Sum each sample's columns, or add + (1 | sample) to the formula."
            )
    faults += [
        f"Each {name} gives several samples to one group. Tested as independent, they give false findings. "
        f"Add + (1 | {term(name)}) to the formula."
        for name in _people_within(sheet, design)
    ]
    record.check("replicates", faults[:1], "No columns look like lanes of one sample.")


def _repeats_within_groups(unit: Frame, design: Design) -> bool:
    """Names that are the groups, as WT, WT, KO, KO, say nothing; nor do units that the model compares within."""
    import pandas as pd

    sizes, rows_by_unit = unit.value_counts(), pd.DataFrame(design.matrix).groupby(unit.factorize()[0])
    is_nested = (rows_by_unit.nunique() == 1).all(axis=None) and np.count_nonzero(sizes) > design.basis.shape[1]
    return bool(is_nested and sizes.max() > 1)


def _people_within(sheet: Frame, design: Design) -> list[str]:
    return [name for name in sheet if names_a_person(name) and _repeats_within_groups(sheet[name], design)]


def note_other_controls(design: Design, chosen: Iterable[str], notes: list[str]) -> None:
    """A formula takes the first level for its baseline, as R does, though another may be the control."""
    for name, levels in design.categorical.items() if design.coding == "treatment" else ():
        if name not in chosen and (controls := _controls(levels)) and levels[0] not in controls:
            control = as_text(controls[0])
            notes.append(
                f"{control!r} is named like a control, but is not the baseline of {name}. To compare with it, "
                f"add --reference {shlex.quote(f'{name}={control}')}."
            )


def check_slopes(design: Design, record: Record) -> None:
    """Checks ``slopes``: numbers that name patients or batches have no order to fit a line to."""
    sheet = design.sheet
    slopes = [name for name in sheet if name not in design.categorical and any(name in t.factors for t in design.terms)]
    faults = [
        f"{name!r} is named like an identifier and holds {sheet[name].nunique()} repeated numbers, but was fitted "
        f"as a slope, which corrects for nothing. Write C({term(name)}) in the formula."
        for name in slopes
        if (names_a_nuisance(name) or name.lower() == "group")
        and not _QUANTITY.search(name)
        and sheet[name].nunique() > 2
        and could_be_levels(sheet[name])
    ]
    record.check("slopes", faults, "No identifier was fitted as a slope.")


def check_reading(data: "Expression", factors: Iterable[str], record: Record) -> None:
    """Checks ``overlap``, ``labels`` and ``matching``: the files belong together, as far as names can tell."""
    if len(data._sources) > 2 or data._shared_share < 1:
        fault = (
            f"The files have only {data._shared_share:.0%} of their rows or signal in common, and the rest was left "
            "out. They may be of different annotations: quantify all against one, and take --tx2gene from it."
        )
        record.check("overlap", [fault] * (data._shared_share < _LEAST_SHARED), "The files have their rows in common.")
    if not data.samples.shape[1]:
        return
    readings = {name: _levels_in_names(data.samples[name]) for name in factors if name in data.samples}
    contradictions = [
        f"The sheet gives {name!r} as {as_text(data.samples[name].iloc[wrong[0]])!r} for {data.index[wrong[0]]!r}, "
        f"but the sample's name says otherwise; so for {name_some(data.index[wrong])}. The sheet's rows may be in "
        "another order than the samples, or a label may be wrong: give each row its sample's name."
        for name, reading in readings.items()
        if (wrong := [sample for sample, agrees in enumerate(reading) if agrees is False])
    ]
    record.check("labels", contradictions, "No sample's name contradicts its labels.")
    confirmed = {name for name, reading in readings.items() if all(reading)}
    unchecked = [
        f"{Path(sheet.source).name} was matched to the samples by position, though they have names "
        f"({name_some(data.index, 3)}). If its rows are in another order, every result is wrong: add a column "
        "'sample' with these names."
        for sheet in data._by_position
        if not sheet.in_order and not (confirmed and confirmed >= set(readings) & set(sheet.typed) != set())
    ]
    record.check("matching", unchecked, "No sheet was matched by position where names could have been used.")


def _levels_in_names(column: Frame) -> list[bool | None]:
    """Per sample, whether the level that its name holds is its own. None throughout if names hold no levels."""
    levels = {level: words(as_text(level)) for level in column.dropna().unique()}
    if len(levels) > 30 or any(not any(len(word) > 1 and word.isalpha() for word in own) for own in levels.values()):
        return [None] * len(column)
    reading: list[bool | None] = []
    for name, own in zip(column.index, column, strict=True):
        held = [level for level, spelt in levels.items() if has_words(words(as_text(name)), spelt)]
        reading.append(own in held if held and own in levels else None)
    named = {
        level for level in levels if any(has_words(words(as_text(name)), levels[level]) for name in column.index[:2000])
    }
    return reading if len(named) > 1 and 2 * reading.count(None) < len(reading) else [None] * len(column)
