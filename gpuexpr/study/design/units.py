"""The individuals that give several samples, and whether a model accounts for them."""

import numpy as np

from gpuexpr.linear.design import Design
from gpuexpr.study.design.vocabulary import names_a_person
from gpuexpr.table.aliases import Frame, Series


def repeats_within_groups(unit: Series, design: Design) -> bool:
    """Names that are the groups, as WT, WT, KO, KO, say nothing; nor do units that the model compares within."""
    sizes = unit.value_counts()
    outnumber_the_groups = np.count_nonzero(sizes) > design.basis.shape[1]
    return bool(outnumber_the_groups and sizes.max() > 1 and not _spans_groups(unit, design))


def people_within(sheet: Frame, design: Design) -> list[str]:
    """The columns of individuals that give several samples to one group."""
    return [name for name in sheet if names_a_person(name) and repeats_within_groups(sheet[name], design)]


def people_across(sheet: Frame, design: Design) -> list[str]:
    """The columns of individuals that give samples to several groups, and that the model leaves out."""
    people = [name for name in sheet if names_a_person(name)]
    return [name for name in people if _spans_groups(sheet[name], design) and not _is_in_model(sheet[name], design)]


def _spans_groups(unit: Series, design: Design) -> bool:
    import pandas as pd

    rows_by_unit = pd.DataFrame(design.matrix).groupby(unit.to_numpy(object), sort=False)
    return bool((rows_by_unit.nunique() > 1).any(axis=None))


def _is_in_model(unit: Series, design: Design) -> bool:
    """A model that holds the units, under any name, fits each one's indicator exactly."""
    codes, units = unit.factorize()
    if len(units) > design.basis.shape[1]:
        return False
    indicators = (codes[:, None] == np.arange(len(units))).astype(float)
    return np.allclose(design.projected(indicators), indicators)
