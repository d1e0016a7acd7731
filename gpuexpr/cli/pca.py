"""`gpuexpr pca`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import (
    AxisCount,
    Missing,
    Normalize,
    Protect,
    Reading,
    RemoveBatch,
    Scale,
    Source,
    Top,
    Transform,
)
from gpuexpr.errors import InputError

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    components: AxisCount = 10,
    scale: Scale = False,
    transform: Transform = "none",
    missing: Missing = "mean",
    top: Top = None,
    solver: Annotated[str, Option(help="auto, svd, gram or randomized.")] = "auto",
    h5ad: Annotated[
        bool, Option("--h5ad", help="Also write pca.h5ad for scanpy, with the axes and neighbours.")
    ] = False,
    neighbors: Annotated[int, Option(min=2, help="scanpy's n_neighbors for --h5ad, which counts the cell.")] = 15,
    normalize: Normalize = "auto",
    remove_batch: RemoveBatch = None,
    protect: Protect = None,
) -> None:
    """Principal components of the samples, with the genes behind each axis."""
    from gpuexpr.io.writing import write_scores
    from gpuexpr.report import explore as report
    from gpuexpr.study.explore.preparation import filtered

    if h5ad:
        _check_hand_back(source)
    data = run.expression(source, reading)
    x = run.prepared(
        data,
        source,
        transform=transform,
        normalize=normalize,
        missing=missing,
        top=top,
        remove_batch=remove_batch or (),
        protect=protect,
        of="samples",
    )
    samples = x.samples if isinstance(x, gx.Cells) else data.samples
    if scale and not isinstance(x, gx.Cells):
        x = filtered(x, run.record, run.device)
    fit = gx.pca(run.spread(x), components, scale=scale, solver=solver, seed=run.common.seed, device=run.device)
    run.write("eigenvalues.tsv", fit.eigenvalue_table())
    write_scores(fit.row_table(), run.folder / "samples.tsv")
    run.write("genes.tsv", fit.column_table(), index=True)
    if h5ad:
        from gpuexpr.cli import hand_back

        hand_back.write(run, x, samples, data.genes, fit, neighbors)
    noun = "cells" if isinstance(x, gx.Cells) else "samples"
    report.components(run.page, fit, samples, fit.choose_dimension("elbow"), noun)
    if isinstance(x, gx.Cells):
        from gpuexpr.report.cells import preparation

        preparation(run.page, x)
    run.page.choices["solver"] = fit.solver
    run.results = {"eigenvalues": fit.eigenvalues, "explained": fit.explained, "total_inertia": fit.total_inertia}


def _check_hand_back(source: Source) -> None:
    """Before the work, not after it."""
    from gpuexpr.io.anndata_writing import require_anndata

    require_anndata()
    if named := [path for path in source.file[1:] if path.suffix == ".h5ad"]:
        raise InputError(f"--h5ad takes no file name, so {named[0]} would be an input. It writes pca.h5ad in --out.")
