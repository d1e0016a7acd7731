"""One small problem for every public numerical function, to compare devices on."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import gpuexpr as gx
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import take_in

#: The largest difference from the CPU, relative to the largest value, that counts as agreement.
TOLERANCES = {"float64": 1e-5, "float32": 2e-2}
_PAPERS_PROBES = 111_699


class Inputs:
    """Simulated tables. `place` turns each into the array that the methods are given."""

    def __init__(self, size: float, place: Callable[[Host], Data]) -> None:
        rng = np.random.default_rng(0)
        n, n_genes = 48, max(int(4000 * size), 40)

        # Twelve mice of four samples each, on three diets.
        self.labels = np.arange(n) % 3
        mouse = np.arange(n) // 4
        self.sheet = {"diet": np.array(list("abc"))[self.labels], "mouse": mouse, "day": np.arange(n) % 5}
        y = rng.normal(size=(n, n_genes)) + (rng.normal(size=(3, n_genes)) * [[1], [2], [0.5]])[self.labels]
        y += rng.normal(size=(12, n_genes))[mouse] + rng.normal(size=(n, 1)) / 2
        self.y = place(y)
        self.genes = place(y.T)
        self.few = place(y[:, :5])
        self.others = place(y[:, 5:9])
        self.gappy = place(np.where(rng.random(y.shape) < 0.02, np.nan, y))
        self.counts = place(rng.poisson(np.exp(y / 4 + rng.uniform(3, 6, n_genes))))
        self.blobs = place(rng.normal(size=(n_genes, 4)) + 6 * np.eye(4)[np.arange(n_genes) % 4])
        self.similarities = place(np.asarray(np.corrcoef(y)))
        self.p = place(rng.random((n_genes, 1)))

        # ChIP: the paper's probes, two samples of unequal depth, and duplicates in which a tenth of the bins gain.
        self.probes = place(gx.simulate_ip(max(int(_PAPERS_PROBES * size), 3000), run_length=5)[0])
        levels = np.linspace(5, 200, 10 * n_genes)
        self.reads = [place(rng.poisson(depth * levels)) for depth in (1, 2)]
        gains = np.arange(len(levels)) % 50 < 5
        signal = levels[:, None] * np.where(gains[:, None], [1, 1, 4, 4], 1)
        self.bins = place(rng.poisson(signal * rng.gamma(30, 1 / 30, signal.shape)))
        wt1, wt2, ko1, ko2 = getattr(self.bins, "columns", list("1234"))
        self.single = wt1, ko1
        self.replicated = (wt1, wt2), (ko1, ko2)

        self.molecules = place(rng.poisson(np.exp(y / 2 - 1)))
        # Enough genes, at any size, for a mixed model to be moderated.
        n_many = max(n_genes, 120)
        self.many = place(rng.normal(size=(n, n_many)) + rng.normal(size=(12, n_many))[mouse])

        markers = rng.normal(size=(n_many, 16)) + 4 * np.tile(np.eye(4), 4)[np.arange(n_many) % 4]
        self.markers = place(markers)
        self.gappy_blobs = place(np.where(rng.random((n_many, 8)) < 0.02, np.nan, markers[:, :8]))


def _moved(values: Data, device: str | None) -> Array:
    """For a function without `device`, which computes where its input is."""
    return values if device is None else take_in(values, device).array()


_Trial = Callable[[Inputs, str | None], Array | list[Array]]
#: Each takes the inputs, `d`, and the device to run `on`. It returns numbers, or a list of several results.
TRIALS: dict[str, _Trial] = {
    "fit_mixture": lambda d, on: [
        gx.fit_mixture(d.blobs, 4, device=on).posterior,
        gx.fit_mixture(d.markers, 4, n_starts=1, regularize=0.1, max_iter=15, device=on).posterior,
        gx.fit_mixture(d.gappy_blobs, 4, n_starts=1, noise=True, distribution="t", max_iter=4, device=on).posterior,
    ],
    "select_mixture": lambda d, on: gx.select_mixture(d.blobs, 4, n_starts=1, device=on).table["bic"],
    "fit_hmm": lambda d, on: gx.fit_hmm(d.blobs, 4, model="EII", max_iter=5, device=on).posterior,
    "prepare_channels": lambda d, on: gx.prepare_channels(*d.reads, device=on).values,
    "compare_ip": lambda d, on: gx.compare_ip(d.probes, hmm=True, variant="full", n_starts=3, device=on).means,
    "differential_binding": lambda d, on: [
        gx.differential_binding(d.bins, sides, hmm=hmm, n_starts=2, device=on).calls[["p_enriched", "log2_fold_change"]]
        for sides, hmm in ((d.single, True), (d.replicated, False))
    ],
    "compare_ip_models": lambda d, on: gx.compare_ip_models(d.probes, n_starts=2, device=on)["bic"],
    "pca": lambda d, on: [gx.pca(d.y, 2, solver=solver, device=on).scores for solver in ("svd", "gram", "randomized")],
    "pdist": lambda d, on: [
        gx.pdist(d.genes, metric, device=on) for metric in ("euclidean", "correlation", "spearman")
    ],
    "cdist": lambda d, on: [gx.cdist(d.gappy, d.y, metric, device=on) for metric in ("cityblock", "correlation")],
    "neighbors": lambda d, on: [gx.neighbors(d.genes, 5, m, device=on).distances for m in ("euclidean", "cityblock")],
    "radius_graph": lambda d, on: gx.radius_graph(d.blobs, 5, device=on).toarray(),
    "prepare_cells": lambda d, on: gx.pca(gx.prepare_cells(d.molecules, top=20, device=on), 2).eigenvalues,
    "pseudobulk": lambda d, on: gx.pseudobulk(d.molecules, "diet", d.sheet, device=on).values,
    "squareform": lambda d, on: gx.squareform(_moved(gx.pdist(d.few, "mahalanobis", device=on), on)),
    "similarity_to_distance": lambda d, on: gx.similarity_to_distance(d.similarities, device=on),
    "mds": lambda d, on: [gx.mds(d.y, metric="correlation", solver=s, device=on).scores for s in ("full", "iterative")],
    "discriminant": lambda d, on: gx.discriminant(d.y, d.labels, shrinkage="auto", n_variables=9, device=on).scores,
    "cross_validate_discriminant": lambda d, on: gx.cross_validate_discriminant(d.few, d.labels, device=on).accuracy,
    "cca": lambda d, on: gx.cca(d.few, d.others, device=on).scores,
    "correspondence": lambda d, on: gx.correspondence(d.counts, 2, device=on).scores,
    "impute": lambda d, on: gx.impute(d.gappy, method="pca", device=on).values,
    "explore": lambda d, on: gx.explore(d.y, d.sheet, top=30, factors=["diet"], device=on).pca.eigenvalues,
    "hclust": lambda d, on: [gx.hclust(d.genes, method, device=on).linkage[:, 2] for method in ("ward", "average")],
    "double_clustering": lambda d, on: gx.double_clustering(d.y, device=on).rows.linkage[:, 2],
    "kmeans": lambda d, on: [gx.kmeans(d.blobs, 4, method=method, device=on).centers for method in ("lloyd", "clouds")],
    "mixed_clustering": lambda d, on: gx.mixed_clustering(d.blobs, 4, device=on).centers,
    "pam": lambda d, on: gx.pam(d.blobs, 4, device=on).cost,
    "stability": lambda d, on: [
        gx.stability(d.few, 3, method, 2, n_null=0, device=on).table["jaccard"] for method in ("kmeans", "hclust")
    ],
    "bootstrap_lrt": lambda d, on: gx.bootstrap_lrt(d.few, 2, "EII", 1, alpha=0.5, n_starts=1, device=on).table[
        "statistic"
    ],
    "parallel_analysis": lambda d, on: gx.parallel_analysis(d.few, n_permutations=19, device=on).table["threshold"],
    "silhouette": lambda d, on: gx.silhouette(d.y, d.labels, device=on),
    "differential_expression": lambda d, on: [
        gx.differential_expression(y, d.sheet, "~ diet", normalize=normalize, device=on).anova["f"]
        for y, normalize in ((d.counts, "auto"), (d.gappy, "quantile"))
    ],
    "lm": lambda d, on: [gx.lm(y, "~ diet", d.sheet, moderated=True, device=on).anova()["f"] for y in (d.y, d.gappy)],
    "lmm": lambda d, on: [
        gx.lmm(y, "~ diet + (1 | mouse)", d.sheet, moderated=moderated, device=on).anova()["f"]
        for y, moderated in ((d.y, False), (d.gappy, False), (d.many, True))
    ],
    "sample_weights": lambda d, on: [gx.sample_weights(y, "~ diet", d.sheet, device=on) for y in (d.y, d.gappy)],
    "remove_batch": lambda d, on: [
        np.nan_to_num(to_host(gx.remove_batch(y, "day", d.sheet, protect="~ diet", device=on))) for y in (d.y, d.gappy)
    ],
    "joint_model": lambda d, on: gx.joint_model(d.y, "~ diet", d.sheet, device=on).effects,
    "voom": lambda d, on: [
        gx.voom(d.counts, "~ diet", d.sheet, sample_weights=weighted, device=on).weights for weighted in (False, True)
    ],
    "glm": lambda d, on: [
        gx.glm(d.counts, formula, d.sheet, test=test, device=on).contrast("diet", "b", "a")[["estimate", "se", "t"]]
        for test, formula in (("ql", "~ diet"), ("lrt", "~ diet + day"), ("wald", "~ diet"))
    ],
    "t_test": lambda d, on: gx.t_test(d.gappy, d.labels > 0, device=on)["t"],
    "box_cox": lambda d, on: gx.box_cox(d.counts, "~ diet", d.sheet, powers=[0, 1], device=on).log_likelihood,
    "adjust_pvalues": lambda d, on: gx.adjust_pvalues(_moved(d.p, on)),
    "log10_pvalues": lambda d, on: gx.log10_pvalues(_moved(d.y, on), 10),
    "describe": lambda d, on: gx.describe(d.gappy, device=on).drop(columns=["outliers"]),
    "quantiles": lambda d, on: gx.quantiles(d.gappy, weights=d.labels + 1, device=on),
    "histogram": lambda d, on: gx.histogram(d.gappy, device=on)[1],
    "kernel_density": lambda d, on: gx.kernel_density(d.few, device=on)[0],
    "covariance": lambda d, on: gx.covariance(d.genes, device=on),
    "correlation": lambda d, on: gx.correlation(d.genes, method="spearman", device=on),
    "correlation_ratio": lambda d, on: gx.correlation_ratio(d.gappy, d.labels, device=on),
    "contingency": lambda d, on: gx.contingency(_moved(d.counts, on)).chi2,
    "screen": lambda d, on: gx.screen(d.gappy, device=on).samples["distance"],
    "log_transform": lambda d, on: gx.log_transform(d.counts, offset=1, device=on),
    "log_cpm": lambda d, on: gx.log_cpm(d.counts, device=on),
    "center": lambda d, on: gx.center(d.y, by="both", device=on),
    "standardize": lambda d, on: gx.standardize(d.y, device=on),
    "unit_margins": lambda d, on: gx.unit_margins(d.counts, device=on),
    "rank": lambda d, on: gx.rank(d.counts, device=on),
    "filter_variables": lambda d, on: gx.filter_variables(d.y, top=10, device=on).values,
}


def outcome(trial: _Trial, inputs: Inputs, device: str | None) -> list[Host]:
    return quietly(lambda: trial(inputs, device))


def quietly(work: Callable[[], Array | list[Array]]) -> list[Host]:
    """Its results on the host."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.DataWarning)
        found = work()
    parts = found if isinstance(found, list) else [found]
    return [to_host(part).astype(np.float64) for part in parts]


def difference(found: list[Host], expected: list[Host]) -> float:
    """The largest gap, relative to the largest expected value. NaN if either has one."""
    gaps = [np.max(np.abs(own - other)) / np.max(np.abs(other)) for own, other in zip(found, expected, strict=True)]
    return float(np.max(gaps))


def compare_devices(device: str, dtype: str, size: float) -> Iterator[dict[str, object]]:
    """A record per method. Times include the transfers, but not the first call, which compiles kernels."""
    inputs = Inputs(size, lambda values: np.asarray(values, dtype))
    for name, trial in TRIALS.items():
        record: dict[str, object] = {"method": name}
        try:
            outcome(trial, inputs, device)
            results = []
            for label, where in (("gpu_seconds", device), ("cpu_seconds", "cpu")):
                started = time.perf_counter()
                results.append(outcome(trial, inputs, where))
                record[label] = time.perf_counter() - started
            gap = difference(results[0], results[1])
            record["difference"] = gap
            record["verdict"] = "agrees" if gap <= TOLERANCES[dtype] else "DIFFERS"
        except Exception as error:
            record["verdict"] = f"FAILED: {type(error).__name__}: {str(error)[:120]}"
        yield record
