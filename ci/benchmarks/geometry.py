"""Distances, PCA, MDS and clustering."""

from functools import partial

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, clustered, of_peer, peak, timed, versus

tensor = of_peer("torch", "from_numpy")
KMeans = of_peer("sklearn.cluster", "KMeans")
PCA = of_peer("sklearn.decomposition", "PCA")
ClassicalMDS = of_peer("sklearn.manifold", "ClassicalMDS")
pairwise_distances = of_peer("sklearn.metrics", "pairwise_distances")


def upper_agrees(condensed, square):
    return np.allclose(condensed[: len(square) - 1], square[0, 1:]) and np.isclose(condensed.sum(), square.sum() / 2)


@benchmark
def distances():
    x = clustered(10_000, 200)
    # Half of the full product, into memory that has yet to be touched, as an output is.
    floor = timed(lambda: x[:5000] @ x.T)[0]
    fastest = {
        "euclidean": ("scikit-learn", lambda: pairwise_distances(x), upper_agrees),
        "correlation": ("numpy.corrcoef", lambda: np.corrcoef(x), lambda ours, r: upper_agrees(ours, 1 - r)),
    }
    for metric, (name, theirs, agree) in fastest.items():
        work, ours = f"{metric.title()} distances, 10,000 x 200", partial(gx.pdist, x, metric, **ON)
        row = versus(work, ours, "SciPy pdist", partial(pdist, x, metric), np.allclose, aim=8, floor=floor)
        row.remark = f"{row.megabytes / 399.96:.2f} times the output"
        yield row
        yield versus("The same", ours, name, theirs, agree, aim=1.5, floor=floor)
    yield versus(
        "Euclidean distances, 40 x 200",
        lambda: gx.pdist(x[:40], **ON),
        "SciPy pdist",
        lambda: pdist(x[:40]),
        np.allclose,
    )


@benchmark
def radius():
    for label, x, metric in (
        ("200", clustered(10_000, 200), "correlation"),
        ("10", clustered(10_000, 10), "euclidean"),
    ):
        for share in (0.001, 0.01, 0.1):
            limit = np.quantile(gx.pdist(x[:2000], metric), share)
            row = versus(
                f"`radius_graph`, {metric}, 10,000 x {label}, {share:.1%} of the pairs",
                partial(gx.radius_graph, x, limit, metric, **ON),
                "`gx.pdist`",
                partial(gx.pdist, x, metric, **ON),
                lambda graph, condensed, limit=limit: graph.nnz == 2 * np.count_nonzero(condensed <= limit),
                aim=0.77,
            )
            row.remark = f"the result has {12 * share * len(x) ** 2 / 1e6:.0f} MB"
            yield row


@benchmark
def cityblock():
    x = clustered(3000, 200)
    work, ours = "Cityblock distances, 3,000 x 200", partial(gx.pdist, x, "cityblock", **ON)
    yield versus(
        work, ours, "torch.pdist", lambda: of_peer("torch", "pdist")(tensor(x), p=1).numpy(), np.allclose, aim=1.2
    )
    yield versus("The same", ours, "SciPy pdist", partial(pdist, x, "cityblock"), np.allclose)


@benchmark
def cdist():
    def agree(ours, theirs):
        return np.allclose(ours[::97], theirs[::97], rtol=1e-4 if ours.dtype == np.float32 else 1e-9)

    x, y = np.split(clustered(20_000, 200), 2)
    work, ours, floor = "`cdist`, 10,000 x 10,000 x 200", partial(gx.cdist, x, y, **ON), timed(lambda: x @ y.T)[0]
    yield versus(work, ours, "scikit-learn", partial(pairwise_distances, x, y), agree, aim=1.3, floor=floor)
    yield versus(
        "The same", ours, "torch.cdist", lambda: of_peer("torch", "cdist")(*map(tensor, (x, y))).numpy(), agree
    )
    x, y = x.astype(np.float32), y.astype(np.float32)
    work, ours = "The same, squared, in float32", partial(gx.cdist, x, y, "sqeuclidean", **ON)
    floor = timed(lambda: x @ y.T)[0]
    yield versus(
        work, ours, "Faiss", partial(of_peer("faiss", "pairwise_distances"), x, y), agree, aim=1.3, floor=floor
    )


