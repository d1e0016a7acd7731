"""The negative binomial model beside edgeR, DESeq2 and edgePython: times, and false findings under shuffled labels.

Times run from the counts to one contrast's table, size factors and dispersions included. edgePython runs under the
Python that ``GPUEXPR_EDGEPYTHON`` names, or else under this one.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, Unavailable, benchmark, in_r, peak, real_file, timed

#: Genes, samples and batches.
SHAPES = {"20,000 x 12": (20_000, 12, 1), "5,000 x 200": (5000, 200, 1), "10,000 x 21, 3 batches": (10_000, 21, 3)}
#: The samples on each side of a null comparison, and the number of random splits of that size.
SPLITS = {3: 8, 6: 4}
PEERS = {"voom": "limma", "ql": "edgeR", "lrt": "edgeR", "wald": "DESeq2"}

#: Each gives the adjusted p-values of the last coefficient.
R_TESTS = """
    dispersed <- function(y, design, ...) estimateDisp(calcNormFactors(DGEList(y)), design, ...)
    adjusted <- function(test) p.adjust(test$table$PValue, "BH")
    tests <- list(
        voom = function(y, f, s) { x <- model.matrix(f, s)
            p.adjust(eBayes(lmFit(voom(calcNormFactors(DGEList(y)), x), x))$p.value[, ncol(x)], "BH") },
        ql = function(y, f, s) { x <- model.matrix(f, s)
            adjusted(glmQLFTest(glmQLFit(dispersed(y, x, tagwise = FALSE), x))) },
        lrt = function(y, f, s) { x <- model.matrix(f, s); adjusted(glmLRT(glmFit(dispersed(y, x), x))) },
        wald = function(y, f, s) results(DESeq(
            DESeqDataSetFromMatrix(y, s, f), quiet = TRUE, minReplicatesForReplace = Inf))$padj
    )
"""
#: Its quickest way to a quasi-likelihood test, which is that of edgeR 4, and estimates no trend of dispersions.
EDGEPYTHON = """
import json, sys, time, numpy as np, edgepython as ep
y, x = (np.load(path) for path in sys.argv[1:])
times = []
for _ in range(4):
    started = time.perf_counter()
    ep.glm_ql_ftest(ep.glm_ql_fit(ep.calc_norm_factors(ep.make_dgelist(y)), design=x), coef=x.shape[1] - 1)
    times.append(time.perf_counter() - started)
