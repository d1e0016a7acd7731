"""The pages of `pca`, `mds`, `cluster` and `explore`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host, to_host
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.errors import counted, name_some
from gpuexpr.factor.aids import RowMap
from gpuexpr.factor.mds import MDSResult
from gpuexpr.factor.pca import PCAResult
from gpuexpr.report import methods
from gpuexpr.report.listings import Axis, Chart
from gpuexpr.report.page import Page
from gpuexpr.report.symbols import symbols_for
from gpuexpr.study.evidence import evenly
from gpuexpr.study.explore import Study
from gpuexpr.study.sheets import factors_of
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Frame

_WIDE = (10.5, 4.0)
_AXES_LISTED, _MOST_BOXES = 5, 300
#: A column so named colours first, since it is what a map of cells shows.
_CELL_TYPE = re.compile(r"(?i)cell[ _.]?type|leiden|louvain")
_DISTANCE_NAMES = {
    "euclidean": "Euclidean distance",
    "correlation": "1 - r",
    "squared_correlation": "sqrt(1 - r\N{SUPERSCRIPT TWO})",
}


def _colourings(sheet: Frame | None, most: int = 3) -> list[Any]:
    names = [] if sheet is None else sorted(factors_of(sheet), key=lambda name: not _CELL_TYPE.search(str(name)))
    return [sheet[name] for name in names[:most]] if sheet is not None and names else [None]


def _carry(result: RowMap) -> str:
    shares = result.explained[:3]
    listed = ", ".join(f"{share:.1%}" for share in shares)
    return (
        f"The first {len(shares)} axes carry {shares.sum():.1%} of the inertia ({listed})."
        if len(shares) > 1
        else f"One axis carries {listed} of the inertia."
    )


def components(page: Page, fit: PCAResult, sheet: Frame | None, kept: int, noun: str = "samples") -> None:
    identifiers, symbols = fit.column_names, symbols_for(fit.column_names, page.annotation)
    fit = fit if symbols is None else replace(fit, column_names=symbols)
    top = fit.top_variables(fit.axes.shape[0], n_axes=kept)
    page.methods += methods.components(fit.scores.shape[0], len(top), kept, page.options, noun)
    page.section("Principal components")
    page.findings += [
        f"{_carry(fit)} The elbow of the scree suggests keeping {kept}.",
        f"The genes that contribute most to the kept axes are {name_some(top.index[:5].tolist())}.",
    ]
    genes = counted(fit.axes.shape[0], "gene")
    for groups in (colourings := _colourings(sheet)):
        by = "" if groups is None else f", by {groups.name}"
        page.draw(
            f"pca samples {by}",
            f"The {noun} on the first plane of the PCA of {genes}{by}.",
            plot.factor_map,
            fit,
            groups,
            # A barcode tells a reader nothing.
            n_labels=0 if noun == "cells" else 40,
        )
    page.draw(
        "pca scree", "Each axis's share of the inertia; those before the elbow are blue.", plot.scree, fit, kept=kept
    )
    caption = f"Correlations of all {genes} with the axes. Those that contribute most have arrows."
    page.draw("pca circle", caption, plot.correlation_circle, fit)
    page.draw(
        "pca biplot",
        f"The {noun} with the 15 genes that contribute most, stretched to fit.",
        plot.biplot,
        fit,
        colourings[0],
    )
    caption = "The scores on each axis. Far points with a small box mean an axis made by outliers."
    page.draw("pca boxes", caption, plot.component_boxes, fit)
    page.table("Eigenvalues", fit.eigenvalue_table())
    if page.is_drawn:
        page.section("Every gene")
        _every_gene(page, fit, top, identifiers, symbols)


def _every_gene(page: Page, fit: PCAResult, top: Frame, identifiers: Names, symbols: Names) -> None:
    order, correlations = top["position"].to_numpy(), to_host(fit.correlations)[:, :_AXES_LISTED]
    names = {"gene": order if identifiers is None else identifiers[order]}
    names |= {} if symbols is None else {"symbol": symbols[order]}
    axes = {f"correlation{k + 1}": values[order] for k, values in enumerate(correlations.T)}
    table = pd.DataFrame({**names, "contribution": top["contribution"].to_numpy(), **axes})
    along = [Axis(column, f"correlation with axis {k + 1}") for k, column in enumerate(axes)]
    charts = [Chart("Correlations", along[0], along[1])] if len(along) > 1 else []
    charts.append(Chart("Contributions", along[0], Axis("contribution", "contribution (%)")))
    title = "Genes by their contribution to the kept axes (percent)"
    page.table(title, table, charts=charts, names=list(names)[::-1], optional=list(axes)[2:], file="genes.tsv")


def _with_symbols(page: Page, layout: MDSResult) -> MDSResult:
    symbols = symbols_for(layout.row_names, page.annotation)
    return layout if symbols is None else replace(layout, row_names=symbols)


def scaling(page: Page, fit: MDSResult, sheet: Frame | None, noun: str, metric: str) -> None:
    page.findings += [_carry(fit), *fit.notes]
    for groups in _colourings(sheet):
        page.draw(
            "mds",
            f"The {noun} placed to keep their {metric} distances.",
            plot.factor_map,
            _with_symbols(page, fit),
            groups,
            n_labels=60,
        )
    page.draw("mds scree", "Eigenvalues as shares of the positive ones' sum.", plot.scree, fit)
    page.methods.append(
        f"The {noun} were mapped by classical multidimensional scaling of {methods.distance_name(metric)}."
    )
    plane = [Chart("Map", Axis("axis1", "axis 1"), Axis("axis2", "axis 2"))] if fit.scores.shape[1] > 1 else []
    page.table("Coordinates", fit.row_table(), index=True, charts=plane, file="coordinates.tsv")


def _sizes(labels: Host) -> str:
    return name_some(np.bincount(labels).tolist(), 12)


def tree(page: Page, hierarchy: Hierarchy, k: int, noun: str) -> None:
    caption = f"The tree of the {noun} ({hierarchy.method} linkage, {hierarchy.metric} distance), cut into {k} classes."
    page.draw("tree", caption, plot.dendrogram, hierarchy, k=k, size=_WIDE)
    page.draw(
        "variance curve", f"What more classes of {noun} would gain; look for a bend.", plot.variance_curve, hierarchy
    )


def class_sizes(page: Page, labels: Host, noun: str) -> None:
    page.findings.append(f"The {noun} fall into {labels.max() + 1} classes, of sizes {_sizes(labels)}.")


def partition(page: Page, labels: Host, widths: Host | None, layout: MDSResult | None, noun: str) -> None:
    if layout is not None:
        page.draw(
            "classes", f"The {noun} by class, on their MDS map.", plot.factor_map, _with_symbols(page, layout), labels
        )
    if widths is not None:
        verdict = (
            "well apart" if widths.mean() > 0.5 else "only loosely apart" if widths.mean() > 0.25 else "hardly apart"
        )
        page.findings.append(f"The mean silhouette width is {widths.mean():.2f}: the classes are {verdict}.")
        caption = "Near 1, a row sits well within its class; below 0, it is nearer another."
        page.draw("silhouettes", caption, plot.silhouettes, widths, labels)


def _sample_values(page: Page, summaries: Frame, groups: Any) -> None:
    page.section("The samples' values")
    rows = evenly(len(summaries), _MOST_BOXES)
    whose = "each sample's values" if len(rows) == len(summaries) else f"the values of {len(rows)} of the samples"
    caption = f"The distribution of {whose}. One that stands out may be a failed sample."
    page.draw(
        "samples", caption, plot.boxes, summaries.iloc[rows], None if groups is None else groups.iloc[rows], size=_WIDE
    )


def _drawn(found: Study, noun: str) -> str:
    return noun if len(found.drawn) == len(found.samples) else f"{len(found.drawn):,} {noun} drawn at random"


def study(page: Page, found: Study) -> None:
    page.warnings += [
        sentence for kind, sentence in found.screen.findings.items() if kind in ("missing", "outlying", "rare")
    ]
    page.notes += [
        f"Screen: {sentence}" for kind, sentence in found.screen.findings.items() if kind in ("flat", "skewed")
    ]
    noun, first = "samples" if found.cells is None else "cells", _colourings(found.samples)[0]
    components(page, found.pca, found.samples, found.n_axes, noun)
    if found.cells is None:
        _sample_values(page, found.sample_summaries, first)
    else:
        from gpuexpr.report.cells import preparation

        preparation(page, found.cells)
    page.section(f"Classes of {noun}")
    k = int(found.sample_classes.max()) + 1
    page.findings.append(f"The tree of the {noun} suggests {k} classes, of sizes {_sizes(found.sample_classes)}.")
    drawn = _drawn(found, noun)
    tree(page, found.sample_tree, k, drawn)
    shown, total = len(found.gene_classes), found.pca.axes.shape[0]
    genes = f"all {shown:,} genes" if shown == total else f"the {shown:,} most variable of {total:,} genes"
    page.methods += methods.clustering(found.sample_tree.method, found.sample_tree.metric, k, drawn)
    gene_tree, n_classes = found.heat_map.columns, int(found.gene_classes.max()) + 1
    page.methods.append(f"Maps and classes of genes used {genes}, each centred; the maps are by classical scaling.")
    page.methods += methods.clustering(gene_tree.method, gene_tree.metric, n_classes, "genes")
    page.section("Classes of genes")
    classes = pd.DataFrame({"label": found.gene_classes}, gene_tree.row_names)
    page.table(f"The classes of {genes}", classes, index=True, file="gene_classes.tsv")
    for metric, layout in found.gene_maps.items():
        caption = f"MDS of {genes}, centred, under {_DISTANCE_NAMES[metric]}, coloured by their class in the tree."
        page.draw(
            f"genes {metric}", caption, plot.factor_map, _with_symbols(page, layout), found.gene_classes, n_labels=15
        )
    caption = f"Double clustering of the {drawn} and {genes}, each centred: red is above the gene's mean."
    first = None if first is None else first.iloc[found.drawn]
    page.draw("heat map", caption, plot.heat_map, found.heat_map, first, k=n_classes, size=(10.5, 8.0))
    page.section("Discriminant analysis")
    if found.discriminations:
        page.methods.append(
            f"Linear discriminant analysis with shrinkage, on the same genes, was used to predict "
            f"{', '.join(map(str, found.discriminations))}; its accuracy was estimated by cross-validation."
        )
    for name, analysis in found.discriminations.items():
        check = analysis.validation
        page.findings.append(
            f"{name} is predicted for {check.accuracy:.0%} of held-out samples by discriminant analysis, "
            f"against {check.baseline:.0%} by always answering the commonest level."
        )
        caption = (
            f"Discriminant axes of {name}, from {genes}. With so many genes the classes always look apart; "
            f"trust the cross-validated accuracy, {check.accuracy:.0%}."
        )
        page.draw(
            f"discriminant {name}",
            caption,
            plot.factor_map,
            analysis.fit,
            found.samples[name].iloc[analysis.rows],
            n_labels=0,
        )