def pca_row(work, x, count, solver, aim, tolerance=1e-8, **details):
    def theirs():
        model = PCA(count, svd_solver=solver, random_state=0)
        model.fit_transform(x)
        return model.explained_variance_ * (1 - 1 / len(x))

    def agree(ours, expected):
        return np.allclose(ours.eigenvalues, expected[: len(ours.eigenvalues)], rtol=tolerance)

    return versus(work, lambda: gx.pca(x, count, **ON), f"scikit-learn, {solver}", theirs, agree, aim=aim, **details)


@benchmark
def pca():
    x = clustered(500, 20_000)
    gram, square = timed(lambda: x @ x.T)[0], np.ones((500, 500))
    yield pca_row("PCA, 500 x 20,000, all axes", x, None, "full", 10, floor=gram + timed(lambda: square @ x)[0])
    yield pca_row("PCA, 500 x 20,000, 10 axes", x, 10, "auto", 4, 0.02, floor=gram, remark="the peer's are approximate")
    tall = clustered(1_000_000, 100)
    gram = timed(lambda: tall.T @ tall)[0]
    yield pca_row(
        "PCA, 1,000,000 x 100, all axes",
        tall,
        None,
        "auto",
        1,
        floor=gram + timed(lambda: tall @ square[:100, :100])[0],
    )
    yield pca_row(
        "PCA, 1,000,000 x 100, 10 axes", tall, 10, "auto", 1, floor=gram + timed(lambda: tall @ square[:100, :10])[0]
    )
    yield pca_row("PCA, 40 x 120", clustered(40, 120), None, "auto", None)


@benchmark
def pca_exact():
    x = clustered(20_000, 2000)
    floor = timed(lambda: x.T @ x)[0] + timed(lambda: x @ x[:50].T)[0]
    yield pca_row("PCA, 20,000 x 2,000, 50 exact axes", x, 50, "covariance_eigh", 2, floor=floor)


def tree_row(work, x, method, metric, aim):
    ours = partial(gx.hclust, x, method, metric, **ON)
    peers = {
        "fastcluster": partial(of_peer("fastcluster", "linkage"), x, method, metric),
        "SciPy": partial(linkage, x, method, metric),
    }
    seconds, tree = timed(ours)
    with Row(work, seconds, aim=aim, megabytes=peak(ours)).compared() as row:
        (row.peer_seconds, expected), name = min(
            ((timed(theirs), name) for name, theirs in peers.items()), key=lambda found: found[0][0]
        )
        row.peer, row.agrees = f"{name}, the faster of two", np.allclose(tree.linkage, expected)
    return row


@benchmark
def trees():
    x = clustered(10_000, 200)
    yield tree_row("Ward, 10,000 x 200", x, "ward", "euclidean", 8)
    yield tree_row("Ward, 10,000 x 200 of pure noise", clustered(10_000, 200, spread=0), "ward", "euclidean", 8)
    yield tree_row("Average linkage on correlation, 10,000 x 200", x, "average", "correlation", 6)
    yield tree_row("Ward, 40 x 200", x[:40], "ward", "euclidean", None)


@benchmark
def mds():
    table = gx.squareform(gx.pdist(clustered(5000, 50), "correlation"))
    yield versus(
        "Two MDS axes from a table of 5,000 points",
        lambda: gx.mds(table, metric="precomputed", **ON).scores,
        "scikit-learn ClassicalMDS",
        lambda: ClassicalMDS(2, metric="precomputed").fit_transform(table),
        lambda ours, theirs: np.allclose(np.abs(ours), np.abs(theirs), atol=1e-6),
        aim=15,
    )


@benchmark
def partitions():
    for label, x in (("", clustered(20_000, 50)), (" of pure noise", clustered(20_000, 50, spread=0))):
        yield versus(
            f"k-means, 20,000 x 50{label}, k = 20, 11 starts",
            partial(gx.kmeans, x, 20, **ON),
            "scikit-learn",
            lambda x=x: KMeans(20, n_init=11, random_state=0).fit(x),
            lambda ours, theirs: ours.inertia <= 1.002 * theirs.inertia_,
            aim=None if label else 3,
        )
    table = gx.squareform(gx.pdist(clustered(5000, 50)))
    yield versus(
        "PAM from a table of 5,000 points, k = 10",
        lambda: gx.pam(table, 10, metric="precomputed", **ON),
        "kmedoids FasterPAM",
        lambda: of_peer("kmedoids", "fasterpam")(table, 10, random_state=0),
        lambda ours, theirs: ours.cost <= 1.005 * theirs.loss,
        aim=0.5,
    )
