"""Tests of single cells: summed to a sample per donor, and then tested within each cell type."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.errors import DataWarning, InputError, name_some, warn
from gpuexpr.linear.design import Design
from gpuexpr.study import sheets
from gpuexpr.study.pseudobulk import N_CELLS, without_unused_levels
from gpuexpr.study.record import Check, Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.result import Result
from gpuexpr.table.spellings import as_text

if TYPE_CHECKING:
    from gpuexpr.io import Expression
    from gpuexpr.linear.mixed import MixedFit
    from gpuexpr.linear.ordinary import LinearFit
    from gpuexpr.study.gene_tests import DifferentialExpression

TYPE_NAME = re.compile(r"(?i)(?<!geno)(?<!pheno)type|cluster|leiden|louvain|annot|lineage|population|identity")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ByCellType(Result):
    """`differential_expression` with ``pseudobulk``. `studies` has the result of each level of `column` that could be
    tested, and `skipped` the reason for each of the others. `sums` is the table that `pseudobulk` gives.

    The tables are those of the studies, one after another, with `column` last. P-values are adjusted within a type.
    """

    studies: "dict[str, DifferentialExpression]"
    skipped: dict[str, str]
    column: str
    formula: str
    sums: "Expression"
    notes: tuple[str, ...]
    checks: tuple[Check, ...]

    @property
    def fit(self) -> "dict[str, LinearFit | MixedFit]":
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

    def stacked(self, table_of: "Callable[[DifferentialExpression], Frame | None]") -> Frame | None:
        """Any table of each study, as one. None if they have none."""
        import pandas as pd

        tables = {name: table for name, study in self.studies.items() if (table := table_of(study)) is not None}
        if not tables:
            return None
        column = f"input_{self.column}" if any(self.column in table for table in tables.values()) else self.column
        return pd.concat([table.assign(**{column: name}) for name, table in tables.items()], ignore_index=True)

    def _headline(self) -> str:
        return f"of {len(self.studies)} levels of {self.column!r} by {self.formula!r}"


def type_column(by: list[str], in_formula: list[str], cells: Frame) -> str | None:
    """Which of the columns that cells are summed by is tested a level at a time. None if all are one study."""
    free = [name for name in by if name not in in_formula]
    if len(by) < 2 or not free:
        return None
    if named := [name for name in free if TYPE_NAME.search(name)]:
        return named[-1]
    last = by[-1]
    is_a_condition = not in_formula and sheets.names_a_condition(last, cells[last].dropna())
    return last if last in free and not is_a_condition else None


def with_varying_factors(by: list[str], in_formula: list[str], cells: Frame, notes: list[str]) -> list[str]:
    """A factor of the model that varies within a donor, as a treatment may, divides that donor's cells too."""
    others = [name for name in in_formula if name in cells and name not in by]
    if not others:
        return by
    most_levels = cells.reset_index(drop=True).groupby(by, observed=True)[others].nunique(dropna=False).max()
    varying = [name for name in others if most_levels[name] > 1]
    if measured := [name for name in varying if name not in sheets.factors_of(cells[varying])]:
        raise InputError(
            f"{name_some(measured)} differs between the cells of one {' and '.join(by)}, so it cannot describe their "
            "sum. Leave it out of the formula; or, if it names groups, add it to --pseudobulk."
        )
    if varying:
        notes.append(f"The cells were summed by {' and '.join(varying)} too: it is not the same throughout a {by[0]}.")
    return [*by, *varying]


def with_donors_sheet(cells: Frame, sheet: Frame, donor: str) -> Frame:
    """The cells' annotation, with the columns of a sheet that has a row for each donor."""
    names = cells[donor].map(as_text, na_action="ignore").astype(object)
    rows = sheet.set_axis([as_text(name) for name in sheet.index])
    if absent := sorted(set(names.dropna()) - set(rows.index)):
        raise InputError(f"The sheet has no row for the {donor} {name_some(absent)}; it has {name_some(rows.index)}.")
    added = rows.drop(columns=donor, errors="ignore").reindex(names).set_axis(cells.index)
    return cells.assign(**{str(name): added[name].array for name in added})


