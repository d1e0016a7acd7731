"""`gpuexpr distances`."""

from typing import TYPE_CHECKING

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import Metric, Of, Reading, Source, Top, Transform
from gpuexpr.errors import InputError, check_choice

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


#: A square table of more rows would be too large to open; the condensed vector goes to a .npy file.
LARGEST_TABLE = 2000


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Of = "samples",
    metric: Metric = "euclidean",
    transform: Transform = "none",
    top: Top = None,
) -> None:
    """Distances between all samples, or all genes. Missing values are handled pair by pair."""
    import numpy as np
    import pandas as pd

    from gpuexpr.distance.metrics import METRICS
    from gpuexpr.report import distances as report

    check_choice("--metric", metric, METRICS)
    x = run.prepared(run.expression(source, reading), source, transform=transform, missing="keep", top=top, of=of)
    n, names = x.shape[0], x.index
    if n < 2:
        raise InputError(f"The table has only one of its {of}, so there is no distance; see --of and --samples-in.")
    path = None if n <= LARGEST_TABLE else run.folder / "distances.npy"
    distances = gx.pdist(run.spread(x), metric, out=path, device=run.device)
    run.results = {"n": n, "n_pairs": len(distances)}
    report.distribution(run.page, distances, names, metric, of)
    if path is not None:
        run.write("names.tsv", names.to_frame(index=False))
        run.record.add("distances.npy is SciPy's condensed vector, over the rows of names.tsv.")
        return
    square = pd.DataFrame(gx.squareform(distances), names, names)
    run.write("distances.tsv", square, index=True)
    if run.common.report and not np.isnan(distances).any():
        report.ordered_table(run.page, square, gx.hclust(square, "average", "precomputed"), of)
