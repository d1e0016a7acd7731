"""`gpuexpr mds`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from gpuexpr.cli.options import Metric, Of, Reading, Source, Top, Transform, with_options

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Of = "samples",
    metric: Metric = "euclidean",
    components: Annotated[int, Option(min=1, help="How many axes to compute.")] = 2,
    transform: Transform = "none",
    top: Top = None,
) -> None:
    """Map samples, genes or a table of distances by classical multidimensional scaling."""
    import gpuexpr as gx
    from gpuexpr.report import explore as report

    x, sheet = run.rows_or_distances(source, reading, metric, transform, "keep", top, of)
    fit = gx.mds(x, components, metric=metric, seed=run.common.seed, device=run.device)
    run.write("coordinates.tsv", fit.row_table(), index=True)
    run.write("eigenvalues.tsv", fit.eigenvalue_table())
    report.scaling(run.page, fit, sheet, "items" if metric == "precomputed" else of, metric)
    run.results = {
        name: getattr(fit, name) for name in ("explained", "explained_absolute", "total_inertia", "negative_inertia")
    }
