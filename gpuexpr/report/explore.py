"""The pages of `pca`, `mds`, `cluster` and `explore`."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host, to_host
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.errors import counted, name_some
from gpuexpr.factor.aids import RowMap
from gpuexpr.factor.mds import MDSResult
from gpuexpr.factor.pca import PCAResult
from gpuexpr.report import methods, stability
from gpuexpr.report.listings import Axis, Chart
from gpuexpr.report.page import Page
from gpuexpr.report.symbols import symbols_for
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.explore.analysis import Study
from gpuexpr.study.subsample import evenly
from gpuexpr.table.aliases import Frame, Series
from gpuexpr.table.labels import Names

_WIDE = (10.5, 4.0)
#: Classes times levels, beyond which their crossing is too long for a sentence.
_MOST_CELLS_TOLD = 16
_AXES_LISTED, _MOST_BOXES = 5, 300
#: A column so named colours first, since it is what a map of cells shows.
_CELL_TYPE = re.compile(r"(?i)cell[ _.]?type|leiden|louvain")


def _colourings(sheet: Frame | None, most: int = 3) -> list[Series | None]:
    """The columns to colour maps by; None alone stands for a map without groups."""
    if sheet is None:
        return [None]
    names = sorted(factors_of(sheet), key=lambda name: not _CELL_TYPE.search(str(name)))
    return [sheet[name] for name in names[:most]] or [None]


def _variance_explained(result: RowMap) -> str:
    shares = result.explained[:3]
    listed = ", ".join(f"{share:.1%}" for share in shares)
    return (
        f"The first {len(shares)} axes explain {shares.sum():.1%} of the variance ({listed})."
        if len(shares) > 1
        else f"One axis explains {listed} of the variance."
    )


def components(page: Page, fit: PCAResult, sheet: Frame | None, kept: int, noun: str = "samples") -> None:
    identifiers, symbols = fit.column_names, symbols_for(fit.column_names, page.annotation)
    fit = fit if symbols is None else replace(fit, column_names=symbols)
    top = fit.top_variables(fit.axes.shape[0], n_axes=kept)
    page.methods += methods.components(fit, kept, noun)
    page.section("Principal components")
    page.findings += [
        f"{_variance_explained(fit)} The elbow of the scree suggests keeping {kept}.",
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
        "pca scree", "The variance explained by each axis; those before the elbow are blue.", plot.scree, fit, kept=kept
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
    page.findings += [_variance_explained(fit), *fit.notes]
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
    caption += " The colours are those classes, and owe nothing to a sample sheet."
    page.draw("tree", caption, plot.dendrogram, hierarchy, k=k, size=_WIDE)
    page.draw(
        "variance curve", f"What more classes of {noun} would gain; look for a bend.", plot.variance_curve, hierarchy
    )


def class_sizes(page: Page, labels: Host, noun: str) -> None:
    if labels.max() == 0:
        page.findings.append(f"All {len(labels):,} {noun} are in one class.")
        return
    page.findings.append(f"The {noun} fall into {labels.max() + 1} classes, of sizes {_sizes(labels)}.")


def _how_far_apart(silhouette_width: float) -> str:
    if silhouette_width > 0.5:
        return "well apart"
    return "only loosely apart" if silhouette_width > 0.25 else "hardly apart"


def partition(page: Page, labels: Host, widths: Host | None, layout: MDSResult | None, noun: str) -> None:
    if layout is not None:
        page.draw(
            "classes", f"The {noun} by class, on their MDS map.", plot.factor_map, _with_symbols(page, layout), labels
        )
    if widths is not None:
        width = widths.mean()
        page.findings.append(f"The mean silhouette width is {width:.2f}: the classes are {_how_far_apart(width)}.")
        caption = "Near 1, a row sits well within its class; below 0, it is nearer another."
        page.draw("silhouettes", caption, plot.silhouettes, widths, labels)


def _sample_values(page: Page, summaries: Frame, groups: Series | None) -> None:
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
    noun = "samples" if found.cells is None else "cells"
    groups = _colourings(found.samples)[0]
    components(page, found.pca, found.samples, found.n_axes, noun)
    if found.parallel is not None:
        page.findings.append(f"Axes that stand above those of permuted data: {found.parallel.n_axes}.")
        page.methods.append("Axes were also counted by parallel analysis (Horn 1965), with each gene permuted.")
    if found.cells is None:
        _sample_values(page, found.sample_summaries, groups)
    else:
        from gpuexpr.report.cells import preparation

        preparation(page, found.cells)
    shown, total = len(found.gene_classes), found.pca.axes.shape[0]
    genes = f"all {shown:,} genes" if shown == total else f"the {shown:,} most variable of {total:,} genes"
    _classes_of_samples(page, found, noun, groups)
    _classes_of_genes(page, found, noun, genes)
    _discriminant_analyses(page, found, genes)


def _contents_of_classes(classes: Host, groups: Series) -> str:
    """Such as ``the one of 25 holds 25 ALL; the one of 13 holds 11 AML, 2 ALL``, in the classes' order."""
    contents = []
    for label in range(classes.max() + 1):
        sizes = groups[classes == label].astype(str).value_counts()
        held = ", ".join(f"{size:,} {level}" for level, size in sizes.items())
        contents.append(f"the one of {np.count_nonzero(classes == label):,} holds {held}")
    return "; ".join(contents)


