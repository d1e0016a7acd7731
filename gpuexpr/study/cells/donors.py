"""The donors and types of single cells: which columns they are, and the sheets that describe donors."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gpuexpr.errors import InputError, name_some
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.design.vocabulary import TYPE_NAME, names_a_condition, names_a_nuisance
from gpuexpr.study.inputs import are_paths
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame, Sheet, Sheets
from gpuexpr.table.labels import could_group
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import history

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression
    from gpuexpr.io.text.source import ReadOptions


def pseudobulk_advice(annotation: Frame) -> str:
    """The option, with this table's own columns where their names tell."""
    factors = [str(name) for name in annotation if could_group(annotation[name])]
    kind = next((name for name in factors if TYPE_NAME.search(name)), "CELL_TYPE")
    donor = next((name for name in factors if name != kind and _names_a_donor(name)), "DONOR")
    return f"Sum each donor's cells with --pseudobulk {shlex.quote(f'{donor},{kind}')}."


def _names_a_donor(name: str) -> bool:
    return names_a_nuisance(name) or "sample" in name.lower()


def type_column(by: list[str], in_formula: list[str], cells: Frame) -> str | None:
    """Which of the columns that cells are summed by is tested a level at a time. None if all are one study."""
    free = [name for name in by if name not in in_formula]
    if len(by) < 2 or not free:
        return None
    if named := [name for name in free if TYPE_NAME.search(name)]:
        return named[-1]
    last = by[-1]
    is_a_condition = not in_formula and names_a_condition(last, cells[last].dropna())
    return last if last in free and not is_a_condition else None


def with_varying_factors(by: list[str], in_formula: list[str], cells: Frame, record: Record) -> list[str]:
    """A factor of the model that varies within a donor, as a treatment may, divides that donor's cells too."""
    others = [name for name in in_formula if name in cells and name not in by]
    if not others:
        return by
    most_levels = cells.reset_index(drop=True).groupby(by, observed=True)[others].nunique(dropna=False).max()
    varying = [name for name in others if most_levels[name] > 1]
    if measured := [name for name in varying if name not in factors_of(cells[varying])]:
        raise InputError(
            f"{name_some(measured)} differs between the cells of one {' and '.join(by)}, so it cannot describe their "
            "sum. Leave it out of the formula; or, if it names groups, add it to --pseudobulk."
        )
    if varying:
        record.add(f"The cells were summed by {' and '.join(varying)} too: it is not the same throughout a {by[0]}.")
    return [*by, *varying]


def split_sheets(samples: Sheets, by: Sequence[str], options: "ReadOptions | None") -> tuple[Sheet, Frame | None]:
    """The sheets with a row for each cell, and one that has a row for each level of a column of `by`, indexed so."""
    from gpuexpr.io.expression.reading import take_sheets
    from gpuexpr.io.text.source import ReadOptions

    listed = list(samples) if isinstance(samples, list | tuple) and are_paths(samples) else [samples]
    for position, given in enumerate(listed):
        for sheet in take_sheets(given, options or ReadOptions())[0]:
            key = next((name for name in by if name in sheet.text and sheet.text[name].is_unique), None)
            if key is not None:
                rest = [*listed[:position], *listed[position + 1 :]]
                return rest or None, sheet.typed.set_axis(sheet.text[key].to_numpy()).rename_axis(key)
    return samples, None


def described_by(data: "Expression", donors: Frame | None) -> "Expression":
    if donors is None:
        return data
    if (column := donors.index.name) not in data.samples:
        raise InputError(f"The sheet has a row for each {column}, but the cells' annotation has no such column.")
    steps = history([*data._steps, f"The sheet was joined to the cells by {column!r}."])
    return replace(data, samples=_with_donors_sheet(data.samples, donors, column), **steps)


def _with_donors_sheet(cells: Frame, sheet: Frame, donor: str) -> Frame:
    """The cells' annotation, with the columns of a sheet that has a row for each donor."""
    names = cells[donor].map(as_text, na_action="ignore").astype(object)
    rows = sheet.set_axis([as_text(name) for name in sheet.index])
    if absent := sorted(set(names.dropna()) - set(rows.index)):
        raise InputError(f"The sheet has no row for the {donor} {name_some(absent)}; it has {name_some(rows.index)}.")
    added = rows.drop(columns=donor, errors="ignore").reindex(names).set_axis(cells.index)
    return cells.assign(**{str(name): added[name].array for name in added})
