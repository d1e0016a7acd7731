"""No columns are lanes of one library, or one person's samples, which vary far less than replicates do."""

import re

from gpuexpr.errors import name_some
from gpuexpr.linear import quoting
from gpuexpr.study import sheets
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import Model
from gpuexpr.table.matching import is_titled_sample

_LANE = re.compile(r"[\W_]+(l\d{3}|lane[\W_]?\d+)(?![a-z\d])", re.IGNORECASE)


def check(model: Model) -> Finding | None:
    import pandas as pd

    if model.has_random_terms or model.is_of_cells:
        return None
    sheet = model.sheet
    without_lanes = pd.Series([_LANE.sub("", str(name)) for name in sheet.index], sheet.index)
    units = {"Their names": without_lanes}
    units |= {f"The sheet's {name!r}": sheet[name] for name in sheet if is_titled_sample(name)}
    for source, unit in units.items():
        if sheets.repeats_within_groups(unit, model.design):
            sizes = unit.value_counts()
            return failed(
                f"{source} make {len(sizes)} samples of the {len(sheet)} columns, as with lanes or technical "
                f"replicates: {name_some(sizes.index[sizes > 1], 3)} repeat. Tested as independent, they give false "
                "findings. Sum each sample's columns, or add + (1 | sample) to the formula."
            )
    if people := sheets.people_within(sheet, model.design):
        return failed(
            f"Each {people[0]} gives several samples to one group. Tested as independent, they give false findings. "
            f"Add + (1 | {quoting.term(people[0])}) to the formula."
        )
    paired = [
        f"The same {name} is in several groups, which the model ignores. If those samples are paired, "
        f"add + (1 | {quoting.term(name)}) to the formula."
        for name in sheets.people_across(sheet, model.design)
    ]
    return passed("No columns look like lanes of one sample.", notes=paired[:1])
