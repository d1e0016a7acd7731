"""What the checks on samples need to know of an experiment: its model's columns, and its groups."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.linear.design import Design
from gpuexpr.study.design.factors import groupings
from gpuexpr.table.aliases import Frame, Series


class Effect(NamedTuple):
    """A term of the model, the sheet's `variables` behind it, and its `columns` of the matrix."""

    name: str
    variables: set[str]
    columns: Host


class Grouping(NamedTuple):
    """A label for each sample, and the levels in the model's order."""

    labels: Host
    levels: list[object]


@dataclass(frozen=True)
class SampleLayout:
    """`matrix` is samples x coefficients. `leverages` is 1 for a sample that the model fits exactly."""

    matrix: Host
    #: The intercept is none of them.
    effects: list[Effect]
    groups: dict[str, Grouping]
    leverages: Host

    @classmethod
    def of_design(cls, design: Design) -> "SampleLayout":
        effects = [
            Effect(term.name, {name for factor in term.factors for name in design.variables_in(factor)}, term.columns)
            for term in design.tested_terms
        ]
        groups = {name: Grouping(design.sheet[name].to_numpy(), levels) for name, levels in design.categorical.items()}
        return cls(design.matrix, effects, groups, np.sum(design.basis**2, axis=1))

    @classmethod
    def of_factor(cls, column: Series) -> "SampleLayout":
        """For a study with no formula, which need not wait for the library of formulas to load."""
        name, labels = str(column.name), column.astype(str).to_numpy(object)
        levels, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        indicators = np.eye(len(levels))[codes]
        effect = Effect(name, {name}, np.arange(len(levels)))
        return cls(indicators, [effect], {name: Grouping(labels, levels.tolist())}, 1 / sizes[codes])


def layout_of_sheet(sheet: Frame) -> SampleLayout | None:
    """Only where the sheet has one factor, since one of several need not show in the samples."""
    factors = groupings(sheet)
    return SampleLayout.of_factor(sheet[factors[0]]) if len(factors) == 1 else None
