"""`gpuexpr cluster`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from gpuexpr.cli.options import Metric, Missing, Of, Reading, Source, Starts, Top, Transform, with_options

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


PARTITIONS = ("kmeans", "pam", "mixed")
#: The map and the silhouettes take all pairs, so beyond this they are drawn from a sample of the rows.
_MOST_DRAWN = 5000


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Of = "samples",
    method: Annotated[str, Option(help="ward, single, complete, average, centroid, kmeans, pam or mixed.")] = "ward",
    metric: Metric = "euclidean",
    k: Annotated[
        int | None, Option("--k", "-k", min=1, help="How many classes.  [default: suggested by the tree]")
    ] = None,
    n_starts: Starts = 11,
    transform: Transform = "none",
    missing: Missing = "mean",
    top: Top = None,
) -> None:
    """Group samples, genes or a table of distances into classes."""
    import pandas as pd

    import gpuexpr as gx
    from gpuexpr.cluster.hierarchical import METHODS
    from gpuexpr.errors import check_choice
    from gpuexpr.report import explore as report

    check_choice("--method", method, (*METHODS, *PARTITIONS))
    if method in ("kmeans", "mixed") and metric != "euclidean":
        raise gx.InputError(f"{method} works on Euclidean distances only; for {metric}, use pam or a tree.")
    if k is None and method in ("kmeans", "pam"):
        raise gx.InputError(f"{method} needs the number of classes: give --k, or let --method ward suggest one.")
    x, _ = run.rows_or_distances(source, reading, metric, transform, missing, top, of)
    noun, shared = "items" if metric == "precomputed" else of, {"seed": run.common.seed, "device": run.device}
    if method in METHODS:
        tree = gx.hclust(x, method, metric, device=run.device)
        run.notes.extend(tree.notes)
        columns = {"label": tree.cut(k := k or tree.suggest_k())}
        run.write("linkage.tsv", pd.DataFrame(tree.linkage, columns=["left", "right", "height", "size"]))
        report.tree(run.page, tree, k, noun)
    elif method == "pam":
        medoids = gx.pam(x, k, metric=metric, **shared)
        columns = {"label": medoids.labels, "medoid": medoids.medoid_names[medoids.labels]}
        run.results = {"cost": medoids.cost, "medoids": list(medoids.medoid_names)}
    else:
        spread = run.spread(x)
        means = (
            gx.kmeans(spread, k, n_starts=n_starts, **shared)
            if method == "kmeans"
            else gx.mixed_clustering(spread, k, **shared)
        )
        columns = {"label": means.labels, "stable_group": means.stable_groups()}
        run.results = {"inertia": means.inertia, "total_inertia": means.total_inertia}
    run.write("labels.tsv", table := pd.DataFrame(columns, x.index), index=True)
    run.results["k"] = run.page.choices["k"] = int(table["label"].max()) + 1
    _draw(run, x, table["label"].to_numpy(), metric, noun)
    run.page.table("Classes", table, index=True)


def _draw(run: "Run", x: Any, labels: Any, metric: str, noun: str) -> None:
    import numpy as np

    import gpuexpr as gx
    from gpuexpr.report import explore as report

    report.class_sizes(run.page, labels, noun)
    if len(labels) > _MOST_DRAWN and metric != "precomputed":
        drawn = np.sort(np.random.default_rng(run.common.seed).choice(len(labels), _MOST_DRAWN, replace=False))
        x, labels, noun = x.take(drawn), labels[drawn], f"{_MOST_DRAWN:,} sampled {noun}"
    widths = gx.silhouette(x, labels, metric=metric, device=run.device) if labels.min() < labels.max() else None
    report.partition(run.page, labels, widths, gx.mds(x, metric=metric, device=run.device), noun)
