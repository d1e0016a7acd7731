"""`gpuexpr distances`."""

from typing import TYPE_CHECKING

from gpuexpr.cli.options import Metric, Of, Reading, Source, Top, Transform, with_options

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

    import gpuexpr as gx
    from gpuexpr.distance.condensed import pair_at
    from gpuexpr.distance.metrics import METRICS
    from gpuexpr.errors import check_choice

    check_choice("--metric", metric, METRICS)
    x = run.prepared(run.expression(source, reading), transform, "keep", top, of)
    n, names = x.shape[0], x.index
    if n < 2:
        raise gx.InputError(f"The table has only one of its {of}, so there is no distance; see --of and --samples-in.")
    distances = gx.pdist(
        run.spread(x), metric, out=None if n <= LARGEST_TABLE else run.folder / "distances.npy", device=run.device
    )
    if n <= LARGEST_TABLE:
        square = gx.squareform(distances)
        run.write("distances.tsv", pd.DataFrame(square, names, names), index=True)
    else:
        run.write("names.tsv", names.to_frame(index=False))
        run.notes.append("distances.npy is SciPy's condensed vector, over the rows of names.tsv.")
    step = max(1, len(distances) // 200_000)
    seen = np.asarray(distances[::step])
    run.page.findings.append(f"Computed the {metric} distances between {n:,} {of}.")
    run.results = {"n": n, "n_pairs": len(distances)}
    if np.isnan(seen).all():
        return
    sampled = "" if step == 1 else f", over one pair in {step:,}"
    run.page.findings.append(
        f"They run from {np.nanmin(seen):.4g} to {np.nanmax(seen):.4g}, with median {np.nanmedian(seen):.4g}{sampled}."
    )
    with run.page.figure("histogram", f"The distribution of the distances{sampled}.") as ax:
        gx.plot.histogram(pd.Series(seen, name=f"{metric} distance"), ax=ax)
    if n <= LARGEST_TABLE and not np.isnan(distances).any():
        with run.page.figure(
            "table", f"The distances, with the {of} in the order of their average-linkage tree.", (6.8, 6.0)
        ) as ax:
            gx.plot.distance_map(square, gx.hclust(pd.DataFrame(square, names, names), "average", "precomputed"), ax=ax)
    closest = [(*(names[i] for i in pair_at(int(at) * step, n)), seen[at]) for at in np.argsort(seen)[:200]]
    run.page.table(f"Closest pairs{sampled}", pd.DataFrame(closest, columns=["first", "second", "distance"]))
