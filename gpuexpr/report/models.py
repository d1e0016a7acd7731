"""The page of `test`."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host
from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.errors import counted, name_some
from gpuexpr.factor.pca import PCAResult
from gpuexpr.linear.mixed import MixedFit
from gpuexpr.plot.genes import (
    dispersion_trend,
    fold_limits,
    mean_difference,
    values_along,
    values_by_group,
    volcano_beyond,
)
from gpuexpr.plot.style import CHANGE_COLOURS, Axes, literal
from gpuexpr.report.effects import GeneEffects
from gpuexpr.report.listings import Axis, Chart, Listing, with_text_columns
from gpuexpr.report.page import Page
from gpuexpr.study.expression.annotation import symbols_of
from gpuexpr.study.expression.detection import PresentInOneGroup
from gpuexpr.study.expression.result import DifferentialExpression
from gpuexpr.study.expression.steps import NothingFound
from gpuexpr.table.aliases import Frame

#: How many effects get figures, and how many a sentence.
_MOST_PLOTS = 9
_MOST_SAID = 12
_MOST_MISSES = 3
_MOST_ANNOTATIONS = 6
#: How many of an effect's surest genes are drawn, and how many its sentence names.
_GENES_DRAWN = 8
_GENES_NAMED = 3
_LONGEST_TITLE = 44
#: By transform, what an estimate is and what a value is.
_UNITS = {
    "none": ("estimate, on the table's own scale", "value"),
    "counts": ("log2 fold change", "log2 counts per million"),
    "ct": ("log2 fold change", "log2 expression"),
    "proportions": ("difference of M-values", "M-value"),
}
#: The columns of the effects that are listed, and their names in top.tsv.
_NUMBERS = {
    "estimate": "estimate",
    "proportion_difference": "proportion_difference",
    "lower": "ci_low",
    "upper": "ci_high",
    "mean": "mean",
    "t": "t",
    "log10_p": "p",
    "p_adjusted": "p_adjusted",
    "change": "change",
    "status": "status",
}


def study(page: Page, found: DifferentialExpression) -> None:
    effects = GeneEffects(found)
    _findings(page, effects)
    _whole_terms(page, effects)
    page.findings += present_in_one_group(found)
    _statuses(page, found.fit.status)
    if isinstance(found.fit, MixedFit):
        _variance_shares(page, found.fit.variance_shares())
    if not page.is_drawn:
        return
    unit, level = _UNITS.get(found.transform, ("log2 fold change", "log2 value"))
    terms = list(effects.by_term)
    leading = (effects.with_findings or terms[:1])[:_MOST_PLOTS]
    others = [term for term in terms[:_MOST_PLOTS] if term not in leading]
    if len(leading) + len(others) < len(terms):
        page.notes.append(f"Figures are drawn for {len(leading) + len(others)} of {len(terms)} effects.")
    if len(terms) > 1:
        page.section("Genes up and down")
        page.table(f"At an adjusted p-value below {effects.alpha:g}", counts_table(effects))
    page.section("What changed")
    for term in leading:
        draw_volcano(page, effects, term, unit)
        _draw_ma(page, effects, term, unit, level)
        _draw_top_genes(page, effects, term, level)
    if found.detected is not None and len(found.detected):
        page.section("Present in one group only")
        page.table(
            "Genes that most of a group's samples have, and none of another's", found.detected, file="detected.tsv"
        )
    page.section("Every gene")
    if terms:
        page.listing(every_gene(effects, unit, level))
    if len(found.anova):
        page.listing(_every_term(effects, _annotation(effects)))
    page.section("Effects with no finding")
    for term in others:
        draw_volcano(page, effects, term, unit)
    page.section("How the model fits")
    _diagnostics(page, effects)


def present_in_one_group(found: DifferentialExpression) -> list[str]:
    return [f"{step.finding()} See detected.tsv." for step in found._all(PresentInOneGroup)]


def _significance(effects: GeneEffects) -> str:
    return f"at {effects.alpha:g} ({effects.tested.adjust} adjustment)"


def rule(effects: GeneEffects) -> str:
    """What made a gene count as up or down, to follow a word directly."""
    beyond = f", beyond a log2 fold change of {effects.fold:g}," if effects.fold else ""
    return f"{beyond} {_significance(effects)}"


def finding(effects: GeneEffects, term: str) -> str:
    up, down = effects.count(term, "up"), effects.count(term, "down")
    tested = counted(effects.by_term[term]["p"].count(), "gene")
    surest = effects.surest(term, min(up + down, _GENES_NAMED))
    names = list(effects.symbols[surest])
    if (shares := effects.by_term[term].get("proportion_difference")) is not None:
        names = [f"{name} ({100 * share:+.3g} points)" for name, share in zip(names, shares[surest], strict=True)]
    leaders = ", ".join(names)
    return f"{effects.meaning(term)}: {up:,} up and {down:,} down of {tested}{rule(effects)}, led by {leaders}."


def _findings(page: Page, effects: GeneEffects) -> None:
    page.findings += [finding(effects, term) for term in effects.with_findings[:_MOST_SAID]]
    if unsaid := effects.with_findings[_MOST_SAID:]:
        page.findings.append(f"top.tsv has {counted(len(unsaid), 'more effect')} with findings.")
    silent = [effects.meaning(term) for term in effects.by_term if term not in effects.with_findings]
    if silent:
        page.findings.append(f"No gene is up or down{rule(effects)} for {name_some(silent)}.")
    if not effects.with_findings:
        page.findings += near_misses(effects)
        if effects.study.transform == "counts" and effects.tested.test in ("voom", "ql"):
            page.findings.append(
                "DESeq2's test, --method wald, takes the dispersions as known, and so finds more in a small study, "
                "true or false. Choose a method before you see its findings."
            )


def near_misses(effects: GeneEffects) -> list[str]:
    """How near the first effects without a finding came, and what they could have detected."""
    said = []
    for missed in effects.study._all(NothingFound)[:_MOST_MISSES]:
        size = f"a log2 fold change of {missed.detectable:.2g}"
        if effects.study.transform in ("none", "proportions") or effects.covariate(missed.term) is not None:
            size = f"an estimate of {missed.detectable:.2g}"
        said.append(
            f"{effects.meaning(missed.term)}: the nearest were {', '.join(effects.symbols[list(missed.nearest)])}, "
            f"from an adjusted p of {missed.p_adjusted:.2g}. Alone, a gene of typical noise needs {size} to be found "
            "four times in five."
        )
    return said


def _whole_terms(page: Page, effects: GeneEffects) -> None:
    """The findings of the analysis of variance."""
    said = {(_without_levels(term), effects.n_changed(term)) for term in effects.by_term}
    for term, own in effects.study.anova.groupby("term", sort=False):
        count = int((own["p_adjusted"] < effects.alpha).sum())
        # The F test of a lone coefficient would say the same again.
        if (term, count) not in said or own["df"].max() > 1:
            share = f"{count:,} of {counted(own['p'].count(), 'gene')}"
            best = f", led by {effects.symbols[np.nanargmin(own['log10_p'].to_numpy())]}" if count else ""
            by = " (by a likelihood ratio test, not Wald's)" if effects.tested.test == "wald" else ""
            page.findings.append(f"{term}, as a whole{by}: {share} respond {_significance(effects)}{best}.")


def _without_levels(coefficient: str) -> str:
    """``a[T.x]:b[T.y]`` as ``a:b``."""
    return re.sub(r"\[.*?\](?=:|$)", "", coefficient)


def counts_table(effects: GeneEffects) -> Frame:
    """A row per term: its genes that go up, go down, and were tested."""
    rows = [
        (effects.meaning(term), effects.count(term, "up"), effects.count(term, "down"), own["p"].count())
        for term, own in effects.by_term.items()
    ]
    return pd.DataFrame(rows, columns=["term", "up", "down", "tested"])


def _titled(function: Callable[..., Axes], **titles: str) -> Callable[..., None]:
    """A figure's function, with other names for its axes or itself."""

    def draw(*arguments: object, **options: object) -> None:
        ax = function(*arguments, **options)
        ax.set(**{part: literal(text, _LONGEST_TITLE) for part, text in titles.items()})

    return draw


