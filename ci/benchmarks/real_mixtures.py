"""Mixtures in 10 to 100 dimensions: time, likelihood and agreement with published labels, beside scikit-learn."""

import time
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, clustered, of_peer, peak, real_file, timed

load_digits = of_peer("sklearn.datasets", "load_digits")
adjusted_rand_score = of_peer("sklearn.metrics", "adjusted_rand_score")
GaussianMixture = of_peer("sklearn.mixture", "GaussianMixture")

KINDS = {"VVV": "full", "EEE": "tied", "VVI": "diag"}


def table(name):
    return pd.read_csv(real_file(name), sep="\t", index_col=0)


def cytof():
    cells = pd.read_csv(real_file("cytometry/cytof_blood.tsv.gz"), sep="\t")
    return cells.drop(columns="celltype").to_numpy(), cells["celltype"]


def over_seeds(fit, seeds):
    """The median time, and each seed's result."""
    times, results = [], []
    for seed in range(seeds):
        started = time.perf_counter()
        results.append(fit(seed))
        times.append(time.perf_counter() - started)
    return float(np.median(times)), results


def on_cytof(work, model, regularize, reg_covar, aim):
    x, populations = cytof()
    seconds, fits = over_seeds(lambda s: gx.fit_mixture(x, 20, model=model, regularize=regularize, seed=s, **ON), 5)
    options = {"covariance_type": KINDS[model], "reg_covar": reg_covar}
    is_like_for_like = regularize == reg_covar
    peer = "scikit-learn, 1 start" if is_like_for_like else "scikit-learn's defaults, 1 start"
    with Row(work, seconds, peer, aim=aim).compared() as row:
        row.peer_seconds, peers = over_seeds(lambda seed: GaussianMixture(20, random_state=seed, **options).fit(x), 5)
        ours = [(fit.log_likelihood / len(x), adjusted_rand_score(populations, fit.labels)) for fit in fits]
        theirs = [(peer.score(x), adjusted_rand_score(populations, peer.predict(x))) for peer in peers]
        (score, agreement), (peer_score, peer_agreement) = np.median(ours, axis=0), np.median(theirs, axis=0)
        row.agrees = min(ours)[0] >= peer_score if is_like_for_like else agreement >= peer_agreement
        gap = f"log-likelihood {score - peer_score:+.2f} per row; " * is_like_for_like
        row.remark = f"{gap}ARI {agreement:.3f} to its {peer_agreement:.3f}"
    return row


@benchmark
def em_cytof():
    yield on_cytof(
        "Mass cytometry, 80,415 x 37, 20 components, 11 starts, VVV, `regularize=0.01`", "VVV", 0.01, 0.01, 4
    )
    yield on_cytof("The same, EEE", "EEE", 0.01, 0.01, 4)
    yield on_cytof("The same, VVI", "VVI", 0.01, 0.01, 1.5)


@benchmark
def em_cytof_defaults():
    yield on_cytof("The same, VVV, with the defaults", "VVV", "auto", 1e-6, None)


@benchmark
def em_wide():
    x = table("expression/brca_expr.tsv.gz").to_numpy().T
    seconds, fit = timed(lambda: gx.fit_mixture(x, 3, model="VVI", **ON), most=20)
    with Row(
        "Tumours, 348 x 645, VVI, 3 components, 11 starts", seconds, "scikit-learn, 11 starts", aim=2
    ).compared() as row:
        row.peer_seconds, peer = timed(
            lambda: GaussianMixture(3, covariance_type="diag", n_init=11, random_state=0).fit(x), most=20
        )
        gap = fit.log_likelihood / len(x) - peer.score(x)
        row.agrees, row.remark = gap > -0.005, f"log-likelihood {gap:+.2f} per row"
    yield row


@benchmark
def em_million():
    x = clustered(1_000_000, 30, 30, 1.0)
    tenth, _ = timed(lambda: gx.fit_mixture(x[:100_000], 30, **ON))
    seconds, fit = timed(lambda: gx.fit_mixture(x, 30, **ON))
    remark = f"limit 1,500 MB; {seconds / tenth:.1f} times the time of a tenth"
    found_all = fit.converged and np.allclose(fit.proportions, 1 / 30, rtol=0.05)
    megabytes = peak(lambda: gx.fit_mixture(x, 30, **ON))
    yield Row(
        "Simulated, 1,000,000 x 30, 30 components, VVV", seconds, agrees=found_all, megabytes=megabytes, remark=remark
    )


def real_tables():
    """Each with its number of components."""
    yield "Blood cells' principal axes", gx.pca(cytof()[0], 15).scores[::4], 15
    yield (
        "PBMC's principal axes",
        of_peer("anndata", "read_h5ad")(real_file("formats/h5ad/10x_pbmc68k_reduced.h5ad")).obsm["X_pca"][:, :15],
        8,
    )
    yield "Digits' principal axes", gx.pca(load_digits().data, 30).scores, 10
    yield "Golub's genes", table("expression/golub_expr.tsv"), 8
    yield "Liver toxicity's genes", table("expression/liver_toxicity_expr.tsv").T, 6
    yield "ATAC time course's peaks", np.log2(table("chipseq/atac_time_course/counts.tsv.gz").iloc[:, -12:] + 1), 8


@benchmark
def em_tables():
    """The default fit against 11 starts of the peer, with the ridge that the fit used. A start may fail without one."""
    for name, values, k in real_tables():
        x, scores = np.asarray(values, float), []
        seconds, fit = timed(partial(gx.fit_mixture, x, k, **ON), most=1)
        work, score = f"{name}, {x.shape[0]:,} x {x.shape[1]}, {k} components", fit.log_likelihood / len(x)
        with Row(work, seconds, "scikit-learn, 11 starts", remark="every start of the peer failed").compared() as row:
            started = time.perf_counter()
            for seed in range(11):
                with suppress(ValueError):
                    peer = GaussianMixture(k, reg_covar=fit.regularization or 0, random_state=seed)
                    scores.append(peer.fit(x).score(x))
            row.peer_seconds = time.perf_counter() - started
            if scores:
                gaps = score - np.median(scores), score - max(scores)
                row.remark = f"per row, {gaps[0]:+.3f} from its median start and {gaps[1]:+.3f} from its best"
                row.agrees = gaps[0] >= 0
        yield row


@benchmark
def em_options():
    x = gx.pca(cytof()[0], 15).scores[::4]
    gappy = np.where(np.random.default_rng(0).random(x.shape) < 0.05, np.nan, x)
    for work, rows, options in (
        ("Blood cells' principal axes, 20,104 x 15, 10 components, VVV", x, {}),
        ("The same with noise", x, {"noise": True}),
        ("The same with Student components", x, {"distribution": "t"}),
        ("The same with 5% of the values missing", gappy, {}),
    ):
        seconds, fit = timed(partial(gx.fit_mixture, rows, 10, **options, **ON), most=3)
        yield Row(work, seconds, agrees=fit.converged)
