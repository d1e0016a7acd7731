"""`gpuexpr mds`."""

from typing import TYPE_CHECKING

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import AxisCount, Metric, Of, Reading, Source, Top, Transform

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Of = "samples",
    metric: Metric = "euclidean",
    components: AxisCount = 2,
    transform: Transform = "none",
    top: Top = None,
) -> None:
    """Map samples, genes or a table of distances by classical multidimensional scaling."""
    from gpuexpr.report import explore as report

    if metric == "precomputed":
        x = run.distances(source, reading, transform=transform, top=top)
        sheet, of = None, "items"
    else:
        data = run.expression(source, reading)
        x = run.prepared(data, source, transform=transform, missing="keep", top=top, of=of)
        sheet = data.samples if of == "samples" else None
    fit = gx.mds(x, components, metric=metric, seed=run.common.seed, device=run.device)
    run.write("coordinates.tsv", fit.row_table(), index=True)
    run.write("eigenvalues.tsv", fit.eigenvalue_table())
    report.scaling(run.page, fit, sheet, of, metric)
    run.results = {
        name: getattr(fit, name) for name in ("explained", "explained_absolute", "total_inertia", "negative_inertia")
    }
