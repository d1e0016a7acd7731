"""`gpuexpr explore`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import (
    Metric,
    Missing,
    Normalize,
    Protect,
    Reading,
    RemoveBatch,
    Resampled,
    Scale,
    Source,
    Transform,
)

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    transform: Transform = "auto",
    normalize: Normalize = "auto",
    missing: Missing = "mean",
    scale: Scale = False,
    top: Annotated[int, Option(help="How many of the most variable genes to map and cluster.")] = 500,
    method: Annotated[str, Option(help="ward, single, complete, average or centroid.")] = "ward",
    metric: Metric = "euclidean",
    k: Annotated[int, Option("--k", "-k", min=1, help="How many classes of genes.")] = 5,
    factor: Annotated[list[str] | None, Option(help="A column of the sheet to discriminate; may be repeated.")] = None,
    remove_batch: RemoveBatch = None,
    protect: Protect = None,
    stability: Resampled = False,
) -> None:
    """The whole exploratory study: screen, PCA, MDS, double clustering and discriminant analysis."""
    from gpuexpr.report import explore as report

    data = run.expression(source, reading)
    study = gx.explore(
        data,
        data.samples,
        transform=transform,
        normalize=normalize,
        missing=missing,
        scale=scale,
        top=top,
        method=method,
        metric=metric,
        k=k,
        factors=factor or None,
        remove_batch=remove_batch or (),
        protect=protect,
        min_counts=source.min_counts,
        stability=stability,
        seed=run.common.seed,
        device=run.device,
    )
    _write_tables(run, study)
    run.adopt(study)
    run.page.choices["transform"] = study.transform
    report.study(run.page, study)
    run.results |= {
        "transform": study.transform,
        "screen": study.screen.findings,
        "explained": study.pca.explained,
        "n_axes": study.n_axes,
        "accuracy": {name: found.validation.accuracy for name, found in study.discriminations.items()},
    }


def _write_tables(run: "Run", study: "gx.Study") -> None:
    import numpy as np
    import pandas as pd

    run.write("screen_genes.tsv", study.screen.genes, index=True)
    run.write("screen_samples.tsv", study.screen.samples, index=True)
    run.write("eigenvalues.tsv", study.pca.eigenvalue_table())
    samples = study.pca.row_table().assign(label=study.sample_classes)
    if study.stability is not None and study.parallel is not None:
        confidence = np.full(len(samples), np.nan)
        classes = study.sample_classes[study.drawn]
        confidence[study.drawn] = run.write_stability(study.stability, study.stability.best, classes)
        samples["confidence"] = confidence
        run.write("parallel.tsv", study.parallel.table)
    run.write("samples.tsv", samples, index=True)
    run.write("genes.tsv", study.pca.column_table(), index=True)
    maps = {f"{name}_axis{k + 1}": axis for name, fit in study.gene_maps.items() for k, axis in enumerate(fit.scores.T)}
    genes = pd.DataFrame({"label": study.gene_classes, **maps}, study.heat_map.columns.row_names)
    run.write("gene_classes.tsv", genes, index=True)
    held_out = [
        {"sample": study.pca.row_names[d.rows], "factor": name, "level": d.labels, "predicted": d.validation.predicted}
        for name, d in study.discriminations.items()
    ]
    if held_out:
        run.write("discriminant.tsv", pd.concat(pd.DataFrame(columns).astype(str) for columns in held_out))
