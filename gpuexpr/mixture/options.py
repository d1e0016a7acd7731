"""What a mixture's components are, beyond their family, and what that asks of the rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.mixture import layouts
from gpuexpr.mixture.distributions import DISTRIBUTIONS
from gpuexpr.mixture.gaussians import Family
from gpuexpr.mixture.missing import zero_filled
from gpuexpr.mixture.regularizers import NONE, ConjugatePrior, Regularizer, Ridge
from gpuexpr.mixture.samples import Needs, Prepared
from gpuexpr.stats.moments import column_covariance
from gpuexpr.table.containers import Table
from gpuexpr.table.intake import as_numbers

Regularize: TypeAlias = str | float | Sequence[float] | Host | None


@dataclass(frozen=True)
class Options:
    regularize: Regularize
    noise: bool
    distribution: str

    def __post_init__(self) -> None:
        check_switch("noise", self.noise)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        given = self.regularize
        if given is None or (isinstance(given, str) and given in ("auto", "prior")):
            return
        is_numeric = not isinstance(given, bool | str) and (isinstance(given, Real) or np.ndim(given) == 1)
        if not is_numeric or not np.all((self.ridge >= 0) & np.isfinite(self.ridge)):
            raise InputError(
                f"regularize is {given!r}; give 'auto', 'prior', None, or a variance of at least 0 to add."
            )

    @cached_property
    def ridge(self) -> Host:
        """The number or numbers that were given, or else 0."""
        has_none = self.regularize is None or isinstance(self.regularize, str)
        return np.zeros(()) if has_none else as_numbers(self.regularize, "regularize").astype(np.float64)

    def asks(self, word: str) -> bool:
        return isinstance(self.regularize, str) and self.regularize == word

    @property
    def identity(self) -> tuple[object, ...]:
        """For a checkpoint. It is empty for what every release can fit."""
        found = (
            self.asks("prior"),
            self.ridge.any() and self.ridge.tolist(),
            bool(self.noise),
            self.distribution == "t",
        )
        return found if any(found) else ()

    def needs(self, n_components: int, n_starts: int, layouts: Collection[str]) -> Needs:
        return Needs(
            n_components,
            n_starts,
            layouts,
            student=self.distribution == "t",
            noise=bool(self.noise),
            takes_missing=True,
            takes_constant=bool(self.ridge.all()),
        )

    def regularizer(self, table: Table, data: Prepared, families: Sequence[Family]) -> Regularizer:
        if self.ridge.any():
            return Ridge(self.ridge if self.ridge.ndim else float(self.ridge), len(data.centre))
        if not self.asks("prior"):
            return NONE
        covariance = data.variances
        if any(family.layout != layouts.DIAGONAL for family in families):
            filled = replace(table, rows=data.ordered.rows.derive(zero_filled))
            covariance = to_host(column_covariance(filled, data.ordered.weights)[1]).astype(np.float64)
            # Filling with the mean shrinks the variances, which are known.
            np.fill_diagonal(covariance, data.variances)
        # As in mclust, it is the unbiased estimate.
        return ConjugatePrior(covariance * (data.total / (data.total - 1) if data.total > 1 else 1.0), data.mean)
