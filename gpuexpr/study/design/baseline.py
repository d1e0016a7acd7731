"""The choice of what the others are compared with: a level of a factor, or a group of samples."""

import shlex
from collections.abc import Collection, Mapping

from gpuexpr.linear.design import Design
from gpuexpr.linear.sheet import find_level
from gpuexpr.study.design.sample_names import words_of_samples
from gpuexpr.study.design.vocabulary import control_claim, controls_among, names_an_input
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Series
from gpuexpr.table.labels import natural_order
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step, by_how


class BaselineChosen(Step):
    how: str
    factor: str
    level: str
    NOTE = by_how(
        control="The baseline is {level!r}, which is named like a control; see {OPTION}.",
        first="The baseline is {level!r}, which is first in sorted order; see {OPTION}.",
    )
    OPTION = "--reference"


class ControlCameSecond(Step):
    samples: tuple[str, ...]
    NOTE = (
        "{samples:some} came second, but is named like an input or a control, so it was taken as the reference; "
        "see {OPTION}."
    )
    OPTION = "--columns"


def with_baseline_first(column: Series, reference: Mapping[str, object], record: Record) -> Series:
    """A factor that begins with the level asked for; or else the first of an ordered one, a control, or the first."""
    import pandas as pd

    name = str(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        how, levels = "ordered", list(column.cat.remove_unused_categories().cat.categories)
    else:
        levels = sorted(column.unique().tolist(), key=natural_order)
        controls = controls_among(levels)
        how, levels = ("control", _led_by(controls[0], levels)) if controls else ("first", levels)
    if name in reference:
        how, levels = "asked", _led_by(find_level(name, levels, reference[name]), levels)
    record.add(BaselineChosen(how, name, as_text(levels[0])))
    return pd.Series(pd.Categorical(column, levels, ordered=how == "ordered"), column.index)


def _led_by(first: object, levels: list[object]) -> list[object]:
    return [first, *(level for level in levels if level != first)]


def control_side_first(first: list[str], second: list[str], record: Record) -> tuple[list[str], list[str]]:
    """Two groups of samples in their order, unless every name of the second is more like a control's."""
    claims = [control_claim(words) for words in words_of_samples([*first, *second])]
    if min(claims[len(first) :]) <= max(claims[: len(first)]):
        return first, second
    record.add(ControlCameSecond(tuple(second)))
    return second, first


def is_an_input(reference: list[str], other: list[str]) -> bool:
    """Whether the reference alone is named like one."""
    are_inputs = [names_an_input(words) for words in words_of_samples([*reference, *other])]
    return all(are_inputs[: len(reference)]) and not any(are_inputs[len(reference) :])


def other_controls(design: Design) -> dict[str, str]:
    """By factor, a control that is not the baseline: a formula takes the first level for that, as R does."""
    found = {}
    for name, levels in design.categorical.items():
        controls = controls_among(levels)
        if controls and levels[0] not in controls:
            found[name] = as_text(controls[0])
    return found


def point_out_other_controls(design: Design, reference: Collection[str], record: Record) -> None:
    for name, control in other_controls(design).items():
        if name not in reference and design.coding == "treatment":
            record.add(
                f"{control!r} is named like a control, but is not the baseline of {name}. To compare with it, "
                f"add --reference {shlex.quote(f'{name}={control}')}."
            )
