"""The effects that `test` found, arranged for its page: a table per term, with a row per gene in input order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host, to_host
from gpuexpr.plot.linear import change_codes
from gpuexpr.study.design.model import factors_behind
from gpuexpr.study.expression.annotation import names_of_genes
from gpuexpr.study.expression.result import DifferentialExpression
from gpuexpr.study.expression.steps import EffectsTested
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.containers import load_rows

#: More groups than colours could not be told apart.
_MOST_GROUPS = 8


@dataclass(frozen=True)
class GeneEffects:
    study: DifferentialExpression

    @cached_property
    def tested(self) -> EffectsTested:
        return self.study._all(EffectsTested)[0]

    @property
    def alpha(self) -> float:
        return self.tested.alpha

    @property
    def fold(self) -> float:
        """The log2 fold change that the genes were tested to exceed."""
        return self.tested.min_log2_fold

    @cached_property
    def identifiers(self) -> Host:
        return np.asarray(self.study.values.columns)

    @cached_property
    def symbols(self) -> Host:
        return names_of_genes(self.study.genes, self.identifiers)

    @cached_property
    def by_term(self) -> dict[str, Frame]:
        """``gene`` holds the symbols, and ``change`` is up, down or empty."""
        tables = {}
        for term, own in self.study._effects.groupby("term", sort=False):
            # A contrast that was asked for twice has each gene twice.
            own = own.drop_duplicates("position").sort_values("position", ignore_index=True)
            change = pd.Categorical.from_codes(change_codes(own, self.alpha), ["", "down", "up"])
            tables[str(term)] = own.assign(gene=self.symbols, mean=self.study._means, change=change)
        return tables

    def count(self, term: str, change: str) -> int:
        """How many genes go ``"up"``, or ``"down"``."""
        return int(np.count_nonzero(self.by_term[term]["change"] == change))

    def n_changed(self, term: str) -> int:
        return self.count(term, "up") + self.count(term, "down")

    @cached_property
    def with_findings(self) -> list[str]:
        return [term for term in self.by_term if self.n_changed(term)]

    def surest(self, term: str, count: int) -> Host:
        """The positions of the genes with the smallest p-values."""
        logs = self.by_term[term]["log10_p"].to_numpy()
        n_tested = int(np.count_nonzero(~np.isnan(logs)))
        return np.argsort(logs, kind="stable")[: min(count, n_tested)]

    def values_of(self, positions: Host) -> Host:
        """Genes x samples, on the scale that was fitted."""
        # A file gives its rows only in their own order.
        loaded = load_rows(self.study.values.transposed(), np.sort(positions))
        ranks = np.argsort(np.argsort(positions))
        return to_host(loaded.values)[ranks]

    def meaning(self, term: str) -> str:
        """``class[T.b]`` as ``b against a (class)``. Under an interaction, it also says where the effect holds."""
        design = self.study.fit._design
        at = next((own for own in design.terms if term in [design.names[j] for j in own.columns]), None)
        if at is None or len(at.factors) != 1:
            return term
        (factor,) = at.factors
        crossed = sorted(
            {other for own in design.terms if at.factors < own.factors for other in own.factors} - {factor}
        )
        where = [f"at {self._baseline(other)}" for other in crossed if self._baseline(other)]
        levels = {f"{factor}[T.{level}]": level for level in design.levels.get(factor, ())}
        if term in levels and (baseline := self._left_out(factor)) is not None:
            return f"{levels[term]} against {baseline} ({', '.join([*design.variables_in(factor), *where])})"
        return f"{term} ({', '.join(where)})" if where else term

    def _left_out(self, factor: str) -> object:
        """The one level of a factor that has no coefficient, if it is coded so."""
        design = self.study.fit._design
        lacking = [level for level in design.levels[factor] if f"{factor}[T.{level}]" not in design.names]
        return lacking[0] if len(lacking) == 1 else None

    def _baseline(self, factor: str) -> str:
        design = self.study.fit._design
        if factor not in design.levels:
            return f"{factor} 0"
        if design.coding == "sum":
            return ""
        level = self._left_out(factor)
        return f"{', '.join(design.variables_in(factor))} {design.levels[factor][0] if level is None else level}"

    def covariate(self, term: str) -> Series | None:
        """The numeric column of the sheet, if the term is its slope."""
        design = self.study.fit._design
        is_slope = term in design.sheet and term not in design.categorical and design.sheet[term].dtype.kind in "fiu"
        return design.sheet[term] if is_slope else None

    def groups(self, term: str) -> Series:
        """Each sample's levels of the factors behind a term, and of the model's others while the groups stay few."""
        design = self.study.fit._design
        sheet = design.sheet
        most = min(len(sheet) // 2, _MOST_GROUPS)
        chosen = factors_behind(term, design)
        for name in design.categorical:
            if name not in chosen and (not chosen or len(sheet[[*chosen, name]].drop_duplicates()) <= most):
                chosen.append(name)
        if not chosen:
            return pd.Series("all samples", range(len(sheet)))
        in_order = [name for name in design.categorical if name in chosen]
        labels = [", ".join(map(str, levels)) for levels in sheet[in_order].to_numpy(object)]
        return pd.Series(labels, name=", ".join(in_order))
