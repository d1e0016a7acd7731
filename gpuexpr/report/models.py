"""The page of `test`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.errors import counted, name_some
from gpuexpr.factor.pca import PCAResult
from gpuexpr.io.expression.gene_facts import symbol_column
from gpuexpr.linear.mixed import MixedFit
from gpuexpr.plot.genes import mean_difference, values_along, values_by_group
from gpuexpr.plot.style import COLOURS, Axes, literal
from gpuexpr.report import methods
from gpuexpr.report.effects import Effects
from gpuexpr.report.listings import Axis, Chart, Listing, with_text_columns
from gpuexpr.report.page import Page
from gpuexpr.study.gene_tests import DifferentialExpression
from gpuexpr.table.result import Frame

_MOST_PLOTS, _MOST_SAID, _MOST_ANNOTATIONS = 9, 12, 6
_GENES_DRAWN, _GENES_NAMED, _LONGEST_TITLE = 8, 3, 44
_NUMBERS = {
    "estimate": "estimate",
    "lower": "ci_low",
    "upper": "ci_high",
    "mean": "mean",
    "t": "t",
    "log10_p": "p",
    "p_adjusted": "p_adjusted",
    "change": "change",
    "status": "status",
}


def study(page: Page, found: DifferentialExpression, alpha: float, adjust: str) -> None:
    effects = Effects(found, alpha)
    _findings(page, effects, adjust)
    _statuses(page, found.fit.status)
    if isinstance(found.fit, MixedFit):
        _variance_shares(page, found.fit.variance_shares())
    page.methods += methods.expression(found, alpha, adjust, page.options)
    if not page.is_drawn:
        return
    unit = "estimate, on the table's own scale" if found.transform == "none" else "log2 fold change"
    level = {"none": "value", "counts": "log2 counts per million"}.get(found.transform, "log2 value")
    terms = list(effects.by_term)
    leading = (effects.with_findings or terms[:1])[:_MOST_PLOTS]
    others = [term for term in terms[:_MOST_PLOTS] if term not in leading]
    if len(leading) + len(others) < len(terms):
        page.notes.append(f"Figures are drawn for {len(leading) + len(others)} of {len(terms)} effects.")
    if len(terms) > 1:
        page.section("Genes up and down")
        page.table(f"At an adjusted p-value below {alpha:g}", counts_table(effects))
    page.section("What changed")
    for term in leading:
        draw_volcano(page, effects, term, unit)
        _draw_effect(page, effects, term, unit, level)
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


def _beyond(fold: float | None) -> str:
    return f", beyond a log2 fold change of {fold:g}," if fold else ""


def finding(effects: Effects, term: str, adjust: str, fold: float | None) -> str:
    own, up, down = effects.by_term[term], effects.count(term, "up"), effects.count(term, "down")
    leaders = ", ".join(effects.symbols[effects.surest(term, min(up + down, _GENES_NAMED))])
    counts = f"{up:,} up and {down:,} down of {counted(own['p'].count(), 'gene')}{_beyond(fold)}"
    return f"{effects.meaning(term)}: {counts} at {effects.alpha:g} ({adjust} adjustment), led by {leaders}."


def _findings(page: Page, effects: Effects, adjust: str) -> None:
    rule, fold = f"at {effects.alpha:g} ({adjust} adjustment)", page.options.get("min_log2_fold")
    for term in effects.with_findings[:_MOST_SAID]:
        page.findings.append(finding(effects, term, adjust, fold))
    if len(effects.with_findings) > _MOST_SAID:
        more = counted(len(effects.with_findings) - _MOST_SAID, "more effect")
        page.findings.append(f"top.tsv has {more} with findings.")
    if silent := [effects.meaning(term, briefly=True) for term in effects.by_term if term not in effects.with_findings]:
        page.findings.append(f"No gene is up or down{_beyond(fold)} {rule} for {name_some(silent)}.")
    said = [
        (term.partition("[")[0], effects.count(term, "up") + effects.count(term, "down")) for term in effects.by_term
    ]
    for term, own in effects.study.anova.groupby("term", sort=False):
        count = int((own["p_adjusted"] < effects.alpha).sum())
        # The F test of a lone coefficient would say the same again.
        if (term, count) not in said or own["df"].max() > 1:
            best = f", led by {effects.symbols[np.nanargmin(own['log10_p'].to_numpy())]}" if count else ""
            page.findings.append(
                f"{term}, as a whole: {count:,} of {counted(own['p'].count(), 'gene')} respond {rule}{best}."
            )


def counts_table(effects: Effects) -> Frame:
    rows = [
        (term, effects.count(term, "up"), effects.count(term, "down"), own["p"].count())
        for term, own in effects.by_term.items()
    ]
    return pd.DataFrame(rows, columns=["term", "up", "down", "tested"])


def _titled(function: Callable[..., Axes], **titles: str) -> Callable[..., None]:
    """A figure's function, with other names for its axes or itself."""

    def draw(*arguments: Any, **options: Any) -> None:
        function(*arguments, **options).set(**{part: literal(text, _LONGEST_TITLE) for part, text in titles.items()})

    return draw


