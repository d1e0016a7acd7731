"""Products with a centred and scaled table from its non-zeros alone: ``(X - 1 m') S V = X (S V) - m' S V``."""

from typing import NamedTuple

from gpuexpr.backend import sparse
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, namespace, space_of, to_host
from gpuexpr.backend.sparse import Block, takes_sparse

#: A squared mean of so many variances costs one digit. A column that is a tenth zeros never has more.
_LARGEST_OFFSET = 10.0
#: A block must outweigh the adding of its (p, q) result.
_LEAST_ROWS = 1024


def is_accurate(mean: Array, variance: Array, flat: Array, root: Array | None) -> bool:
    """Whether centring after the product loses next to nothing. A full metric would fill the zeros anyway."""
    if root is not None and root.ndim > 1:
        return False
    is_near_zero = mean**2 <= _LARGEST_OFFSET * variance
    return bool(to_host(namespace(mean).all(flat | is_near_zero)))


class Uncentred(NamedTuple):
    """``A = diag(row_factor) (rows - mean) diag(column_factor)``, which is never formed."""

    rows: Rows
    mean: Array
    column_factor: Array
    row_factor: Array | None

    def gram_times(self, vectors: Array) -> Array:
        """``A'A vectors``, in float64."""
        scaled, wide = vectors * self.column_factor[:, None], self.rows.space.wide
        products, totals = self.rows.sum(
            _there_and_back,
            scaled,
            self.mean @ scaled,
            beside=(self.row_factor,),
            cost=self._cost(vectors),
            least=_LEAST_ROWS,
        )
        return (products - wide.floats(self.mean)[:, None] * totals) * wide.floats(self.column_factor)[:, None]

    def scores(self, vectors: Array) -> tuple[Array, Array]:
        """The rows on these vectors, and their squared distances from the centre, both without `row_factor`."""
        scaled, centre = vectors * self.column_factor[:, None], self.mean * self.column_factor
        placed: tuple[Array, Array] = self.rows.stack(
            _project,
            scaled,
            self.mean @ scaled,
            self.column_factor,
            centre,
            cost=self._cost(vectors),
            least=_LEAST_ROWS,
        )
        return placed

    def _cost(self, vectors: Array) -> int:
        """A GPU expands each block."""
        return int(vectors.shape[1] if self.rows.space.on_host else self.rows.shape[1])


@takes_sparse
def _there_and_back(block: Block, row_factor: Array | None, scaled: Array, shift: Array) -> tuple[Array, Array]:
    scores = sparse.times(block, scaled) - shift
    if row_factor is not None:
        scores *= (row_factor * row_factor)[:, None]
    return sparse.transposed_times(block, scores), namespace(scores).sum(scores, axis=0)


@takes_sparse
def _project(block: Block, scaled: Array, shift: Array, column_factor: Array, centre: Array) -> tuple[Array, Array]:
    wide = space_of(scaled).wide
    centre = wide.floats(centre)
    values = wide.floats(sparse.entries(block) * sparse.by_column(block, column_factor))
    # |x - c|^2 = x (x - 2 c) + |c|^2, whose first term is zero wherever x is.
    squares = sparse.row_totals(block, values * (values - 2 * sparse.by_column(block, centre))) + centre @ centre
    return sparse.times(block, scaled) - shift, space_of(scaled).floats(wide.xp.maximum(squares, 0.0))
