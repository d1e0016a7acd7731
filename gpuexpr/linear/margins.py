"""The grid of factor levels over which marginal means are taken, with the nesting that emmeans would find."""

from collections.abc import Collection
from itertools import product

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.linear.design import Design
from gpuexpr.table.aliases import Frame


def reference_grid(design: Design) -> Frame:
    """Every combination of the factors' levels, with the covariates at their means."""
    import pandas as pd

    factors = design.categorical
    grid = pd.DataFrame(product(*factors.values()), columns=list(factors))
    for name in design.sheet:
        if name not in factors:
            grid[name] = design.sheet[name].astype(np.float64).mean()
    return grid


def grid_shares(design: Design, grid: Frame, held: Collection[str | None]) -> Host:
    """(grid rows) weights in a mean that is taken at given levels of the `held` factors.

    Crossed factors' levels count equally. A nested factor's count equally within each group, among those that the
    group has: a fourth mouse in one cage is no empty cell in the others.
    """
    sheet = design.sheet[design.roots > 0]
    shares = np.ones(len(grid))
    for factor, parents in _nesting(design).items():
        members: dict[tuple[object, ...], set[object]] = {}
        for *group, level in sheet[[*parents, factor]].itertuples(index=False, name=None):
            members.setdefault(tuple(group), set()).add(level)
        # A label that recurs across groups can only be compared over all of them.
        if factor in held and sum(map(len, members.values())) > sheet[factor].nunique():
            continue
        for row, (*group, level) in enumerate(grid[[*parents, factor]].itertuples(index=False, name=None)):
            # A group with no sample at all is an empty cell, and keeps its weight.
            present = members.get(tuple(group), design.categorical[factor])
            shares[row] *= 1 / len(present) if level in present else 0
    return shares


def _nesting(design: Design) -> dict[str, list[str]]:
    """For each nested factor, the factors that it never appears without, though they appear without it."""
    terms = [
        {name for factor in term.factors for name in design.variables_in(factor)} & set(design.categorical)
        for term in design.terms
    ]
    companions = {
        factor: set(design.categorical).intersection(*(term for term in terms if factor in term))
        for factor in design.categorical
    }
    parents = {
        factor: sorted(other for other in others if factor not in companions[other])
        for factor, others in companions.items()
    }
    return {factor: others for factor, others in parents.items() if others}