def draw_volcano(page: Page, effects: GeneEffects, term: str, unit: str, within: str = "") -> None:
    """`within` names a cell type."""
    where = f"{within}: " if within else ""
    caption = (
        f"{where}Volcano plot of {effects.meaning(term)}. "
        f"Coloured genes have an adjusted p-value below {effects.alpha:g}.{_dashes(effects)}"
    )
    volcano = _titled(volcano_beyond, xlabel=unit, title=where + effects.meaning(term))
    page.draw(f"volcano {within} {term}", caption, volcano, effects.by_term[term], effects.fold, alpha=effects.alpha)


def _dashes(effects: GeneEffects) -> str:
    return f" Dashes mark the change of {effects.fold:g} that genes were tested to exceed." if effects.fold else ""


def _draw_ma(page: Page, effects: GeneEffects, term: str, unit: str, level: str) -> None:
    caption = "MA plot: each gene's change against its mean. The cloud should be centred on 0 at every level."
    ma = _titled(mean_difference, xlabel=f"mean {level}", ylabel=unit, title=effects.meaning(term))
    page.draw(f"ma {term}", caption + _dashes(effects), ma, effects.by_term[term], effects.fold, alpha=effects.alpha)


def _draw_top_genes(page: Page, effects: GeneEffects, term: str, level: str) -> None:
    top = effects.surest(term, _GENES_DRAWN)
    if not len(top):
        return
    name, caption = f"top {term}", _top_caption(effects, term, top)
    values, genes = effects.values_of(top), list(effects.symbols[top])
    samples = [str(sample) for sample in effects.study.values.index]
    covariate = effects.covariate(term)
    if covariate is not None:
        along = _titled(values_along, ylabel=level)
        page.draw(name, caption, along, values, genes, samples, covariate, size=(7.6, 4.0))
        return
    groups = effects.groups(term)
    n_lines = len(top) * groups.nunique()
    height = float(np.clip(0.9 + 0.11 * n_lines, 3.6, 7.0))
    by_group = _titled(values_by_group, xlabel=level)
    page.draw(name, f"{caption} Bars are medians.", by_group, values, genes, samples, groups, size=(7.6, height))