def draw_volcano(page: Page, effects: Effects, term: str, unit: str, within: str = "") -> None:
    """`within` names a cell type."""
    where = f"{within}: " * bool(within)
    caption = f"{where}Volcano plot of {effects.meaning(term)}. "
    caption += f"Coloured genes have an adjusted p-value below {effects.alpha:g}."
    volcano = _titled(plot.volcano, xlabel=unit, title=where + effects.meaning(term, briefly=True))
    page.draw(f"volcano {within} {term}", caption, volcano, effects.by_term[term], alpha=effects.alpha)


def _draw_effect(page: Page, effects: Effects, term: str, unit: str, level: str) -> None:
    own, alpha, meaning = effects.by_term[term], effects.alpha, effects.meaning(term)
    title = effects.meaning(term, briefly=True)
    caption = "MA plot: each gene's change against its mean. The cloud should be centred on 0 at every level."
    page.draw(
        f"ma {term}",
        caption,
        _titled(mean_difference, xlabel=f"mean {level}", ylabel=unit, title=title),
        own,
        alpha=alpha,
    )
    if not len(top := effects.surest(term, _GENES_DRAWN)):
        return
    shown = effects.values_of(top), list(effects.symbols[top]), list(map(str, effects.study.values.index))
    passing = np.count_nonzero(own["change"].to_numpy()[top] != "")
    caption = f"Every sample's value of the {counted(len(top), 'gene')} with the smallest p-values for {meaning}"
    caption += (
        "." if passing == len(top) else f"; {passing or 'none'} of them {'is' if passing < 2 else 'are'} significant."
    )
    if (covariate := effects.covariate(term)) is not None:
        page.draw(f"top {term}", caption, _titled(values_along, ylabel=level), *shown, covariate, size=(7.6, 4.0))
        return
    groups = effects.groups(term)
    size = 7.6, float(np.clip(0.9 + 0.11 * len(top) * groups.nunique(), 3.6, 7.0))
    page.draw(
        f"top {term}", f"{caption} Bars are medians.", _titled(values_by_group, xlabel=level), *shown, groups, size=size
    )


def _annotation(effects: Effects) -> Frame:
    """``gene``, then ``symbol`` if there are any, then the file's first other columns."""
    genes, known = effects.study.genes, {"gene": [str(name) for name in effects.identifiers]}
    if (column := symbol_column(genes)) is not None:
        known["symbol"] = effects.symbols
    others = genes.loc[:, [str(name) != column for name in genes.columns]].iloc[:, :_MOST_ANNOTATIONS]
    others = others.rename(columns={name: f"input_{name}" for name in (*known, *_NUMBERS.values())})
    return with_text_columns(pd.concat([pd.DataFrame(known), others.reset_index(drop=True)], axis=1))


def _names_in(annotation: Frame) -> list[str]:
    return ["gene", "symbol"] if list(annotation.columns[1:2]) == ["symbol"] else ["gene"]


