"""A ChIP experiment's conditions, its model, and the contrasts that are called."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.linear import quoting
from gpuexpr.linear.design import Design
from gpuexpr.study.design.baseline import with_baseline_first
from gpuexpr.study.design.model import design_of
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.spellings import as_text

#: The column that tells the conditions apart, in a model that has none of the sheet's for it.
SIDE = "the comparison"


class LevelContrast(NamedTuple):
    """A level against the reference. `key` names its results, and `names` its two sides."""

    key: str
    names: tuple[str, str]
    reference: list[str]
    other: list[str]
    #: (samples) the weights of their logs that estimate it by least squares.
    weights: Host
    #: False for an average of other contrasts, or a difference between them.
    is_simple: bool = True


@dataclass(frozen=True)
class ChipExperiment:
    """`conditions` has each one's samples, the reference first. The rows of `sheet` are in that order."""

    conditions: dict[str, list[str]]
    contrasts: list[LevelContrast]
    sheet: Frame
    formula: str
    #: The columns that make the conditions, and the model's other terms.
    factors: list[str]
    covariates: list[str] = field(default_factory=list)
    #: By sample, the name of its input or IgG.
    control_of: dict[str, str] = field(default_factory=dict)

    @property
    def samples(self) -> list[str]:
        return list(self.sheet.index)

    @property
    def groups(self) -> list[list[int]]:
        """Each condition's positions among the `samples`."""
        return [self.columns_of(names) for names in self.conditions.values()]

    @property
    def has_replicates(self) -> bool:
        return len(self.sheet) > len(self.conditions)

    @cached_property
    def design(self) -> Design:
        return design_of(self.sheet, f"{self.formula} + 1", {}, Record()).fixed

    def columns_of(self, names: list[str]) -> list[int]:
        return self.sheet.index.get_indexer(names).tolist()


def of_conditions(conditions: dict[str, list[str]]) -> ChipExperiment:
    """Each condition against the first, with nothing else in the model."""
    import pandas as pd

    labels = pd.Series({name: level for level, names in conditions.items() for name in names})
    sheet = pd.DataFrame({SIDE: pd.Categorical(labels, list(conditions))}, labels.index.astype(object))
    means = {level: (labels == level).to_numpy() / len(names) for level, names in conditions.items()}
    first, *others = conditions
    contrasts = [
        LevelContrast(level, (first, level), conditions[first], conditions[level], means[level] - means[first])
        for level in others
    ]
    return ChipExperiment(conditions, contrasts, sheet, f"~ {quoting.term(SIDE)}", [SIDE])


def of_formula(sheet: Frame, formula: str, factor: str, levels: Series, record: Record) -> ChipExperiment:
    """The `levels` of a factor against their first: also within each group of the factors that it interacts with."""
    import pandas as pd

    model = design_of(sheet, f"{formula} + 1", {}, Record())
    terms = {term.name: model.variables_of(term) for term in model.fixed.tested_terms}
    crossed = (name for names in terms.values() if factor in names for name in names)
    partners = [name for name in dict.fromkeys(crossed) if name != factor and name in model.fixed.categorical]
    strata = combined([with_baseline_first(sheet[name], {}, record) for name in partners]) if partners else None
    cells = levels.cat.rename_categories(as_text) if strata is None else combined([strata, levels])
    order = np.argsort(cells.cat.codes.to_numpy(), kind="stable")
    conditions = {str(cell): list(sheet.index[cells == cell]) for cell in cells.cat.categories}
    covariates = [name for name, names in terms.items() if not set(names) <= {factor, *partners}]
    found = ChipExperiment(conditions, [], sheet.iloc[order], formula, [factor, *partners], covariates)
    everywhere = pd.Series(pd.Categorical([""] * len(sheet)), sheet.index)
    levels, strata = levels.iloc[order], (everywhere if strata is None else strata).iloc[order]
    for level in levels.cat.categories[1:]:
        found.contrasts.extend(_contrasts_of(found.design, factor, levels, level, strata))
    if not found.contrasts:
        raise InputError(f"No level of {factor!r} can be compared with its baseline under {formula!r}; write + for *.")
    return found


def combined(factors: list[Series]) -> Series:
    """The combinations of the factors' levels that occur, in the order of those."""
    import pandas as pd

    labels = pd.Series(["_".join(map(as_text, cell)) for cell in zip(*factors, strict=True)], factors[0].index)
    order = np.lexsort([factor.cat.codes for factor in reversed(factors)])
    return labels.astype(pd.CategoricalDtype(labels.iloc[order].unique()))


def _contrasts_of(design: Design, factor: str, levels: Series, level: object, strata: Series) -> list[LevelContrast]:
    """A level's effect on average; and with several `strata`, in each, and how each differs from the first."""
    baseline = levels.cat.categories[0]
    first, name = as_text(baseline), as_text(level)
    within: dict[str, LevelContrast] = {}
    for stratum in strata.cat.categories:
        here = (strata == stratum).to_numpy()
        reference, other = (list(levels.index[here & (levels == side)]) for side in (baseline, level))
        if reference and other:
            low, high = (design.rows_for(design.sheet[here].assign(**{factor: side})) for side in (baseline, level))
            weights = design.basis @ design.contrasts((high - low).mean(axis=0, keepdims=True))[0]
            names = f"{first} in {stratum}", f"{name} in {stratum}"
            within[stratum] = LevelContrast(names[1], names, reference, other, weights)
    simple = [contrast for contrast in within.values() if np.isfinite(contrast.weights).all()]
    if not simple:
        return []
    reference = [sample for own in simple for sample in own.reference]
    other = [sample for own in simple for sample in own.other]
    average = LevelContrast(name, (first, name), reference, other, np.mean([own.weights for own in simple], axis=0))
    if len(strata.cat.categories) == 1:
        return [average]
    base, *rest = simple
    interactions = [
        LevelContrast(
            f"{own.key} against {base.key}",
            (f"the effect of {base.key}", f"the effect of {own.key}"),
            own.reference + base.other,
            own.other + base.reference,
            own.weights - base.weights,
            is_simple=False,
        )
        for own in rest
    ]
    return [average._replace(is_simple=False), *simple, *interactions]


def by_label(labels: Mapping[str, object] | Series, levels: list[object]) -> dict[str, list[str]]:
    """The samples of each level."""
    return {as_text(level): [name for name, own in labels.items() if own == level] for level in levels}