print(json.dumps(min(times)))
"""


def simulate(n_genes, n, batches):
    """Counts, a formula and a sheet. A tenth of the genes respond, and the dispersions scatter about a trend."""
    rng = np.random.default_rng(0)
    levels = rng.lognormal(5, 1.7, n_genes) + 3
    dispersions = (0.04 + 1 / levels) * rng.lognormal(0, 0.5, n_genes)
    effects = rng.normal(size=n_genes) * (rng.random(n_genes) < 0.1)
    group, batch = np.arange(n) % 2, np.arange(n) * batches // n
    by_batch, counts = rng.normal(0, 0.3, (batches, n_genes)), np.empty((n, n_genes))
    for at in range(n):
        means = levels * np.exp(group[at] * effects + by_batch[batch[at]] + rng.normal(0, 0.3))
        counts[at] = rng.poisson(rng.gamma(1 / dispersions, dispersions * means))
    samples = pd.DataFrame({"batch": [f"b{code}" for code in batch], "group": np.array(["a", "b"])[group]})
    return counts, "~ batch + group" if batches > 1 else "~ group", samples


def adjusted(counts, formula, samples, test):
    if test == "voom":
        prepared = gx.voom(counts, formula, samples, **ON)
        fit = gx.lm(prepared.values, formula, samples, weights=prepared.weights, moderated=True, **ON)
    else:
        fit = gx.glm(counts, formula, samples, test=test, **ON)
    return fit.contrast({"group[T.b]": 1})["p_adjusted"].to_numpy()


def edgepython_seconds(counts, formula, samples):
    from formulaic import model_matrix

    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "y.npy"), Path(folder, "x.npy")
        np.save(paths[0], np.ascontiguousarray(counts.T))
        np.save(paths[1], model_matrix(formula, samples).to_numpy(float))
        python = os.environ.get("GPUEXPR_EDGEPYTHON", sys.executable)
        done = subprocess.run([python, "-c", EDGEPYTHON, *paths], capture_output=True, text=True, check=False)
    if done.returncode:
        raise Unavailable(f"edgePython is needed: {done.stderr.splitlines()[-1]}")
    return json.loads(done.stdout.splitlines()[-1])


@benchmark
def counts():
    for name, shape in SHAPES.items():
        y, formula, samples = simulate(*shape)
        script = f"""{R_TESTS}
            lapply(tests[-1], function(test) {{
                test(y[1:200, ], {formula}, samples)
                seconds <- timed(function() found <<- test(y, {formula}, samples), 1)
                list(seconds = seconds, found = found < 0.05 & !is.na(found))
            }})"""
        peers = cache(partial(in_r, script, ["edgeR", "DESeq2"], samples, y=y.T))
        for test, aim in (("ql", 10), ("lrt", 10), ("wald", 20)):
            work = partial(adjusted, y, formula, samples, test)
            seconds, ours = timed(work, budget=2)
            with Row(f"glm {test}, {name}", seconds, PEERS[test], aim=aim, megabytes=peak(work)).compared() as row:
                ours, theirs = ours < 0.05, np.array(peers()[test]["found"])
                shared = (ours & theirs).sum() / (ours | theirs).sum()
                row.peer_seconds, row.agrees = peers()[test]["seconds"], shared >= 0.95
                row.remark = f"{shared:.1%} of the findings are shared"
            yield row


@benchmark
def counts_edgepython():
    for name, shape in SHAPES.items():
        study = simulate(*shape)
        seconds = timed(partial(adjusted, *study, "ql"), budget=2)[0]
        with Row(f"glm ql, {name}", seconds, "edgePython, warm", aim=2).compared() as row:
            row.peer_seconds = edgepython_seconds(*study)
        yield row


@benchmark
def counts_large():
    y, formula, samples = simulate(1_000_000, 24, 1)
    tenth = np.ascontiguousarray(y[:, :100_000])
    for test in ("ql", "lrt", "wald"):
        work = partial(adjusted, y, formula, samples, test)
        small, seconds = timed(partial(adjusted, tenth, formula, samples, test), most=2)[0], timed(work, most=1)[0]
        remark = f"{seconds / small:.1f} times a tenth; the aims are 12 times and 2,000 MB"
        yield Row(f"glm {test}, 1,000,000 x 24", seconds, megabytes=peak(work), remark=remark)
    y, formula, samples = simulate(10_000, 400, 200)
    for test in ("ql", "wald"):
        work = partial(adjusted, y, formula, samples, test)
        yield Row(f"glm {test}, 10,000 genes x 200 paired donors", timed(work, most=1)[0], megabytes=peak(work))


@benchmark
def counts_null():
    """Random splits within one strain of yeast, which has 48 cultures of each of two. Every finding is false."""
    table = pd.read_csv(real_file("rnaseq/yeast/counts.txt"), sep="\t", index_col=0)
    y = table[table.median(axis=1) >= 10].to_numpy(float).T
    rng = np.random.default_rng(0)
    for size, n_splits in SPLITS.items():
        splits = np.array([48 * (at % 2) + rng.choice(48, 2 * size, replace=False) for at in range(n_splits)])
        samples = pd.DataFrame({"group": np.repeat(["a", "b"], size)})
        script = f"""{R_TESTS}
            lapply(tests, function(test) apply(splits + 1, 1, function(chosen)
                sum(test(y[, chosen], ~ group, samples) < 0.05, na.rm = TRUE)))"""
        peers = cache(partial(in_r, script, ["edgeR", "DESeq2"], samples, y=y.T, splits=splits))
        for test, peer in PEERS.items():
            seconds, ours = timed(partial(_false_findings, y, splits, samples, test), most=1)
            work = f"{test}, {size} against {size} of one strain, {y.shape[1]:,} genes"
            with Row(work, seconds / n_splits).compared() as row:
                row.agrees = bool(np.all(np.array(ours) <= np.array(peers()[test]) + 0.001 * y.shape[1]))
                row.remark = f"False findings in each split: {ours}; {peer}: {peers()[test]}"
            yield row


def _false_findings(y, splits, samples, test):
    return [int(np.sum(adjusted(y[chosen], "~ group", samples, test) < 0.05)) for chosen in splits]
