"""Tests of single cells: summed to a sample per donor, and then tested within each cell type."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.errors import DataWarning, InputError, name_some, warn
from gpuexpr.linear.design import Design
from gpuexpr.linear.mixed import MixedFit
from gpuexpr.linear.ordinary import LinearFit
from gpuexpr.study.cells.donors import type_column, with_varying_factors
from gpuexpr.study.cells.pseudobulk import N_CELLS, require_columns, summed, without_unused_levels
from gpuexpr.study.checks.files import check_expression_files
from gpuexpr.study.checks.model import check_donors
from gpuexpr.study.design.model import StudyDesign, columns_in, design_of
from gpuexpr.study.design.vocabulary import names_a_nuisance
from gpuexpr.study.expression.annotation import annotated_genes
from gpuexpr.study.expression.fitting import fit_and_test
from gpuexpr.study.expression.options import ExpressionOptions
from gpuexpr.study.expression.result import DifferentialExpression
from gpuexpr.study.record import Checked, Record
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step, history

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression


class TypesTestedApart(Step):
    column: str
    first: str
    NOTE = "Each level of {column!r} was tested on its own, and its p-values adjusted on their own."
    METHOD = "Each {column} was analysed separately; the figures given are those of {first}."


class InCellType(Step):
    """A step that not all types share. The methods tell only of the first type's."""

    name: str
    taken: Step
    is_first: bool

    def note(self) -> str:
        return f"{self.name}: {self.taken.note()}" if self.taken.note() else ""

    def method(self) -> str:
        return self.taken.method() if self.is_first else ""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ByCellType(Checked):
    """`differential_expression` with ``pseudobulk``. `studies` has the result of each level of `column` that could be
    tested, and `skipped` the reason for each of the others. `sums` is the table that `pseudobulk` gives.

    The tables are those of the studies, one after another, with `column` last. P-values are adjusted within a type.
    """

    studies: dict[str, DifferentialExpression]
    skipped: dict[str, str]
    column: str
    formula: str
    sums: "Expression"

    @property
    def fit(self) -> dict[str, LinearFit | MixedFit | GLMFit]:
        return {name: study.fit for name, study in self.studies.items()}

    def top(self) -> Frame:
        return self.stacked(lambda study: study.top())

    @property
    def coefficients(self) -> Frame:
        return self.stacked(lambda study: study.coefficients)

    @property
    def anova(self) -> Frame:
        return self.stacked(lambda study: study.anova)

    @property
    def contrasts(self) -> Frame | None:
        return self.stacked(lambda study: study.contrasts)

    @property
    def detected(self) -> Frame | None:
        return self.stacked(lambda study: study.detected)

    def stacked(self, table_of: Callable[[DifferentialExpression], Frame | None]) -> Frame | None:
        """Any table of each study, as one. None if they have none."""
        import pandas as pd

        tables = {name: table for name, study in self.studies.items() if (table := table_of(study)) is not None}
        if not tables:
            return None
        column = f"input_{self.column}" if any(self.column in table for table in tables.values()) else self.column
        return pd.concat([table.assign(**{column: name}) for name, table in tables.items()], ignore_index=True)

    def _headline(self) -> str:
        return f"of {len(self.studies)} levels of {self.column!r} by {self.formula!r}"

    def _answer(self) -> dict[str, object]:
        return {"at an FDR of 5%": self.stacked(DifferentialExpression._tallied)}


