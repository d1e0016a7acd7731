"""The steps of a test of genes, from the fit to the adjustment of its p-values."""

from gpuexpr.errors import name_some
from gpuexpr.table.steps import Step, by_how

_ADJUSTMENTS = {
    "bh": "by the method of Benjamini and Hochberg",
    "by": "by the method of Benjamini and Yekutieli",
    "holm": "by Holm's method",
    "bonferroni": "by Bonferroni's method",
    "storey": "as Storey's q-values",
}
_ANOVA_TYPES = {1: "I", 2: "II", 3: "III"}


class ModelFitted(Step):
    how: str
    formula: str
    n_genes: int
    n_samples: int
    _FITTED = "model {formula} was fitted to {n_genes:#gene} in {n_samples} samples"
    NOTE = by_how(reml="A mixed model was fitted to each gene by REML, with Satterthwaite's degrees of freedom.")
    METHOD = by_how(
        linear=f"The linear {_FITTED} by least squares.",
        mixed=f"The linear mixed {_FITTED}.",
        reml=f"The linear mixed {_FITTED} by restricted maximum likelihood, with Satterthwaite's degrees of freedom.",
    )


class SamplesWeighted(Step):
    least: float
    most: float
    #: The samples that hardly count, and the lowest weight as a share of the median.
    slight: tuple[object, ...]
    lowest: float
    METHOD = "Samples were weighted by their estimated precision (Ritchie et al. 2006)."
    OPTION = "--sample-weights"

    def note(self) -> str:
        slight = f" Little is left to {name_some(self.slight)}: down to {self.lowest:.2g} of the median weight."
        weighted = f"The samples were weighted by their quality, from {self.least:.2g} to {self.most:.2g}."
        return weighted + (slight if self.slight else "")


class VariancesModerated(Step):
    prior_df: float
    is_mixed: bool
    trend: bool
    robust: bool
    OPTION = "--no-moderated"

    def note(self) -> str:
        what = "A mixed model was fitted to each gene. Its variances" if self.is_mixed else "Variances"
        how = (" robustly" if self.robust else "") + (" along a trend on the mean" if self.trend else "")
        return f"{what} were moderated{how}, with {float(f'{self.prior_df:.3g}'):,g} prior df."

    def method(self) -> str:
        source = "" if self.is_mixed else " (Smyth 2004)"
        trend = ", with a prior that follows mean expression" if self.trend else ""
        robust = ", robustly against outlying genes (Phipson et al. 2016)" if self.robust else ""
        return f"Variances were moderated across genes by empirical Bayes{source}{trend}{robust}."


class EffectsTested(Step):
    min_log2_fold: float
    anova_type: int
    adjust: str
    family: str
    alpha: float
    test: str

    def note(self) -> str:
        beyond = f"Coefficients and contrasts were tested for a size above {self.min_log2_fold:g}."
        return f"{beyond} The analysis of variance still tests for any change." if self.min_log2_fold else ""

    def method(self) -> str:
        fold = self.min_log2_fold
        against = f"an absolute log2 fold change of {fold:g} (McCarthy and Smyth 2009)" if fold else "zero"
        family = "across all terms" if self.family == "all" else "within each term"
        how = _ADJUSTMENTS.get(self.adjust, f"by the method {self.adjust}")
        adjusted = "not adjusted for multiple testing;" if self.adjust == "none" else f"adjusted {family} {how}, and"
        kind = _ANOVA_TYPES[self.anova_type]
        tests = f"by t tests, and terms by type {kind} F tests"
        if self.test != "voom":
            tests = f"by those tests, and terms by a type {kind} analysis of deviance"
        return (
            f"Coefficients were tested against {against} {tests}. P-values were {adjusted} those below "
            f"{self.alpha:g} were called significant."
        )


class BlocksLeftOut(Step):
    how: str
    factors: tuple[str, ...]
    NOTE = by_how(
        unranked="The levels of {factors:some} were adjusted for, and are not ranked; see {OPTION}.",
        unlisted="The levels of {factors:some} were adjusted for, and are in no table; see {OPTION}.",
    )
    OPTION = "--all-terms"


class NothingFound(Step):
    """For one effect: the positions of its surest genes, their lowest adjusted p, and the size that it could detect."""

    term: str
    nearest: tuple[int, ...]
    p_adjusted: float
    detectable: float