def _top_caption(effects: GeneEffects, term: str, top: Host) -> str:
    caption = f"Every sample's value of the {counted(len(top), 'gene')} with the smallest p-values for "
    caption += effects.meaning(term)
    passing = np.count_nonzero(effects.by_term[term]["change"].to_numpy()[top] != "")
    if passing == len(top):
        return f"{caption}."
    return f"{caption}; {passing or 'none'} of them {'is' if passing < 2 else 'are'} significant."


def _annotation(effects: GeneEffects) -> Frame:
    """``gene``, then ``symbol`` if there are any, then the file's first other columns."""
    genes = effects.study.genes
    column = symbols_of(genes)
    known = pd.DataFrame({"gene": [str(name) for name in effects.identifiers]})
    if column is not None:
        known["symbol"] = effects.symbols
    others = genes.loc[:, [str(name) != column for name in genes.columns]].iloc[:, :_MOST_ANNOTATIONS]
    others = others.rename(columns={name: f"input_{name}" for name in (*known, *_NUMBERS.values())})
    return with_text_columns(pd.concat([known, others.reset_index(drop=True)], axis=1))


def _names_in(annotation: Frame) -> list[str]:
    return ["gene", "symbol"] if list(annotation.columns[1:2]) == ["symbol"] else ["gene"]


def every_gene(effects: GeneEffects, unit: str, level: str) -> Listing:
    annotation = _annotation(effects)
    names = _names_in(annotation)
    others = annotation.drop(columns=names)
    # If the page has no space for all, it is the last that are left out.
    views = {}
    for term in sorted(effects.by_term, key=lambda term: term not in effects.with_findings):
        numbers = effects.by_term[term].filter(list(_NUMBERS)).rename(columns=_NUMBERS)
        views[effects.meaning(term)] = pd.concat([annotation[names], numbers, others], axis=1)
    change = Axis("estimate", unit, dashes=fold_limits(effects.fold))
    volcano = Chart("Volcano plot", change, Axis("p", "-log10 p", "-log10"))
    return Listing(
        "Effects: search a gene to ring it, or click a point to find its row",
        views,
        charts=[volcano, Chart("MA plot", Axis("mean", f"mean {level}"), change)],
        names=names[::-1],
        colour_by="change",
        colours=CHANGE_COLOURS,
        sort_by="p",
        logs=["p"],
        optional=[("ci_low", "ci_high"), "t", *others.columns],
        file="top.tsv",
    )