def by_pseudobulk(
    cells: "Expression",
    by: list[str],
    min_cells: int,
    exclude: str | Sequence[str],
    formula: str | None,
    testing: ExpressionOptions,
) -> DifferentialExpression | ByCellType:
    if testing.transform not in ("auto", "counts"):
        raise InputError(f"--pseudobulk sums counts, so --transform {testing.transform} does not apply; leave it out.")
    require_columns(cells.samples, by)
    record = Record(list(cells._steps))
    used = [] if formula is None else columns_in(formula, cells.samples.assign(**{N_CELLS: 0}))
    column = type_column(by, used, cells.samples)
    unit = next(name for name in by if name != column)
    by = with_varying_factors(by, used, cells.samples, record)
    sums = summed(
        replace(cells, **history(record.steps)),
        by,
        min_cells=min_cells,
        min_counts=testing.min_counts,
        exclude=exclude,
        as_counts=testing.transform == "counts",
        device=testing.device,
    )
    record = Record(list(sums._steps))
    check_expression_files(cells, [], record)
    # The model and the genes' annotation are settled once, for all the types.
    no_factors = [name for name in (unit, N_CELLS, column) if name is not None]
    design = design_of(
        sums.samples, formula, testing.reference or {}, record, coding=testing.coding, no_factors=no_factors
    )
    check_donors(design, unit, column, record)
    genes = annotated_genes(sums, testing.genes, testing.options, record)
    sums = replace(sums, samples=design.sheet, genes=genes, _by_position=(), _sources=())
    testing = replace(testing, transform="counts", genes=None)
    if column is None:
        return replace(fit_and_test(sums, design, testing, record, rows="sums"), sums=sums)
    return _within_each_type(sums, cells.samples[column].dropna(), unit, design, testing, record)


def _within_each_type(
    sums: "Expression", types: Series, unit: str, design: StudyDesign, testing: ExpressionOptions, record: Record
) -> ByCellType:
    """`design` is that of all the sums. A type is skipped if it cannot be tested for the same effects."""
    studies, column = {}, str(types.name)
    rows_of = sums.samples.reset_index(drop=True).groupby(column, observed=True).indices
    too_few = f"It is excluded, or no {unit} has enough of its cells; see --min-cells."
    skipped = {as_text(level): too_few for level in types.unique() if level not in rows_of}
    for level, rows in rows_of.items():
        name, sheet = as_text(level), without_unused_levels(sums.samples.iloc[rows])
        try:
            _require_baselines(sheet, design.fixed, unit)
            part = replace(sums, values=sums.values[rows], index=sheet.index, samples=sheet)
            studies[name] = _test_one_type(part, name, design, testing)
        except InputError as error:
            skipped[name] = str(error)
    if not studies:
        name, reason = list(skipped.items())[-1]
        raise InputError(f"No level of {column!r} could be tested. For {name!r}: {reason}")
    record.add(TypesTestedApart(column, next(iter(studies))))
    _gather(studies, record)
    for name, reason in skipped.items():
        warn(f"{name} was not tested. {reason}")
    return ByCellType(
        studies=studies, skipped=skipped, column=column, formula=design.formula, sums=sums, **record.close()
    )


def _require_baselines(sheet: Frame, design: Design, unit: str) -> None:
    """Against another baseline, a coefficient of the same name would mean something else."""
    for name, levels in design.categorical.items():
        present = set(sheet[name].unique())
        is_baseline_enough = design.coding == "treatment" and len(present) > 1
        needed = levels[:1] if is_baseline_enough else levels
        lacking = [level for level in needed if level not in present]
        if lacking and name != unit and not names_a_nuisance(name):
            raise InputError(f"No {unit} has enough cells with {name} {name_some(lacking)}; see --min-cells.")


def _test_one_type(
    sums: "Expression", name: str, whole: StudyDesign, testing: ExpressionOptions
) -> DifferentialExpression:
    """Its warnings get the type's name."""
    record = Record(warns=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        design = design_of(sums.samples, whole.formula, whole.reference, record, coding=testing.coding)
        study = fit_and_test(sums, design, testing, record, rows="sums")
    if not np.isfinite(study.coefficients["p"]).any():
        raise InputError(f"Its {sums.shape[0]} samples leave no gene that can be tested; see --min-cells.")
    for warning in caught:
        if warning.category is DataWarning:
            warn(f"{name}: {warning.message}")
    return study


def _gather(studies: dict[str, DifferentialExpression], record: Record) -> None:
    """The steps that all types share, once; and one check of each name, which fails if it does in any type."""
    for place, (name, study) in enumerate(studies.items()):
        for step in study._steps:
            if not all(step in other._steps for other in studies.values()):
                record.add(InCellType(name, step, is_first=not place))
            elif not place:
                record.add(step)
    checks = [(name, check) for name, study in studies.items() for check in study.checks]
    for kind in dict.fromkeys(check.name for _, check in checks):
        faults = [f"{name}: {check.message}" for name, check in checks if check.name == kind and not check.passed]
        record.check(kind, faults, "It passes in every cell type.")