def candidates_for_a_formula(sums: Frame, unit: str, column: str | None) -> Frame:
    return sums.drop(columns=[unit, N_CELLS, *([] if column is None else [column])])


def within_each_type(
    sums: "Expression",
    column: str,
    levels: Iterable[object],
    unit: str,
    design: Design,
    formula: str,
    record: Record,
    test: "Callable[[Expression], DifferentialExpression]",
) -> ByCellType:
    """`design` is that of all the sums. A type is skipped if it cannot be tested for the same effects."""
    studies = {}
    rows_of = sums.samples.reset_index(drop=True).groupby(column, observed=True).indices
    too_few = f"It is excluded, or no {unit} has enough of its cells; see --min-cells."
    skipped = {as_text(level): too_few for level in levels if level not in rows_of}
    for level, rows in rows_of.items():
        name = as_text(level)
        sheet = without_unused_levels(sums.samples.iloc[rows])
        part = replace(sums, values=sums.values[rows], index=sheet.index, samples=sheet, notes=())
        try:
            _require_baselines(sheet, design, unit)
            studies[name] = _quietly(test, part, name)
        except InputError as error:
            skipped[name] = str(error)
    if not studies:
        name, reason = list(skipped.items())[-1]
        raise InputError(f"No level of {column!r} could be tested. For {name!r}: {reason}")
    record.notes.append(f"Each level of {column!r} was tested on its own, and its p-values adjusted on their own.")
    _gather_notes(studies, record.notes)
    _gather_checks(studies, record)
    for name, reason in skipped.items():
        warn(f"{name} was not tested. {reason}")
    notes, checks = record.close()
    return ByCellType(
        studies=studies, skipped=skipped, column=column, formula=formula, sums=sums, notes=notes, checks=checks
    )


def _require_baselines(sheet: Frame, design: Design, unit: str) -> None:
    """Against another baseline, a coefficient of the same name would mean something else."""
    for name, levels in design.categorical.items():
        present = set(sheet[name].unique())
        is_baseline_enough = design.coding == "treatment" and len(present) > 1
        needed = levels[:1] if is_baseline_enough else levels
        lacking = [level for level in needed if level not in present]
        if lacking and name != unit and not sheets.names_a_nuisance(name):
            raise InputError(f"No {unit} has enough cells with {name} {name_some(lacking)}; see --min-cells.")


def _quietly(
    test: "Callable[[Expression], DifferentialExpression]", part: "Expression", name: str
) -> "DifferentialExpression":
    """Failed checks are issued later, for all types together. Other warnings get the type's name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        study = test(part)
    if not np.isfinite(study.coefficients["p"]).any():
        raise InputError(f"Its {part.shape[0]} samples leave no gene that can be tested; see --min-cells.")
    failures = {check.message for check in study.checks}
    for warning in caught:
        if warning.category is DataWarning and str(warning.message) not in failures:
            warn(f"{name}: {warning.message}")
    return study


def _gather_notes(studies: "dict[str, DifferentialExpression]", notes: list[str]) -> None:
    first = next(iter(studies.values()))
    shared = [note for note in first.notes if all(note in study.notes for study in studies.values())]
    notes += shared
    for name, study in studies.items():
        notes += [f"{name}: {note}" for note in study.notes if note not in shared]


def _gather_checks(studies: "dict[str, DifferentialExpression]", record: Record) -> None:
    """One check of each name, which fails if it does in any type."""
    checks = [(name, check) for name, study in studies.items() for check in study.checks]
    for kind in dict.fromkeys(check.name for _, check in checks):
        faults = [f"{name}: {check.message}" for name, check in checks if check.name == kind and not check.passed]
        record.check(kind, faults, "It passes in every cell type.")