def every_gene(effects: Effects, unit: str, level: str) -> Listing:
    annotation = _annotation(effects)
    names = _names_in(annotation)
    others = annotation.drop(columns=names)
    # If the page has no room for all, it is the last that are left out.
    ordered = sorted(effects.by_term.items(), key=lambda entry: entry[0] not in effects.with_findings)
    views = {
        effects.meaning(term): pd.concat(
            [annotation[names], own[list(_NUMBERS)].rename(columns=_NUMBERS), others], axis=1
        )
        for term, own in ordered
    }
    volcano = Chart("Volcano plot", Axis("estimate", unit), Axis("p", "-log10 p", "-log10"))
    return Listing(
        "Effects: search a gene to ring it, or click a point to find its row",
        views,
        charts=[volcano, Chart("MA plot", Axis("mean", f"mean {level}"), Axis("estimate", unit))],
        names=names[::-1],
        colour_by="change",
        colours={"down": COLOURS[0], "up": COLOURS[1]},
        sort_by="p",
        logs=["p"],
        optional=[("ci_low", "ci_high"), "t", *others.columns],
        file="top.tsv",
    )


def _every_term(effects: Effects, annotation: Frame) -> Listing:
    names, numbers = annotation[_names_in(annotation)], ["df", "f", "log10_p", "p_adjusted"]
    views = {
        str(term): pd.concat([names, own[numbers].rename(columns=_NUMBERS).reset_index(drop=True)], axis=1)
        for term, own in effects.study.anova.groupby("term", sort=False)
    }
    title = "Analysis of variance: each term as a whole"
    return Listing(title, views, sort_by="p", logs=["p"], optional=["f", "df"], file="anova.tsv", is_minor=True)


def _diagnostics(page: Page, effects: Effects) -> None:
    found = effects.study
    for term in found.anova["term"].unique()[:_MOST_PLOTS]:
        caption = f"P-values of {term}. A peak at 0 over a flat floor is healthy; any other shape questions the model."
        page.draw(f"pvalues {term}", caption, plot.pvalue_histogram, found.anova, term, size=(5.8, 3.4))
    if (voom := found.voom) is not None:
        caption = "The genes' variability against their mean log2 count, and the trend that sets the weights."
        page.draw("voom", caption, plot.mean_variance, voom.levels, voom.variances, trend=voom.trend)
    if found.pvalue_map is not None:
        symbols = dict(zip(effects.identifiers, effects.symbols, strict=True))
        _log_pvalues(page, replace(found.pvalue_map, row_names=pd.Index(found.pvalue_map.row_names).map(symbols)))
    if (weights := getattr(found, "sample_weights", None)) is not None:
        page.table(
            "Weights of the samples", weights.rename("weight").rename_axis("sample").reset_index(), sort_by="weight"
        )


def _statuses(page: Page, status: Any) -> None:
    for name, count in pd.Series(status).value_counts().drop("ok", errors="ignore").items():
        if name == "boundary":
            page.notes.append(
                f"{counted(count, 'gene')} have a random variance of zero ('boundary'); their tests stand."
            )
        elif name == "no data":
            page.notes.append(f"The status is 'no data' for {counted(count, 'gene')}, whose rows are kept.")
        else:
            page.warnings.append(f"The status is '{name}' for {counted(count, 'gene')}.")


def _log_pvalues(page: Page, fit: PCAResult) -> None:
    caption = f"PCA of -log10 p over the effects, for the {fit.scores.shape[0]:,} genes with any significant one."
    page.draw("pvalue pca", caption, plot.factor_map, fit, n_labels=25)
    caption = "The effects behind those axes: a gene lies in the direction of those that it shows."
    page.draw("pvalue pca effects", caption, plot.correlation_circle, fit)


def _variance_shares(page: Page, shares: Frame) -> None:
    medians = shares.groupby("term", sort=False)["share"].median()
    listed = ", ".join(f"{term} {share:.0%}" for term, share in medians.items())
    page.findings.append(f"Median shares of variance: {listed}.")
