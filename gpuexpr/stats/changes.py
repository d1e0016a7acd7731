"""What was done to a table's values, as steps that can be repeated on other rows.

A step holds numbers, text and host arrays only, so that it can be saved.
"""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend import linalg, sparse
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.backend.sparse import Block, takes_sparse
from gpuexpr.errors import InputError, warn
from gpuexpr.stats.cells import log_scaled
from gpuexpr.stats.filtering import with_columns
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names


@dataclass(frozen=True, eq=False)
class Change:
    def apply(self, table: Table) -> Rows:
        """The changed rows, computed block by block when they are passed over."""
        raise NotImplementedError

    def narrowed(self, index: Host) -> "Change | None":
        """The step for these columns alone, or None if it needs the others."""
        return None

    def transposed(self) -> "list[Change]":
        """What does the same to the table with its rows and columns exchanged."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Valuewise(Change):
    """Needs nothing but the value itself."""

    def __call__(self, values: Array) -> Array:
        raise NotImplementedError

    def apply(self, table: Table) -> Rows:
        return table.rows.derive(self)

    def narrowed(self, index: Host) -> Change:
        return self

    def transposed(self) -> list[Change]:
        return [self]


@dataclass(frozen=True, eq=False)
class ZerosMissing(_Valuewise):
    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        return xp.where(values == 0, xp.nan, values)


@dataclass(frozen=True, eq=False)
class Log2(_Valuewise):
    """Of the values raised to `floor`, plus `offset`. What is negative or has no log becomes missing."""

    offset: float = 0.0
    floor: float = -np.inf

    def __call__(self, values: Array) -> Array:
        xp = namespace(values)
        if self.floor > -np.inf:
            values = xp.where(values < self.floor, self.floor, values)
        if self.offset:
            return xp.log2(xp.where(values < 0, xp.nan, values) + self.offset)
        return xp.log2(xp.where(values > 0, values, xp.nan))


@dataclass(frozen=True, eq=False)
class Joint(Change):
    """A step that depended on the table's other rows, and so cannot be repeated."""

    name: str
    #: Whether it left alone the rows that had no missing value.
    fills: bool = False

    def apply(self, table: Table) -> Rows:
        if self.fills and not table.has_missing():
            return table.rows
        raise InputError(
            f"The fit was made after {self.name}, which depends on the other rows and cannot be carried to a new "
            "table. Prepare the old and new rows together, and fit on the prepared values."
        )

    def narrowed(self, index: Host) -> Change:
        return self

    def transposed(self) -> list[Change]:
        return [self]


@dataclass(frozen=True, eq=False)
class Keep(Change):
    """The columns at increasing positions."""

    index: Host

    def apply(self, table: Table) -> Rows:
        return with_columns(table.rows, self.index)

    def transposed(self) -> list[Change]:
        return []


@dataclass(frozen=True, eq=False)
class PerCell(Change):
    """`log_scaled`, with each row's own total."""

    def apply(self, table: Table) -> Rows:
        totals, negatives = map(to_host, table.rows.stack(_totals, least=64))
        if (bad := np.flatnonzero((negatives < 0) | np.isnan(totals))).size:
            raise InputError(
                f"The fit was made after --transform cells, which needs counts, but {table.name_rows(bad)} has "
                "negative or missing values."
            )
        return log_scaled(table.rows, totals)

    def transposed(self) -> list[Change]:
        return [Joint("--transform cells with --of genes")]


@takes_sparse
def _totals(block: Block) -> tuple[Array, Array]:
    values = sparse.entries(block)
    return sparse.row_totals(block, values), sparse.row_totals(block, namespace(values).minimum(values, 0.0))


@dataclass(frozen=True, eq=False)
class MeanFill(Change):
    """Missing values take their column's `mean`."""

    mean: Host

    def apply(self, table: Table) -> Rows:
        if not _needs_filling(table, "by the means of the fit's table"):
            return table.rows
        return table.rows.derive(_filled, table.space.floats(self.mean))

    def narrowed(self, index: Host) -> Change:
        return MeanFill(self.mean[index])

    def transposed(self) -> list[Change]:
        return [RowMeanFill()]


@dataclass(frozen=True, eq=False)
class RowMeanFill(Change):
    """Missing values take their row's mean."""

    def apply(self, table: Table) -> Rows:
        return table.rows.derive(_filled_by_row) if _needs_filling(table, "by their rows' means") else table.rows