def _every_term(effects: GeneEffects, annotation: Frame) -> Listing:
    names = annotation[_names_in(annotation)]
    numbers = ["df", "f", "log10_p", "p_adjusted"]
    views = {
        str(term): pd.concat([names, own[numbers].rename(columns=_NUMBERS).reset_index(drop=True)], axis=1)
        for term, own in effects.study.anova.groupby("term", sort=False)
    }
    title = "Analysis of variance: each term as a whole"
    return Listing(title, views, sort_by="p", logs=["p"], optional=["f", "df"], file="anova.tsv", is_minor=True)


def _diagnostics(page: Page, effects: GeneEffects) -> None:
    found = effects.study
    for term in found.anova["term"].unique()[:_MOST_PLOTS]:
        caption = f"P-values of {term}. A peak at 0 over a flat floor is healthy; any other shape questions the model."
        page.draw(f"pvalues {term}", caption, plot.pvalue_histogram, found.anova, term, size=(5.8, 3.4))
    if (voom := found.voom) is not None:
        caption = "The genes' variability against their mean log2 count, and the trend that sets the weights."
        page.draw("voom", caption, plot.mean_variance, voom.levels, voom.variances, trend=voom.trend)
    if isinstance(fit := found.fit, GLMFit):
        caption = "The genes' dispersions against their mean counts, and their trend."
        own = fit.dispersions
        if fit.quasi_dispersions is not None:
            own, caption = own * fit.quasi_dispersions, f"{caption} Each is the trend's, times the gene's own scale."
        page.draw("dispersions", caption, dispersion_trend, fit.means, own, fit.dispersion_trend)
    if found.pvalue_map is not None:
        symbols = dict(zip(effects.identifiers, effects.symbols, strict=True))
        names = pd.Index(found.pvalue_map.row_names).map(symbols)
        _log_pvalues(page, replace(found.pvalue_map, row_names=names))
    if found.sample_weights is not None:
        page.table("Weights of the samples", found.sample_weights.reset_index(), sort_by="weight")


def _statuses(page: Page, status: Host) -> None:
    if count := int(np.count_nonzero(status == "no data")):
        page.notes.append(f"The status is 'no data' for {counted(count, 'gene')}, whose rows are kept.")
    if count := int(np.count_nonzero(status == "constant")):
        page.notes.append(f"The status is 'constant' for {counted(count, 'gene')}, with one value in every sample.")
    if count := int(np.count_nonzero(status == "boundary")):
        verb, whose = ("has", "its") if count == 1 else ("have", "their")
        page.notes.append(
            f"{counted(count, 'gene')} {verb} a random variance of zero ('boundary'); {whose} tests stand."
        )
    if count := int(np.count_nonzero(status == "outlier")):
        page.notes.append(f"The status is 'outlier' for {counted(count, 'gene')}, in which one count decides the fit.")
    page.warnings += troubled_fits(status)


def troubled_fits(status: Host) -> list[str]:
    """A sentence for each status that a sound study does not give."""
    counts = (
        pd.Series(status).value_counts().drop(["ok", "boundary", "constant", "no data", "outlier"], errors="ignore")
    )
    return [f"The status is '{name}' for {counted(count, 'gene')}." for name, count in counts.items()]


def _log_pvalues(page: Page, fit: PCAResult) -> None:
    caption = f"PCA of -log10 p over the effects, for the {fit.scores.shape[0]:,} genes with any significant one."
    page.draw("pvalue pca", caption, plot.factor_map, fit, n_labels=25)
    caption = "The effects behind those axes: a gene lies in the direction of those that it shows."
    page.draw("pvalue pca effects", caption, plot.correlation_circle, fit)


def _variance_shares(page: Page, shares: Frame) -> None:
    medians = shares.groupby("term", sort=False)["share"].median()
    listed = ", ".join(f"{term} {share:.0%}" for term, share in medians.items())
    page.findings.append(f"Median shares of variance: {listed}.")
