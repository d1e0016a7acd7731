"""The effects that `test` found, arranged for its page: a table per term, with a row per gene in input order."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host, to_host
from gpuexpr.report.symbols import symbols_of
from gpuexpr.study.gene_tests import DifferentialExpression
from gpuexpr.table.containers import load_rows
from gpuexpr.table.result import Frame

#: More groups than colours could not be told apart.
_MOST_GROUPS = 8


@dataclass(frozen=True)
class Effects:
    study: DifferentialExpression
    alpha: float

    @cached_property
    def identifiers(self) -> Host:
        return np.asarray(self.study.values.columns)

    @cached_property
    def symbols(self) -> Host:
        return symbols_of(self.study.genes, self.identifiers)

    @cached_property
    def by_term(self) -> dict[str, Frame]:
        """``gene`` holds the symbols, and ``change`` is up, down or empty."""
        tables = {}
        for term, own in self.study._effects.groupby("term", sort=False):
            # A contrast that was asked for twice has each gene twice.
            own = own.drop_duplicates("position").sort_values("position", ignore_index=True)
            codes = np.where(own["p_adjusted"] < self.alpha, np.where(own["estimate"] > 0, 2, 1), 0)
            change = pd.Categorical.from_codes(codes, ["", "down", "up"])
            tables[str(term)] = own.assign(gene=self.symbols, mean=self.study._means, change=change)
        return tables

    def count(self, term: str, change: str) -> int:
        """How many genes go ``"up"``, or ``"down"``."""
        return int(np.count_nonzero(self.by_term[term]["change"] == change))

    @cached_property
    def with_findings(self) -> list[str]:
        return [term for term in self.by_term if self.count(term, "up") or self.count(term, "down")]

    def surest(self, term: str, count: int) -> Host:
        """The positions of the genes with the smallest p-values."""
        logs = self.by_term[term]["log10_p"].to_numpy()
        return np.argsort(logs, kind="stable")[: min(count, np.count_nonzero(~np.isnan(logs)))]

    def values_of(self, positions: Host) -> Host:
        """Genes x samples, on the scale that was fitted."""
        loaded = load_rows(self.study.values.transposed(), np.sort(positions))
        return to_host(loaded.values)[np.argsort(np.argsort(positions))]

    def meaning(self, term: str, *, briefly: bool = False) -> str:
        """``class[T.b]`` as ``b against a (class)``; other terms as they are."""
        design, terms = self.study.fit._design, self.study.fit.terms
        for factor, levels in design.levels.items():
            named = {f"{factor}[T.{level}]": level for level in levels}
            baselines = [level for name, level in named.items() if name not in terms]
            if term in named and len(baselines) == 1:
                partners = [part for other in terms if term in other.split(":") for part in other.split(":")]
                crossed = dict.fromkeys(part.partition("[")[0] for part in partners if part != term)
                within = f", at the baseline of {' and '.join(crossed)}" if crossed and not briefly else ""
                return f"{named[term]} against {baselines[0]} ({', '.join(design.variables_in(factor))}{within})"
        return term

    def covariate(self, term: str) -> "pd.Series | None":
        """The numeric column of the sheet, if the term is its slope."""
        design = self.study.fit._design
        is_slope = term in design.sheet and term not in design.categorical and design.sheet[term].dtype.kind in "fiu"
        return design.sheet[term] if is_slope else None

    def groups(self, term: str) -> "pd.Series":
        """Each sample's levels of the factors behind a term, and of the model's others while the groups stay few."""
        design = self.study.fit._design
        factors, most = design.categorical, min(len(design.sheet) // 2, _MOST_GROUPS)
        own = [name for name in factors if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term)]
        own = own or [name for name, levels in factors.items() if sum(str(level) in term for level in levels) > 1][:1]
        for name in factors:
            if name not in own and (not own or len(design.sheet[[*own, name]].drop_duplicates()) <= most):
                own.append(name)
        own = [name for name in factors if name in own]
        labels = [", ".join(map(str, levels)) for levels in design.sheet[own].to_numpy(object)]
        return pd.Series(labels if own else "all samples", range(len(design.sheet)), name=", ".join(own) or None)
