"""What a test is of: the columns that it adjusts for, and whether the samples determine it."""

from itertools import takewhile

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.linear.design import Design, Term, columns_of, unit_columns
from gpuexpr.linear.normal import Basis, NormalEquations, inverse_of, project
from gpuexpr.linear.squares import used_weights


def estimable(contrasts: Array, gram: Array, inverse: Array) -> Array:
    """Which of (..., m, r) contrasts the samples of each gene determine."""
    return NormalEquations(gram, inverse).determine(contrasts)


def term_order(design: Design, term: Term, kind: int) -> tuple[Host, Host]:
    """The columns that a test of this type adjusts for, and the term's own."""
    if kind == 1:
        given = list(takewhile(lambda other: other is not term, design.terms))
    else:
        given = [other for other in design.terms if other is not term]
    if kind == 2:
        given = [other for other in given if not other.factors > term.factors]
    return columns_of(given), term.columns


def nested_basis(given: Host, added: Host) -> tuple[Host, int]:
    """Orthonormal columns that span `given`, then those that `added` brings, and how many come first."""

    def span(columns: Host) -> Host:
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, values > 1e-9]

    given, added = unit_columns(given)[0], unit_columns(added)[0]
    first = span(given)
    return np.hstack([first, span(added - first @ (first.T @ added))]), first.shape[1]


def extra_squares(coordinates: Array, normal: NormalEquations, basis: Array, first: int) -> tuple[Array, Array, Array]:
    """The sum of squares and degrees of freedom that a basis's later columns add, and if none was lost."""
    space, gram = space_of(coordinates), normal.gram
    xp = space.xp
    whitening, kept, _ = inverse_of(basis.T @ gram @ basis)
    directions = (whitening @ basis.T @ gram)[:, first:, :]
    effects = coordinates @ directions[0, ...].T if gram.shape[0] == 1 else linalg.matvec(directions, coordinates)
    return row_dots(effects, effects), xp.sum(space.floats(kept[:, first:]), axis=1), xp.all(kept, axis=1)


def refitted_squares(
    y: Array, weights: Array | None, coordinates: Array, basis: Basis, smaller: Basis | None, larger: Basis
) -> tuple[Array, Array, Array]:
    """`extra_squares` without the genes' matrices, from the fits of two models that each absorb what they can."""
    weights = used_weights(y, weights, basis.roots)
    fitted = basis.fitted(coordinates)
    gain, rank = project(fitted, weights, larger)
    df = rank
    if smaller is not None:
        given, given_rank = project(fitted, weights, smaller)
        gain, df = gain - given, rank - given_rank
    return row_dots(gain * weights, gain), df, rank == larger.q.shape[1]
