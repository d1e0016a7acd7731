"""What `differential_expression` returns for samples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.counts.voom import Voom
from gpuexpr.errors import InputError, name_some
from gpuexpr.factor.pca import PCAResult
from gpuexpr.linear.mixed import MixedFit
from gpuexpr.linear.ordinary import LinearFit
from gpuexpr.study.expression.annotation import ranked_lists, symbols_of
from gpuexpr.study.expression.steps import EffectsTested
from gpuexpr.study.record import Checked
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.containers import Labelled

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

_TOP_COLUMNS = ("term", "estimate", "ci_low", "ci_high", "mean", "t", "p", "p_adjusted", "status")
_OPTIONAL_COLUMNS = ("estimate_shrunk", "proportion_difference")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DifferentialExpression(Checked):
    """See `differential_expression`. `coefficients`, `anova` and `contrasts` are the command's tables, with
    ``log10_p``. `values` is samples x genes on the scale that was fitted, and `genes` their annotation."""

    fit: LinearFit | MixedFit | GLMFit
    formula: str
    transform: str
    coefficients: Frame
    anova: Frame
    contrasts: Frame | None
    values: Labelled
    samples: Frame
    genes: Frame
    #: For counts, the weights and the trend behind them.
    voom: Voom | None
    #: A Series by sample, whose product is 1, if the samples were weighted.
    sample_weights: Series | None
    #: The PCA of -log10 p over the effects, of the genes that show any; None if there are too few.
    pvalue_map: PCAResult | None
    #: The contrasts and the coefficients but the intercept, with their limits and each gene's ``position``.
    _effects: Frame
    _means: Host
    #: For single cells, the table that `pseudobulk` made of them.
    sums: "Expression | None" = None
    #: The genes that two thirds of one group's samples have, and none of another's: ``gene``, its annotation,
    #: ``factor, present_in, absent_from``, then in how many samples of those groups it is, could be, and is not.
    detected: Frame | None = None

    def top(self) -> Frame:
        """The effects by term, then by p-value: ``gene``, its annotation, ``term, estimate, ci_low, ci_high, mean,
        t, p, p_adjusted, status``. The limits are of a 95% interval, and ``mean`` is on the fitted scale.

        With `glm`'s tests, ``estimate_shrunk`` follows. For proportions, ``proportion_difference`` does: the same
        effect on the proportions themselves, from -1 to 1.
        Contrasts come first, then the factors that were given a `reference`.
        """
        import pandas as pd

        order = np.lexsort((self._effects["log10_p"], self._effects["term"].factorize()[0]))
        ranked = self._effects.iloc[order].reset_index(drop=True)
        positions = ranked["position"].to_numpy()
        ranked = ranked.assign(ci_low=ranked["lower"], ci_high=ranked["upper"], mean=self._means[positions])
        facts = self.genes.iloc[positions].reset_index(drop=True)
        columns = [name for name in (*_TOP_COLUMNS, *_OPTIONAL_COLUMNS) if name in ranked]
        facts = facts.rename(columns={name: f"input_{name}" for name in ("gene", *columns)})
        return pd.concat([ranked[["gene"]], facts, ranked[columns]], axis=1)

    def ranks(self, *, by: str = "auto") -> dict[str, Series]:
        """For each term of `top`, a Series of the tested genes' t statistics in decreasing order: a ``.rnk`` file.

        Genes are named `by` a column of their annotation, by ``"gene"``, or with ``"auto"`` by their symbols if
        they have any. Of those that share a name, the most expressed is kept. The t is always that against 0.
        """
        if not isinstance(by, str) or by not in ("auto", "gene", *self.genes):
            raise InputError(f"by is {by!r}; choose one of {name_some(['auto', 'gene', *self.genes], 20)}.")
        column = None if by == "gene" else by
        if by == "auto":
            column = symbols_of(self.genes)
        return ranked_lists(
            self._effects,
            self.genes,
            self._means,
            column,
            has_threshold=bool(self._all(EffectsTested)[0].min_log2_fold),
        )

    def _headline(self) -> str:
        return f"of {len(self.genes):,} genes by {self.formula!r}"

    def _tallied(self) -> Frame:
        """For each term, the genes that go up and down at an adjusted p of 0.05."""
        effects = self._effects
        found = effects["estimate"].where(effects["p_adjusted"] <= 0.05, 0)
        sides = effects[["term"]].assign(up=found > 0, down=found < 0)
        return sides.groupby("term", sort=False, observed=True).sum().reset_index()

    def _answer(self) -> dict[str, object]:
        strongest = self._effects.nsmallest(5, "log10_p")
        return {"at an FDR of 5%": self._tallied(), "strongest": strongest[["gene", "term", "estimate", "p_adjusted"]]}
