"""Residuals and influence, for all genes at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.squares import rounding_share, solve_block
from gpuexpr.stats.describe import describe
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result, make_frame


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Result):
    """(samples, genes) arrays, NaN where a value is missing or the quantity is undefined.

    `standardized` residuals use the gene's own variance, and `studentized` ones that without the
    sample. `cook` divides by the number of parameters. `durbin_watson` (genes) follows the rows' order.
    """

    fitted: Array
    residuals: Array
    standardized: Array
    studentized: Array
    leverage: Array
    cook: Array
    durbin_watson: Array
    genes: Names = None
    samples: Names = None

    def normality(self) -> Frame:
        """Per gene, the Shapiro-Wilk and Jarque-Bera tests of the residuals, and the Kolmogorov statistic."""
        from scipy.special import chdtrc
        from scipy.stats import shapiro

        table = describe(Labelled(self.residuals, None, self.genes))
        jarque_bera = table["n"] * (table["skewness"] ** 2 + table["kurtosis"] ** 2 / 4) / 6
        testable = ((table["n"] >= 3) & (table["sd"] > 0)).to_numpy()
        statistic, p = np.full((2, len(table)), np.nan)
        if testable.any():
            statistic[testable], p[testable] = shapiro(to_host(self.residuals)[:, testable], axis=0, nan_policy="omit")
        columns = {
            "shapiro": statistic,
            "p_shapiro": p,
            "jarque_bera": jarque_bera,
            "p_jarque_bera": chdtrc(2, jarque_bera),
        }
        return make_frame(columns | {"kolmogorov": table["kolmogorov"]}, table.index)

    def _headline(self) -> str:
        return f"of {self.fitted.shape[1]:,} genes on {self.fitted.shape[0]:,} samples"

    def _answer(self) -> dict[str, object]:
        return {"largest Cook's distance": float(np.fmax.reduce(to_host(self.cook), axis=None))}


def diagnose(y: Array, weights: Array | None, basis: Basis) -> tuple[Array, ...]:
    """The fields of `Diagnostics` for a block of genes, with genes in rows."""
    solved, scaled, weights, normal = solve_block(y, weights, basis, separately=True)
    assert weights is not None
    space = space_of(scaled)
    xp = space.xp
    used = weights > 0
    residuals = xp.where(used, scaled / basis.roots, xp.nan)
    weighted = scaled * xp.sqrt(weights)
    leverage = weights * normal.fitted_variances(basis)
    df = (solved.n - solved.rank)[:, None]

    has_residuals = solved.rss > rounding_share(space) * solved.tss
    informative = used & (leverage < 1 - space.eps**0.5) & has_residuals[:, None]
    standardized = xp.where(informative, weighted / xp.sqrt(solved.rss[:, None] / df * (1 - leverage)), xp.nan)
    studentized = xp.where(df > 1, standardized * xp.sqrt((df - 1) / (df - standardized**2)), xp.nan)
    cook = standardized**2 * leverage / ((1 - leverage) * solved.rank[:, None])
    return (
        space.floats(y) - residuals,
        residuals,
        standardized,
        studentized,
        xp.where(used, leverage, xp.nan),
        cook,
        _squared_steps(weighted, used, solved.n) / solved.rss,
    )


def _squared_steps(residuals: Array, used: Array, n_used: Array) -> Array:
    """(genes) Durbin and Watson's numerator. Missing samples are closed up, as when their rows are dropped."""
    space = space_of(residuals)
    xp = space.xp
    used_first = xp.argsort(xp.astype(~used, xp.int8), axis=1, stable=True)
    packed = xp.take_along_axis(residuals, used_first, axis=1)
    is_step = space.floats(space.arange(1, used.shape[1])) < n_used[:, None]
    steps = xp.where(is_step, xp.diff(packed, axis=1), 0.0)
    return row_dots(steps, steps)


def gene_positions(wanted: Sequence[object] | str | int, names: Names, count: int) -> Host:
    """The positions of one or more of `count` genes, each given by name or else by position."""
    genes = [wanted] if isinstance(wanted, str | int | np.integer) else list(wanted)
    if not genes:
        raise InputError("The list of genes is empty; name at least one.")
    known: list[object] = list(range(count) if names is None else names)
    index = []
    for gene in genes:
        if gene in known:
            index.append(known.index(gene))
        elif isinstance(gene, int | np.integer) and 0 <= gene < count:
            index.append(int(gene))
        else:
            raise InputError(f"The fit has no gene {gene!r}.")
    return np.array(index)