@dataclass(frozen=True, eq=False)
class PCAFill(Change):
    """Missing values are those that the row's scores on the (p, q) `axes`, times `shrinkage`, give back."""

    mean: Host
    axes: Host
    shrinkage: Host

    def apply(self, table: Table) -> Rows:
        if not _needs_filling(table, "from the PCA of the fit's table"):
            return table.rows
        return table.rows.derive(_rebuilt, *map(table.space.floats, (self.mean, self.axes, self.shrinkage)))

    def transposed(self) -> list[Change]:
        return [Joint("--missing pca with --of genes", fills=True)]


def _needs_filling(table: Table, how: str) -> bool:
    if has_missing := table.has_missing():
        warn(f"Values of {table.argument} that are missing, or have no log, were filled {how}.")
    return has_missing


def _filled(block: Array, values: Array) -> Array:
    xp = namespace(block)
    return xp.where(xp.isnan(block), values, block)


def _filled_by_row(block: Array) -> Array:
    xp = namespace(block)
    present = xp.sum(space_of(block).floats(~xp.isnan(block)), axis=1, keepdims=True)
    totals = xp.sum(xp.where(xp.isnan(block), 0.0, block), axis=1, keepdims=True)
    return _filled(block, totals / xp.where(present > 0, present, xp.nan))


def _rebuilt(block: Array, mean: Array, axes: Array, shrinkage: Array) -> Array:
    """The fixed point of `impute`'s iteration with the axes held, which is a q x q system for each row."""
    space = space_of(block)
    xp, q = space.xp, axes.shape[1]
    missing = xp.isnan(block)
    products = xp.reshape(axes[:, :, None] * axes[:, None, :], (-1, q * q))
    feedback = xp.reshape(space.floats(missing) @ products, (-1, q, q)) * shrinkage
    seen = xp.where(missing, 0.0, block - mean) @ axes
    scores = linalg.matvec(xp.linalg.inv(space.eye(q) - feedback), seen)
    return _filled(block, (scores * shrinkage) @ axes.T + mean)


@dataclass(frozen=True, eq=False)
class OnAxes(Change):
    """Scores on (p, q) orthonormal `axes`, of variables that had this `mean` and these `deviations`."""

    mean: Host
    axes: Host
    deviations: Host

    def apply(self, table: Table) -> Rows:
        if table.has_missing():
            raise InputError(
                f"{table.argument} has values that are missing or have no log, which the fit's principal axes cannot "
                "take. Fill them, or fit again with --missing mean, or with --axes 0."
            )
        floats = table.space.floats
        return table.rows.derive(_scores, floats(self.mean), floats(self.axes), width=self.axes.shape[1])


def _scores(block: Array, mean: Array, axes: Array) -> Array:
    return (block - mean) @ axes


#: The steps that leave a complete table as it is.
FILLS = (MeanFill, RowMeanFill, PCAFill)
#: What a saved file may hold, under the names that it has there.
SAVED: dict[str, type[Change]] = {
    "zeros missing": ZerosMissing,
    "log2": Log2,
    "joint": Joint,
    "keep": Keep,
    "per cell": PerCell,
    "mean fill": MeanFill,
    "row mean fill": RowMeanFill,
    "pca fill": PCAFill,
    "axes": OnAxes,
}


class Recipe:
    """The `changes` that lead from the columns at `needed`, among the `names` of a table as it was read."""

    def __init__(self) -> None:
        self.names: Names = None
        #: Of an AnnData, if it was not X.
        self.layer: str | None = None
        self.needed: Host = np.arange(0)
        self.changes: list[Change] = []

    def begin(self, names: Names, layer: str | None) -> None:
        self.layer, self.changes = None if layer == "X" else layer, []
        self._name(names)

    def add(self, change: Change) -> None:
        self.changes.append(change)

    def fill_anyway(self, fill: Change) -> None:
        """The next table may have missing values where this one had none to fill."""
        if not any(isinstance(change, (*FILLS, PerCell)) for change in self.changes):
            self.changes.insert(len(self.changes) - any(isinstance(change, OnAxes) for change in self.changes), fill)

    def keep(self, index: Host) -> None:
        """Columns are dropped as early as they can be, so that the next table need not have them."""
        if self.names is None:
            # It was never begun, as in a study that saves no model.
            return
        narrowed = [fewer for change in self.changes if (fewer := change.narrowed(index)) is not None]
        if len(narrowed) == len(self.changes):
            self.changes, self.needed = narrowed, self.needed[index]
        else:
            self.add(Keep(index))

    def transpose(self, names: Names) -> None:
        """`names` are those of the rows, which become the columns."""
        self.changes = [turned for change in self.changes for turned in change.transposed()]
        self._name(names)

    def _name(self, names: Names) -> None:
        self.names = names
        self.needed = np.arange(len(self.names))
