"""The random part of a mixed model: its design Z, and how parameters fill its covariance. On the host.

The random effects have covariance ``sigma^2 G``. Within a term, G repeats one small matrix L L' for
every level, with L lower triangular. Its entries, the *loadings*, are free, so G stays valid and a
variance of zero is an ordinary point.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.linear.blocking import with_levels_first
from gpuexpr.linear.design import Design
from gpuexpr.linear.formula import RandomTerm, as_python, evaluate, variables_of
from gpuexpr.linear.hypotheses import nested_basis
from gpuexpr.linear.sheet import check_variables, with_factors
from gpuexpr.table.aliases import Frame


class Component(NamedTuple):
    """Correlated effects of one grouping. `columns` (effects, levels) and `entries` locate it in Z and G."""

    group: str
    effects: list[str]
    levels: list[str]
    columns: Host
    entries: Host
    #: (effects, effects): the effects are this times the orthonormalised ones that are fitted.
    back: Host
    #: The mean products of the effects' own columns, which turn a covariance into a share of variance.
    moments: Host

    def name(self, effect: int) -> str:
        return self.group if self.effects[effect] == "Intercept" else f"{self.effects[effect]} | {self.group}"


@dataclass(frozen=True)
class RandomDesign:
    z: Host
    components: list[Component]
    #: (K, q, q): G is the sum of these, each times one entry of the small covariances.
    patterns: Host
    #: (K, K, K): entry k is ``loadings' quadratic[k] loadings / 2``.
    quadratic: Host
    #: (K) which entries, and loadings, are on a diagonal.
    diagonal: Host


def build_random(terms: list[RandomTerm], sheet: Frame, design: Design) -> RandomDesign:
    components: list[Component] = []
    blocks: list[Host] = []
    for term in terms:
        formula = as_python(term.effects, sheet)
        variables = variables_of(formula, sheet)
        check_variables(sheet, [*term.groups, *variables])
        matrix = evaluate(formula, with_factors(sheet, variables, {}, last_first=False))
        levels, members = _grouping(sheet, term.groups)
        effect_sets = [list(matrix.columns)] if term.correlated else [[name] for name in matrix.columns]
        for names in effect_sets:
            component, block = _component(":".join(term.groups), matrix[names], levels, members, components)
            components.append(component)
            blocks.append(block * design.roots[:, None])
    random = RandomDesign(np.hstack(blocks), components, *_structure(components))
    _check_identifiable(random, design)
    return random


def joint_span(design: Design, random: RandomDesign) -> Host:
    """(samples, rank) orthonormal columns of the model with its random effects taken as fixed ones."""
    factors = [random.z[:, columns] for component in random.components for columns in component.columns]
    return with_levels_first(nested_basis(design.basis, random.z)[0], [*design.groupings, *factors])


def _grouping(sheet: Frame, groups: tuple[str, ...]) -> tuple[list[str], Host]:
    """The combinations of these columns that occur, and (samples, levels) which one each sample has."""
    grouped = sheet.reset_index(drop=True).groupby(list(groups), observed=True)
    keys = [key if isinstance(key, tuple) else (key,) for key in grouped.size().index]
    members = grouped.ngroup().to_numpy()[:, None] == np.arange(len(keys))
    return [":".join(map(str, key)) for key in keys], members


def _component(
    group: str, matrix: Frame, levels: list[str], members: Host, earlier: list[Component]
) -> tuple[Component, Host]:
    """The component that follows the `earlier` ones, and its columns of Z."""
    values = matrix.to_numpy(float)
    n, count = values.shape
    if len(levels) < 2 or count * len(levels) >= n:
        raise InputError(
            f"{group!r} has {len(levels)} levels for {n} samples. A random term needs at least two levels, "
            "and fewer effects than samples, or it cannot be told from the residual."
        )
    moments = values.T @ values / n
    if np.linalg.matrix_rank(values / np.maximum(np.abs(values).max(axis=0), 1e-300)) < count:
        raise InputError(f"The random effects of {group!r} are combinations of each other; drop one.")
    back = np.linalg.inv(np.linalg.cholesky(moments)).T
    first_column, first_entry = _sizes(earlier)
    columns = first_column + np.arange(count * len(levels)).reshape(count, -1)
    entries = first_entry + np.arange(count * (count + 1) // 2)
    block = ((values @ back)[:, :, None] * members[:, None, :]).reshape(n, -1)
    return Component(group, list(matrix.columns), levels, columns, entries, back, moments), block


def cells(component: Component) -> list[tuple[int, int]]:
    """The (row, column) in the lower triangle of each of a component's entries."""
    return [(row, column) for column, row in combinations_with_replacement(range(len(component.effects)), 2)]


def _sizes(components: list[Component]) -> tuple[int, int]:
    """How many columns of Z, and how many entries, these components take."""
    return sum(one.columns.size for one in components), sum(len(one.entries) for one in components)


def _structure(components: list[Component]) -> tuple[Host, Host, Host]:
    """The `patterns`, `quadratic` and `diagonal` of `RandomDesign`."""
    q, count = _sizes(components)
    patterns = np.zeros((count, q, q))
    quadratic = np.zeros((count, count, count))
    diagonal = np.zeros(count, bool)
    for component in components:
        place = dict(zip(cells(component), component.entries, strict=True))
        for (row, column), k in place.items():
            first, second = component.columns[row], component.columns[column]
            patterns[k, first, second] = patterns[k, second, first] = 1
            diagonal[k] = row == column
            for shared in range(column + 1):
                quadratic[k, place[row, shared], place[column, shared]] += 1
                quadratic[k, place[column, shared], place[row, shared]] += 1
    return patterns, quadratic, diagonal


def _check_identifiable(random: RandomDesign, design: Design) -> None:
    """Each variance must leave its own trace on the residuals of the fixed effects."""
    left = random.z - design.projected(random.z)
    cross = left.T @ left
    products = cross @ random.patterns
    traces = np.append(len(left) - design.basis.shape[1], np.trace(products, axis1=1, axis2=2))
    # The inner products of what each variance adds to the residuals' covariance, the residual variance first.
    gram = np.block([[traces[None, :]], [traces[1:, None], np.einsum("kij,lji->kl", products, products)]])
    for component in random.components:
        # The residual variance, and the entries up to this component's last.
        size = component.entries[-1] + 2
        scale = np.sqrt(np.diag(gram)[:size].clip(1e-6))
        if np.linalg.eigvalsh(gram[:size, :size] / np.outer(scale, scale))[0] < 1e-9:
            raise InputError(
                f"The random term of {component.group!r} is confounded with the fixed effects, the residual or "
                "another random term, so its variance is not estimable. Drop one of them."
            )
