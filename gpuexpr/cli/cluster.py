"""`gpuexpr cluster`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import Metric, Missing, Of, Reading, Resampled, Source, Top, Transform
from gpuexpr.errors import InputError, check_choice

if TYPE_CHECKING:
    from gpuexpr.backend.space import Host
    from gpuexpr.cli.run import Run
    from gpuexpr.table.aliases import Frame
    from gpuexpr.table.containers import Labelled


_PARTITIONS = ("kmeans", "pam", "mixed")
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
        int | None, Option("--k", "-k", min=1, help="How many classes.  [default: by the tree, or --stability]")
    ] = None,
    n_starts: Annotated[
        int | None, Option("--starts", min=1, help="How many starts.  [default: 11 for kmeans, 1 for pam]")
    ] = None,
    transform: Transform = "none",
    missing: Missing = "mean",
    top: Top = None,
    stability: Resampled = False,
) -> None:
    """Group samples, genes or a table of distances into classes."""
    from gpuexpr.cluster.hierarchical import METHODS
    from gpuexpr.report import methods
    from gpuexpr.report.stability import annotation_tracks, groups

    check_choice("--method", method, (*METHODS, *_PARTITIONS))
    if method in ("kmeans", "mixed") and metric != "euclidean":
        raise InputError(f"{method} works on Euclidean distances only; for {metric}, use pam or a tree.")
    if k is None and method in ("kmeans", "pam") and not stability:
        raise InputError(f"{method} needs the number of classes: give --k, or let --stability or --method ward choose.")
    if metric == "precomputed":
        x = run.distances(source, reading, transform=transform, top=top)
        noun, sheet = "items", None
    else:
        data = run.expression(source, reading)
        x = run.prepared(data, source, transform=transform, missing=missing, top=top, of=of)
        noun, sheet = of, data.samples if of == "samples" else None
    resampled = _resampled(run, x, method, metric, k) if stability else None
    k = k or (None if resampled is None else resampled.best)
    if method in METHODS:
        table = _by_tree(run, x, method, metric, k, noun)
    else:
        table = _partition(run, x, method, metric, k, n_starts)
    labels, n_classes = table["label"].to_numpy(), int(table["label"].max()) + 1
    if resampled is not None:
        table["confidence"] = run.write_stability(resampled, n_classes, labels)
    run.write("labels.tsv", table, index=True)
    run.results["k"] = run.page.choices["k"] = n_classes
    _draw(run, x, labels, metric, noun)
    run.page.table("Classes", table, index=True, file="labels.tsv")
    run.page.methods += methods.clustering(method, metric, n_classes, noun)
    if resampled is not None:
        groups(run.page, resampled, n_classes, labels, annotation_tracks(sheet, x.index), noun)


def _resampled(run: "Run", x: "Labelled", method: str, metric: str, k: int | None) -> "gx.Stability":
    from gpuexpr.resampling.stability import usual_counts
    from gpuexpr.study.explore.groups import resampled_groups

    options = {"metric": metric, "seed": run.common.seed, "device": run.device}
    if method not in _PARTITIONS:
        method, options["linkage"] = "hclust", method
    method = "kmeans" if method == "mixed" else method
    return resampled_groups(x, usual_counts(x.shape[0], k), method, run.record, **options)


def _by_tree(run: "Run", x: "Labelled", method: str, metric: str, k: int | None, noun: str) -> "Frame":
    import pandas as pd

    from gpuexpr.report import explore as report

    tree = gx.hclust(x, method, metric, device=run.device)
    k = k or tree.suggest_k()
    table = pd.DataFrame({"label": tree.cut(k)}, x.index)
    run.record.add(*tree.notes)
    run.write("linkage.tsv", pd.DataFrame(tree.linkage, columns=["left", "right", "height", "size"]))
    report.tree(run.page, tree, k, noun)
    return table


def _partition(run: "Run", x: "Labelled", method: str, metric: str, k: int | None, n_starts: int | None) -> "Frame":
    seed, device = run.common.seed, run.device
    if method == "mixed" or k is None:
        means = gx.mixed_clustering(run.spread(x), k, seed=seed, device=device)
    elif method == "kmeans":
        means = gx.kmeans(run.spread(x), k, n_starts=n_starts or 11, seed=seed, device=device)
    else:
        medoids = gx.pam(x, k, metric=metric, n_starts=n_starts or 1, seed=seed, device=device)
        run.results = {"cost": medoids.cost, "medoids": list(medoids.medoid_names)}
        return medoids.row_table()
    run.results = {"inertia": means.inertia, "total_inertia": means.total_inertia}
    return means.row_table()


def _draw(run: "Run", x: "Labelled", labels: "Host", metric: str, noun: str) -> None:

    from gpuexpr.report import explore as report
    from gpuexpr.study.subsample import drawn_rows
    from gpuexpr.table.containers import load_rows

    report.class_sizes(run.page, labels, noun)
    if len(labels) > _MOST_DRAWN and metric != "precomputed":
        drawn = drawn_rows(len(labels), _MOST_DRAWN, run.common.seed)
        x, labels = load_rows(x, drawn), labels[drawn]
        noun = f"{_MOST_DRAWN:,} sampled {noun}"
    has_several = labels.min() < labels.max()
    widths = gx.silhouette(x, labels, metric=metric, device=run.device) if has_several else None
    layout = gx.mds(x, metric=metric, seed=run.common.seed, device=run.device) if run.common.report else None
    report.partition(run.page, labels, widths, layout, noun)
