"""The Box-Cox profile likelihood of every gene."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.errors import InputError, counted
from gpuexpr.linear.design import build_design
from gpuexpr.linear.formula import fixed_only
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.responses import take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import solve_block
from gpuexpr.table.aliases import Data, Frame, Sheet
from gpuexpr.table.containers import computing
from gpuexpr.table.intake import finite_numbers
from gpuexpr.table.result import Result, make_frame

#: Half the 95% point of chi-squared with one degree of freedom.
_DROP = 1.920729410347062


@dataclass(frozen=True, repr=False, eq=False)
class BoxCox(Result):
    """`log_likelihood` is (genes, powers), up to a constant per gene. `table` has each gene's best
    ``power`` on the grid, and the ``lower`` and ``upper`` ends of its 95% interval."""

    powers: Host
    log_likelihood: Array
    table: Frame

    def _headline(self) -> str:
        return f"of {counted(len(self.table), 'gene')}: median power {self.table['power'].median():g}"


def box_cox(
    y: Data, formula: str, samples: Sheet, *, powers: Sequence[float] | None = None, device: str | None = None
) -> BoxCox:
    """Which ``(y^power - 1) / power``, or ``log y`` at 0, suits a linear model of positive responses best.

    `powers` defaults to -2 to 2 in steps of 0.05.
    """
    grid = np.arange(-40, 41) / 20 if powers is None else np.sort(finite_numbers(powers, "powers"))
    with computing(y, device, "y") as table:
        separately = table.has_missing()
        responses = take_responses(table, None)[0]
        bad = positions(responses.genes.stack(_any_not_positive))
        if bad.size:
            raise InputError(f"Box-Cox needs positive values; see {table.name_columns(bad)}.")
        design = build_design(fixed_only(formula), joined_sheet(table, samples, []), [])
        profile = responses.stack(_profile, design, tuple(grid.tolist()), separately)
        values = np.nan_to_num(to_host(profile), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        inside = values >= values.max(axis=1, keepdims=True) - _DROP
        fitted = np.isfinite(values).any(axis=1)
        ends = {
            "power": values.argmax(axis=1),
            "lower": inside.argmax(axis=1),
            "upper": -1 - inside[:, ::-1].argmax(axis=1),
        }
        columns = {name: np.where(fitted, grid[index], np.nan) for name, index in ends.items()}
        return BoxCox(grid, table.deliver(profile), make_frame(columns, table.column_names))


def _any_not_positive(y: Array) -> Array:
    return namespace(y).any(y <= 0, axis=1)


def _profile(y: Array, _: None, basis: Basis, powers: tuple[float, ...], separately: bool) -> Array:
    """(genes, powers) log-likelihoods, with the Jacobian of the transform."""
    space = space_of(basis.q)
    xp = space.xp
    logs = xp.log(space.floats(y))
    present = ~xp.isnan(y)
    n = xp.sum(space.floats(present), axis=1)
    summed_logs = xp.sum(xp.where(present, logs, 0.0), axis=1)
    # About the geometric mean the Jacobian vanishes and the powers cannot overflow.
    if basis.constant is not None:
        logs = logs - (summed_logs / n)[:, None]
        summed_logs = 0.0
    columns = []
    for power in powers:
        rss = solve_block(xp.expm1(power * logs) / power if power else logs, None, basis, separately).solved.rss
        columns.append(-n / 2 * xp.log(rss / n) + (power - 1) * summed_logs)
    return xp.stack(columns, axis=1)
