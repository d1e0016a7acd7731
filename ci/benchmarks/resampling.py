"""Stability and the bootstraps: their speed, and how often they are right."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, clustered, in_process, in_r, of_peer, real_file, timed

KMeans = of_peer("sklearn.cluster", "KMeans")
LARGE = """
import gpuexpr as gx
from ci.benchmarks.harness import clustered
print(gx.stability(clustered(100_000, 30, 5, 1.0), range(2, 9)).best)
"""


def consensus_by_a_loop(x, counts, n_starts):
    rng, n, found = np.random.default_rng(0), len(x), {}
    for k in counts:
        labels = np.full((100, n), -1)
        for resample in labels:
            drawn = rng.permutation(n)[: round(0.8 * n)]
            resample[drawn] = KMeans(k, n_init=n_starts, random_state=rng.integers(2**31)).fit_predict(x[drawn])
        found[k] = labels
    return found


@benchmark
def stability():
    x = pd.read_csv(real_file("expression/brca_expr.tsv.gz"), sep="\t", index_col=0).to_numpy().T.copy()
    seconds, found = timed(lambda: gx.stability(x, range(2, 9), n_null=0, **ON))
    work = "Stability of k-means, tumours, 348 x 645, k = 2 to 8, 100 resamples of 2 starts"
    with Row(work, seconds, "a loop of scikit-learn", aim=10).compared() as row:
        row.peer_seconds, labels = timed(lambda: consensus_by_a_loop(x, range(2, 9), 2))
        together = sum((labels[4] == label).T.astype(float) @ (labels[4] == label) for label in range(4))
        theirs = together / ((labels[4] >= 0).T.astype(float) @ (labels[4] >= 0))
        r = np.corrcoef(found.consensus(4).ravel(), theirs.ravel())[0, 1]
        row.agrees, row.remark = r > 0.95, f"the consensus at k = 4 correlates at {r:.3f}"
    yield row
    with Row("The same", seconds, "that loop on one thread", aim=10).compared() as row, threadpool_limits(1):
        row.peer_seconds = timed(lambda: consensus_by_a_loop(x, range(2, 9), 2))[0]
    yield row
    yield Row("The same with the null", timed(lambda: gx.stability(x, range(2, 9), **ON), most=2)[0])


@benchmark
def stability_large():
    seconds, megabytes, said = in_process(["-c", LARGE])
    is_right = said.split()[-1] == "5"
    yield Row(
        "The same, 100,000 x 30 in 5 groups", seconds, agrees=is_right, megabytes=megabytes, remark="limit 2,000 MB"
    )


@benchmark
def bootstrap():
    x = clustered(5000, 4, 3, 2.0)
    fit = gx.fit_mixture(x, 3)
    seconds, found = timed(lambda: fit.bootstrap(x, 999, **ON))
    script = """set.seed(1); fit <- Mclust(x, 3, "VVV", verbose = FALSE)
        seconds <- timed(function() found <<- MclustBootstrap(fit, nboot = 999, verbose = FALSE), 1)
        list(seconds = seconds, errors = t(summary(found, what = "se")$mean)[order(fit$parameters$mean[1, ]), ])"""
    with Row("`bootstrap`, 999 resamples of 5,000 x 4, 3 components", seconds, "mclust", aim=20).compared() as row:
        peer = in_r(script, ["mclust"], x=x)
        ratios = gx.to_host(found.standard_errors.means) / peer["errors"]
        row.peer_seconds, row.agrees = peer["seconds"], np.abs(ratios - 1).max() < 0.2
        row.remark = f"standard errors of the means {ratios.min():.2f} to {ratios.max():.2f} times its"
    yield row


def one_cloud(rng):
    """Correlated, elongated or both."""
    n, p = rng.choice([30, 60, 150]), rng.choice([2, 10, 100, 1000])
    x = rng.normal(size=(n, p)) + rng.choice([0, 1]) * rng.normal(size=(n, 3)) @ rng.normal(size=(3, p))
    x[:, 0] *= rng.choice([1, 5, 30])
    return x, 1


def separated_groups(rng):
    """Of unequal sizes, and apart by 8 deviations in few variables and by 16 in a thousand."""
    k, p = rng.integers(2, 9), rng.choice([10, 100, 1000])
    centres = rng.normal(size=(k, p))
    centres *= {10: 8, 100: 10, 1000: 16}[p] / gx.pdist(centres).min()
    labels = np.repeat(np.arange(k), rng.integers(15, 40, k))
    return centres[labels] + rng.normal(size=(len(labels), p)), k


@benchmark
def stability_accuracy():
    for method, times in (("kmeans", 100), ("hclust", 100), ("pam", 40), ("mixture", 10)):
        for simulate, name in ((one_cloud, "one Gaussian cloud"), (separated_groups, "2 to 8 separated groups")):
            tables = [simulate(np.random.default_rng(seed)) for seed in range(times)]
            seconds, right = timed(
                lambda: sum(gx.stability(x, range(2, 10), method, 30, **ON).best == k for x, k in tables),  # noqa: B023
                most=1,
            )
            yield Row(f"`best` by {method}, {name}", seconds / times, remark=f"right in {right} of {times}")
