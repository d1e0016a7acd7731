"""A design whose largest factor is absorbed, and each gene's information matrix under it.

The linear predictor is a value for each of the K levels of one factor, plus q other columns. The levels' block of the
information is diagonal, so only a q x q matrix is inverted for each gene, and plain groups (q = 0) need none.
Genes lie along the last axis of every array, so that each operation runs along a long contiguous row.
"""

from typing import NamedTuple

from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, namespace, space_of

#: A pivot under this share of its diagonal entry has five digits or fewer left in float64, and is skipped.
LOST_PIVOT = 1e-11
#: Keeps a level with no weight from dividing by zero.
LEAST_TOTAL = 1e-30


class AbsorbedDesign(NamedTuple):
    """Coefficients are (K + q, genes): the levels' values, then the columns' slopes."""

    #: (samples) each sample's level.
    codes: Array
    n_levels: int
    #: False for a model that cannot fit a constant, whose one level is held at 0.
    has_levels: bool
    #: (samples, q) orthonormal, and centred within each level.
    columns: Array
    #: (q * q, samples) the products of all pairs of columns.
    pairs: Array
    #: (samples, K + q) the whole matrix, and (q * K, samples) each column within each level; None with many levels.
    matrix: Array | None
    crossed: Array | None

    @property
    def n_columns(self) -> int:
        return int(self.columns.shape[1])

    @property
    def rank(self) -> int:
        return self.n_levels * self.has_levels + self.n_columns

    @property
    def cost(self) -> int:
        """Working values per gene."""
        return 2 * self.codes.shape[0] + self.n_columns * (self.n_columns + self.n_levels) // 2

    def predict(self, coefficients: Array) -> Array:
        """(samples, genes) ``X b``."""
        if self.matrix is not None:
            return self.matrix @ coefficients
        levels = namespace(coefficients).take(coefficients, self.codes, axis=0)
        return levels + self.columns @ coefficients[self.n_levels :, :] if self.n_columns else levels

    def level_sums(self, values: Array) -> Array:
        """(K, genes) sums of (samples, genes) within each level."""
        if self.matrix is not None:
            return self.matrix[:, : self.n_levels].T @ values
        return group_sums(self.codes[:, None], self.n_levels, values)[0, ...]

    def project(self, values: Array) -> Array:
        """(K + q, genes) ``X' values``."""
        if self.matrix is not None:
            return self.matrix.T @ values
        sums = self.level_sums(values)
        return namespace(values).concat([sums, self.columns.T @ values]) if self.n_columns else sums

    def information(self, weights: Array) -> "Information":
        """``X' W X`` for (samples, genes) weights."""
        xp, q = namespace(weights), self.n_columns
        totals = self.level_sums(weights) + LEAST_TOTAL
        reciprocals = float(self.has_levels) / totals
        if not q:
            return Information(totals, reciprocals, None, None, None)
        if self.crossed is not None:
            cross = xp.reshape(self.crossed @ weights, (q, self.n_levels, -1))
        else:
            cross = xp.stack([self.level_sums(weights * self.columns[:, j : j + 1]) for j in range(q)])
        centres = cross * reciprocals
        gram = xp.reshape(self.pairs @ weights, (q, q, -1))
        between = xp.stack([xp.sum(cross[j, ...] * centres, axis=1) for j in range(q)])
        return Information(totals, reciprocals, centres, *_sweep(gram - between, gram))


class Information(NamedTuple):
    """Each gene's ``X' W X``, ready to be solved. The last three fields are None for plain groups."""

    #: (K, genes) the weight of each level, and its reciprocal.
    totals: Array
    reciprocals: Array
    #: (q, K, genes) the weighted mean of each column in each level.
    centres: Array | None
    #: (q, q, genes) the inverse of the Schur complement, and (q, genes) its pivots, which are 0 where skipped.
    inverse: Array | None
    pivots: Array | None

    def solve(self, right: Array) -> Array:
        """(K + q, genes) for a right side of that shape, or for one column that all genes share."""
        if self.centres is None:
            return right * self.reciprocals
        xp, k = namespace(right), self.totals.shape[0]
        reduced = right[k:, :] - xp.sum(self.centres * right[:k, :], axis=1)
        slopes = xp.sum(self.inverse * reduced, axis=1)
        levels = right[:k, :] * self.reciprocals - xp.sum(self.centres * slopes[:, None, :], axis=0)
        return xp.concat([levels, slopes])

    def log_determinant(self) -> Array:
        xp = namespace(self.totals)
        of_levels = xp.sum(xp.log(xp.where(self.reciprocals > 0, self.totals, 1.0)), axis=0)
        if self.pivots is None:
            return of_levels
        return of_levels + xp.sum(xp.log(xp.where(self.pivots > 0, self.pivots, 1.0)), axis=0)

    def rank(self) -> Array:
        """(genes) for weights of 0 and 1."""
        space = space_of(self.totals)
        found = space.xp.sum(space.floats((self.totals > 0.5) & (self.reciprocals > 0)), axis=0)
        return found if self.pivots is None else found + space.xp.sum(space.floats(self.pivots > 0), axis=0)

    def predictor_variances(self, design: AbsorbedDesign) -> Array:
        """(samples, genes) the diagonal of ``X (X' W X)^-1 X'``."""
        xp = namespace(self.totals)
        variances = xp.take(self.reciprocals, design.codes, axis=0)
        if self.centres is None or self.inverse is None:
            return variances
        centred = design.columns.T[:, :, None] - xp.take(self.centres, design.codes, axis=1)
        for j in range(design.n_columns):
            variances = variances + centred[j, ...] * xp.sum(self.inverse[j, :, None, :] * centred, axis=0)
        return variances


def _sweep(matrices: Array, scale: Array) -> tuple[Array, Array]:
    """Generalised inverses and pivots of (q, q, genes), by Gauss-Jordan sweeps. Pivots are judged against `scale`."""
    xp = namespace(matrices)
    pivots = []
    for j in range(matrices.shape[0]):
        is_kept = matrices[j, j, :] > LOST_PIVOT * scale[j, j, :] + LEAST_TOTAL
        pivots.append(xp.where(is_kept, matrices[j, j, :], 0.0))
        reciprocal = xp.where(is_kept, 1 / matrices[j, j, :], 0.0)
        row = matrices[j, ...] * reciprocal
        matrices = matrices - matrices[j, :, None, :] * row
        matrices[j, ...] = row
        matrices[:, j, :] = row
        matrices[j, j, :] = -reciprocal
    return -matrices, xp.stack(pivots)