def _classes_of_samples(page: Page, found: Study, noun: str, groups: Series | None) -> None:
    page.section(f"Classes of {noun}")
    k = int(found.sample_classes.max()) + 1
    if k > 1:
        verb = "suggests" if found.stability is None else "is cut, by resampling, into"
        page.findings.append(f"The tree of the {noun} {verb} {k} classes, of sizes {_sizes(found.sample_classes)}.")
    if groups is not None and k > 1 and k * groups.nunique() <= _MOST_CELLS_TOLD:
        page.findings.append(f"By the sheet's {groups.name!r}, {_contents_of_classes(found.sample_classes, groups)}.")
    drawn = _drawn(found, noun)
    tree(page, found.sample_tree, k, drawn)
    page.methods += methods.clustering(found.sample_tree.method, found.sample_tree.metric, k, drawn)
    if found.stability is not None:
        tracks = stability.annotation_tracks(found.samples.iloc[found.drawn])
        stability.groups(page, found.stability, k, found.sample_classes[found.drawn], tracks, noun)


def _classes_of_genes(page: Page, found: Study, noun: str, genes: str) -> None:
    """`genes` says in words which were used."""
    gene_tree, n_classes = found.heat_map.columns, int(found.gene_classes.max()) + 1
    page.methods.append(f"Maps and classes of genes used {genes}, each centred; the maps are by classical scaling.")
    page.methods += methods.clustering(gene_tree.method, gene_tree.metric, n_classes, "genes")
    page.section("Classes of genes")
    classes = pd.DataFrame({"label": found.gene_classes}, gene_tree.row_names)
    page.table(f"The classes of {genes}", classes, index=True, file="gene_classes.tsv")
    for metric, layout in found.gene_maps.items():
        caption = (
            f"MDS of {genes}, centred, under {methods.distance_name(metric)}, coloured by their class in the tree."
        )
        page.draw(
            f"genes {metric}", caption, plot.factor_map, _with_symbols(page, layout), found.gene_classes, n_labels=15
        )
    caption = f"Double clustering of the {_drawn(found, noun)} and {genes}, each centred: red is above the gene's mean."
    if len(found.gene_classes) < found.pca.axes.shape[0]:
        caption += f" Its tree of the {noun} is of these genes alone, so it may differ from the one above."
    tracks = stability.annotation_tracks(found.samples.iloc[found.drawn])
    page.draw("heat map", caption, plot.heat_map, found.heat_map, tracks, k=n_classes, size=(10.5, 8.0))


def _discriminant_analyses(page: Page, found: Study, genes: str) -> None:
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
        if analysis.fit.scores.shape[1] == 1:
            caption += " There is one axis; the height only keeps the points apart."
        page.draw(
            f"discriminant {name}",
            caption,
            plot.factor_map,
            analysis.fit,
            found.samples[name].iloc[analysis.rows],
            n_labels=0,
        )
