"""From what the user asks to compare to weights on the coefficients."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.design import Design
from gpuexpr.linear.margins import grid_shares, reference_grid
from gpuexpr.linear.sheet import Level, find_level
from gpuexpr.table.aliases import Data
from gpuexpr.table.intake import as_numbers

#: A factor's name or a sum of coefficients as text, weights by coefficient, or a row of weights per contrast.
ContrastSpec: TypeAlias = str | Mapping[str, float] | Data


def contrast_weights(
    design: Design, spec: ContrastSpec, levels: Sequence[object], within: str | None
) -> tuple[list[str], Host]:
    """Labels, and (contrasts, coefficients) weights. See `GeneModels.contrast` for the forms of `spec`."""
    if isinstance(spec, str) and spec in design.categorical:
        return _between_levels(design, spec, levels, within)
    if levels or within is not None:
        factors = f"whose factors are {name_some(design.categorical)}" if design.categorical else "which has none"
        raise InputError(f"{spec!r} is not a factor of the model, {factors}.")
    if isinstance(spec, str):
        return [spec], _from_text(design, spec)
    if isinstance(spec, Mapping):
        if unknown := [name for name in spec if name not in design.names]:
            raise InputError(f"There is no coefficient {name_some(unknown)}; there are {name_some(design.names, 20)}.")
        spec = [spec.get(name, 0.0) for name in design.names]
    weights = np.atleast_2d(as_numbers(spec, "The contrast")).astype(np.float64)
    if weights.shape[1:] != (len(design.names),) or not np.isfinite(weights).all() or not weights.any(axis=1).all():
        raise InputError(f"A contrast needs a finite weight for each of {name_some(design.names, 20)}, not all zero.")
    return [_spelt(row, design.names) for row in weights], weights


def _spelt(weights: Host, names: list[str]) -> str:
    """A row of weights as a sum of coefficients, such as ``a - 0.5 * b``."""
    parts = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            parts.append(f"{sign} {multiple}{name}")
    return " ".join(parts).removeprefix("+ ")


def _from_text(design: Design, text: str) -> Host:
    from formulaic.utils.constraints import LinearConstraints

    # Coefficient names hold brackets and colons, so each is replaced by a plain stand-in.
    longest_first = "|".join(map(re.escape, sorted(design.names, key=len, reverse=True)))
    whole_name = rf"`?(?<![\w.])({longest_first})(?![\w\[])`?"
    stand_ins = [f"c{j}_" for j in range(len(design.names))]
    plain = re.sub(whole_name, lambda found: stand_ins[design.names.index(found[1])], text)
    try:
        parsed = LinearConstraints.from_spec(plain, stand_ins)
    except Exception:
        raise InputError(
            f"The contrast {text!r} is neither a factor nor a sum of coefficients. The factors are "
            f"{name_some(design.categorical) or 'none'}; the coefficients are {name_some(design.names, 20)}."
        ) from None
    if len(parsed.constraint_matrix) != 1 or parsed.constraint_values.any() or not parsed.constraint_matrix.any():
        raise InputError(f"The contrast {text!r} must be one sum of coefficients, to be compared with zero.")
    return np.asarray(parsed.constraint_matrix, dtype=np.float64)


def _between_levels(
    design: Design, factor: str, levels: Sequence[object], within: str | None
) -> tuple[list[str], Host]:
    """Differences of marginal means: see `reference_grid` and `grid_shares`."""
    known = design.categorical
    if within is not None and (within not in known or within == factor):
        raise InputError(f"within is {within!r}; it must be another factor of the model: {name_some(known)}.")
    if len(levels) not in (0, 2):
        raise InputError(f"Give two levels of {factor!r} to compare, or none for all pairs.")
    chosen = tuple(find_level(factor, known[factor], level) for level in levels)
    pairs = [chosen] if chosen else [(later, earlier) for earlier, later in combinations(known[factor], 2)]
    grid = reference_grid(design)
    rows, shares = design.rows_for(grid), grid_shares(design, grid, (factor, within))

    def marginal_mean(level: Level, stratum: Level) -> Host:
        inside = grid[factor] == level
        if within is not None:
            inside &= grid[within] == stratum
        own = shares * inside.to_numpy()
        return own @ rows / own.sum() if own.any() else np.full(rows.shape[1], np.nan)

    strata: Sequence[Level] = [None] if within is None else known[within]
    labels, weights = [], []
    for stratum in strata:
        suffix = "" if within is None else f" | {within}={stratum}"
        for first, second in pairs:
            labels.append(f"{first} - {second}{suffix}")
            weights.append(marginal_mean(first, stratum) - marginal_mean(second, stratum))
    return labels, np.array(weights)
