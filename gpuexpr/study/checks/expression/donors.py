"""A donor that gives several sums of cells to one test is in the model."""

from gpuexpr.linear import quoting
from gpuexpr.study import sheets
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Sums


def check(sums: Sums) -> Finding:
    sheet = sums.sheet
    within = [] if sums.type_column is None else [sums.type_column]
    people = [name for name in sheet if sheets.names_a_person(name) and sheet[name].nunique() > 1]
    is_a_person_modelled = any(name in sums.in_formula for name in people)
    suspects = [sums.unit] if is_a_person_modelled else [sums.unit, *people]
    for name in suspects:
        if name not in sums.in_formula and sheet.duplicated([name, *within]).any():
            return failed(
                f"Some levels of {name!r} give several samples to one test, but the model takes them for independent. "
                f"Add + (1 | {quoting.term(name)}) to the formula."
            )
    return passed(f"The model accounts for each {sums.unit}'s samples.")
