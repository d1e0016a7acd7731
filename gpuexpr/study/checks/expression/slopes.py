"""Numbers that name patients or batches have no order to fit a line to."""

import re

from gpuexpr.linear import quoting
from gpuexpr.linear.sheet import could_be_levels
from gpuexpr.study import sheets
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Model
from gpuexpr.table.aliases import Series

_QUANTITY = re.compile(r"(?<![a-z])(age|weight|mass|dose|time|size|bmi|score|count)", re.IGNORECASE)


def check(model: Model) -> Finding:
    design, sheet = model.design, model.design.sheet
    in_model = {name for term in design.terms for name in term.factors}
    slopes = [name for name in sheet if name in in_model and name not in design.categorical]
    faults = [
        f"{name!r} is named like an identifier and holds {sheet[name].nunique()} repeated numbers, but was fitted "
        f"as a slope, which corrects for nothing. Write C({quoting.term(name)}) in the formula."
        for name in slopes
        if _is_an_identifier(name, sheet[name])
    ]
    return failed(*faults) if faults else passed("No identifier was fitted as a slope.")


def _is_an_identifier(name: str, column: Series) -> bool:
    is_named_so = (sheets.names_a_nuisance(name) or name.lower() == "group") and not _QUANTITY.search(name)
    return is_named_so and column.nunique() > 2 and could_be_levels(column)
