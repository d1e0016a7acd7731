"""The axes and scores of a triple (X, M, D), through whichever side of the table is the smaller."""

from typing import NamedTuple

from gpuexpr.backend.ops import contiguous, row_dots, scale_columns
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, namespace
from gpuexpr.errors import InputError
from gpuexpr.factor.decomposition import PrincipalAxes, axis_signs, spectrum
from gpuexpr.factor.implicit import Uncentred


class Triple(NamedTuple):
    """What turns a table into ``D^1/2 (X - mean) / scale M^1/2``. None stands for the identity."""

    mean: Array
    #: What rounding the mean to the table's float type lost. It matters far from the origin.
    remainder: Array | None
    #: 1 / scale, and 0 for a constant variable.
    reciprocal: Array | None
    root: Array | None
    #: The square roots of the weights, times sqrt(n).
    row_factor: Array | None
    #: Of the table itself, if the pass for its means gave that too.
    covariance: Array | None
    #: Whether products are formed from a sparse table as it is, and corrected for the mean afterwards.
    is_implicit: bool = False

    @property
    def per_column(self) -> tuple[Array | None, ...]:
        """The arguments of `_standardise`."""
        return self.mean, self.remainder, self.reciprocal, self.root


class _Solution(NamedTuple):
    found: PrincipalAxes
    #: (p, q), orthonormal in the ordinary sense.
    vectors: Array
    scores: Array
    squared_distances: Array


def apply_root(block: Array, root: Array | None) -> Array:
    """`block` times a matrix, which may be given by its diagonal, or by None for the identity."""
    if root is None:
        return block
    return block * root if root.ndim == 1 else block @ root


def _standardise(
    block: Array, mean: Array, remainder: Array | None, reciprocal: Array | None, root: Array | None
) -> Array:
    centred = block - mean
    if remainder is not None:
        centred -= remainder
    if reciprocal is not None:
        centred *= reciprocal
    return apply_root(centred, root)


def _standardise_columns(columns: Array, *parameters: Array | None) -> Array:
    return _standardise(columns.T, *parameters).T


def _weigh_rows(block: Array, factor: Array | None) -> Array:
    return block if factor is None else block * factor[:, None]


def _scores(block: Array, vectors: Array) -> tuple[Array, Array]:
    return block @ vectors, row_dots(block, block)


def _known_gram(triple: Triple, rows: Rows) -> Array | None:
    if triple.covariance is None:
        return None
    gram = rows.shape[0] * triple.covariance
    for factor in (triple.reciprocal, triple.root):
        if factor is not None:
            factor = rows.space.wide.floats(factor)
            gram = apply_root(apply_root(gram, factor).T, factor)
    return gram


def solve_tall(rows: Rows, triple: Triple, count: int, solver: str, seed: int, noise: float) -> _Solution:
    standard = rows.derive(_standardise, *triple.per_column)
    weighted = standard.derive(_weigh_rows, beside=(triple.row_factor,))
    uncentred = _uncentred(rows, triple) if triple.is_implicit else None
    gram = _known_gram(triple, rows)
    gram_times = None if uncentred is None else uncentred.gram_times
    found = spectrum(weighted, count, solver, seed=seed, noise=noise, gram=gram, gram_times=gram_times)
    vectors = rows.space.floats(found.vectors)
    vectors = contiguous(vectors * _signs(vectors, triple.root))
    placed = standard.stack(_scores, vectors, least=256) if uncentred is None else uncentred.scores(vectors)
    return _Solution(found, vectors, *placed)


def _uncentred(rows: Rows, triple: Triple) -> Uncentred:
    ones = rows.space.ones(rows.shape[1])
    column_factor = apply_root(apply_root(ones, triple.reciprocal), triple.root)
    return Uncentred(rows, triple.mean, column_factor, triple.row_factor)


def _column_squares(columns: Array) -> Array:
    return row_dots(columns.T, columns.T)


def solve_wide(rows: Rows, triple: Triple, count: int, solver: str, seed: int, noise: float) -> _Solution:
    """Decompose the transpose, whose Gram matrix is the smaller."""
    space, factor = rows.space, triple.row_factor
    standard = rows.transposed().derive(_standardise_columns, beside=triple.per_column)
    weighted = standard.derive(apply_root, factor)
    found = spectrum(weighted, count, solver, seed=seed, noise=noise)
    singular = space.xp.sqrt(found.values)
    vectors = weighted.stack(_times, space.floats(found.vectors / singular), least=512)
    signs = _signs(vectors, triple.root)
    scale_columns(vectors, signs)
    if factor is None:
        scores = space.floats(found.vectors * singular) * signs
    else:
        # A row of weight zero is absent from the decomposition, so project rather than divide.
        scores = space.floats(standard.sum(_transposed_times, beside=(vectors,), least=512))
    known = factor is None and found.diagonal is not None
    squares = found.diagonal if known else standard.sum(_column_squares, least=128)
    return _Solution(found, vectors, scores, space.floats(squares))


def _times(block: Array, matrix: Array) -> Array:
    return block @ matrix


def _transposed_times(block: Array, matrix: Array) -> Array:
    return block.T @ matrix


def _signs(vectors: Array, root: Array | None) -> Array:
    if vectors.shape[1] == 0:
        raise InputError("The table varies by no more than its rounding error; use float64, or centre it first.")
    return axis_signs(in_metric(vectors, root)[0])


def in_metric(vectors: Array, root: Array | None) -> tuple[Array, Array]:
    """Axes that are orthonormal in ``M = R R'``, and the factors ``M axes``."""
    if root is None:
        return vectors, vectors
    if root.ndim == 1:
        return vectors / root[:, None], vectors * root[:, None]
    return namespace(root).linalg.solve(root.T, vectors), root @ vectors
