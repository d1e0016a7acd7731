"""Correspondence analysis: the PCA of row profiles under the chi-squared metric."""

from dataclasses import dataclass, replace
from functools import cached_property

from gpuexpr.backend.ops import positions
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import InputError, check_count
from gpuexpr.factor.aids import FactorMap, map_fields
from gpuexpr.factor.pca import decompose
from gpuexpr.stats.contingency import checked_counts
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import computing, computing_like


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CorrespondenceResult(FactorMap):
    """`scores` and `column_scores` are principal coordinates. `total_inertia` is `chi2` over the total."""

    chi2: float
    _KEY = "correspondence"

    @cached_property
    def column_scores(self) -> Array:
        """(c, q) principal coordinates of the columns."""
        with self._space.active():
            return self.loadings / self.mean[:, None]

    def transform(self, x: Data, *, device: str | None = None) -> Array:
        """(m, q) coordinates of supplementary rows of counts."""
        with computing_like(x, self.column_names, self.axes.shape[0], device) as table:
            totals = table.space.xp.sum(table.array(), axis=1, keepdims=True)
            if (empty := positions(totals[:, 0] <= 0)).size:
                raise InputError(f"x has no count in {table.name_rows(empty)}.")
            return table.deliver(super().transform(table.array() / totals))

    def _column_coordinates(self) -> Array:
        return self.column_scores


def correspondence(table: Data, n_components: int | None = None, *, device: str | None = None) -> CorrespondenceResult:
    """Correspondence analysis of an (r, c) table of counts, with the aids of `pca`."""
    count = None if n_components is None else check_count("n_components", n_components)
    with computing(table, device, "table") as given:
        xp, counts = given.space.xp, checked_counts(given)
        rows, columns = xp.sum(counts, axis=1), xp.sum(counts, axis=0)
        profiles = replace(given, rows=Rows(counts / rows[:, None]), argument="The table of row profiles")
        weights = to_host(rows).astype(float)
        chi_squared_root = xp.sqrt(xp.sum(columns) / columns)
        fit = decompose(profiles, count, weights=weights, root=chi_squared_root)
        return given.deliver(CorrespondenceResult(**map_fields(fit), chi2=fit.total_inertia * float(weights.sum())))
