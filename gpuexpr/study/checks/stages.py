"""What a study has at each stage where it is checked. A check is a function of one of these."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.linear.design import Design
from gpuexpr.study.checks.layout import Layout
from gpuexpr.study.evidence import sample_offsets
from gpuexpr.study.levels import levels_in_names
from gpuexpr.study.portion import FEWEST_GENES, Portion
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names

if TYPE_CHECKING:
    from gpuexpr.io import ChipTable, Expression
    from gpuexpr.linear.batches import BatchModel
    from gpuexpr.study.contrast import Contrast, Plan
    from gpuexpr.study.responses import Responses


@dataclass(frozen=True)
class Files:
    """An expression table as it was read, with its sheet."""

    data: "Expression"
    #: The sheet's columns that the samples' names might spell out. There are none for single cells.
    factors: list[str]

    @cached_property
    def labels_in_names(self) -> dict[str, list[bool | None]]:
        """`levels_in_names` of each factor."""
        sheet = self.data.samples
        return {name: levels_in_names(sheet[name]) for name in self.factors if name in sheet}


@dataclass(frozen=True)
class Barcodes:
    """The single cells that were kept, with their (cells) total counts, which for logs are those before the log."""

    names: Names
    totals: Host
    are_logs: bool


@dataclass(frozen=True)
class Sums:
    """The sheet of single cells' sums, before they are tested."""

    sheet: Frame
    #: The sheet's columns: the donor, the type if each is tested on its own, and those of the formula.
    unit: str
    type_column: str | None
    in_formula: list[str]


@dataclass(frozen=True)
class Model:
    """The model of a test of genes, before it is fitted. `design` is that of its fixed effects."""

    sheet: Frame
    design: Design
    has_random_terms: bool
    #: Whether the rows are single cells or their sums.
    is_of_cells: bool


@dataclass(frozen=True)
class PreparedTable:
    """Samples on the log scale. A study without a model has a `layout` only if it finds the sheet's one factor."""

    portion: Portion
    layout: Layout | None
    transform: str

    @cached_property
    def offsets(self) -> tuple[Host, float]:
        """How far each sample lies above the middle one, and the standard error of that."""
        offsets, error = sample_offsets(self.portion.values)
        return np.nan_to_num(offsets - np.nanmedian(offsets)), error


@dataclass(frozen=True)
class FittedGenes:
    """The tests of every gene, on samples or on sums of cells."""

    responses: "Responses"
    design: Design
    #: (samples, rank): the model's columns, by which the samples' residuals are judged.
    span: Host
    #: The positions of the genes that have a test.
    tested: Host
    #: Long tables: the analysis of variance, and the contrasts with the coefficients but the intercept.
    anova: Frame
    effects: Frame
    alpha: float
    transform: str

    def changes(self) -> Iterator[tuple[str, Frame]]:
        """Each term that measures a change in enough genes, with its rows of `effects` that were tested."""
        has_intercept = any(not term.factors for term in self.design.terms)
        for name, rows in self.effects[self.effects["p"].notna()].groupby("term", sort=False):
            # Without an intercept, a factor's coefficients are its groups' means.
            is_a_mean = name in self.design.names and not has_intercept and "[T." not in name
            if len(rows) >= FEWEST_GENES and not is_a_mean:
                yield name, rows


@dataclass(frozen=True)
class Neighbours:
    """The same samples as in `PreparedTable`, in the studies that compare them with one another."""

    portion: Portion
    layout: Layout | None
    #: One for each sample of the whole table, if they were weighted.
    sample_weights: Host | None = None

    @cached_property
    def centred(self) -> Host | None:
        return self.portion.centred()


@dataclass(frozen=True)
class BatchRemoval:
    """The sheet, the names of its columns whose effects were removed, and the model that removed them."""

    sheet: Frame
    batches: list[str]
    model: "BatchModel"


@dataclass(frozen=True)
class ChipFiles:
    """The two sides as they were read, and the features of the annotation if there is one."""

    table: "ChipTable"
    features: Frame | None


@dataclass(frozen=True)
class ChipSides:
    """The sides made comparable. A comparison by the paper's mixture alone does not have this stage."""

    table: "ChipTable"
    contrast: "Contrast"
    plan: "Plan"


@dataclass(frozen=True)
class ChipCalls:
    """`calls` and `method` are those of `DifferentialBinding`."""

    calls: Frame
    method: str
    against_input: bool
    #: Whether the samples were multiplied by known factors, rather than scaled by their rows.
    has_factors: bool
