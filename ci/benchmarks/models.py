"""Linear and mixed models on 20,000 genes x 200 samples with 8 coefficients, tables of tests included."""

from functools import cache, partial

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, in_r, peak, timed
from gpuexpr.stats.normalize import normalize_samples
from gpuexpr.table.containers import computing

GENES, SAMPLES, LOOPED = 20_000, 200, 100


def study():
    rng = np.random.default_rng(0)
    codes = {
        name: rng.integers(levels, size=SAMPLES) for name, levels in (("a", 2), ("b", 4), ("mouse", 40), ("batch", 10))
    }
    y = rng.standard_normal((SAMPLES, GENES))
    y += (0.7 * rng.standard_normal((40, GENES)))[codes["mouse"]] + (0.5 * rng.standard_normal((10, GENES)))[
        codes["batch"]
    ]
    y *= np.sqrt(8 / rng.chisquare(8, GENES))
    return y, pd.DataFrame({name: [f"{name}{code}" for code in values] for name, values in codes.items()})


def moderated_table(y, samples):
    return gx.lm(y, "~ a * b", samples, moderated=True, **ON).coefficients()


def mixed_table(y, formula, samples):
    return gx.lmm(y, formula, samples, **ON).coefficients()


@benchmark
def linear():
    y, samples = study()
    gappy = np.where(np.random.default_rng(1).random(y.shape) < 0.01, np.nan, y)
    script = """design <- model.matrix(~ a * b, samples)
        seconds <- timed(function() fit <<- eBayes(lmFit(y, design)), 5)
        list(seconds = seconds, p = fit$p.value[1:500, ])"""
    for label, values, aim in (("", y, 4), (", 1% missing", gappy, 2)):
        ours = partial(moderated_table, values, samples)
        seconds, table = timed(ours)
        work = f"Moderated fit, 20,000 x 200{label}"
        with Row(work, seconds, "limma", aim=aim, megabytes=peak(ours)).compared() as row:
            peer = in_r(script, ["limma"], samples, y=values.T)
            row.peer_seconds = peer["seconds"]
            row.agrees = np.allclose(table["p"][:4000], np.ravel(peer["p"]), rtol=1e-6, atol=0)
        yield row


@benchmark
def mixed():
    y, samples = study()
    for label, random, aim in (
        ("One random intercept (40 levels)", "(1 | mouse)", 1000),
        ("Two crossed (40 and 10 levels)", "(1 | mouse) + (1 | batch)", 50),
    ):
        script = f"""one <- function(g) coef(summary(suppressMessages(lmer(y[, g] ~ a * b + {random}, samples))))
            one(1)
            seconds <- timed(function() tables <<- lapply(1:{LOOPED}, one), 2)
            list(seconds = seconds, table = unname(do.call(rbind, tables)[, 1:2]))"""
        ours = partial(mixed_table, y, f"~ a * b + {random}", samples)
        (seconds, table), name = timed(ours), f"lmerTest, from {LOOPED} genes"
        with Row(f"{label}, 20,000 x 200", seconds, name, aim=aim, megabytes=peak(ours)).compared() as row:
            peer = in_r(script, ["lmerTest"], samples, y=y[:, :LOOPED])
            row.peer_seconds = peer["seconds"] * GENES / LOOPED
            row.agrees = np.allclose(table[["estimate", "se"]][: 8 * LOOPED], peer["table"], rtol=1e-3, atol=1e-4)
        yield row


def _close(ours, theirs, tolerance):
    theirs = np.array(theirs, float)
    return np.allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.nanmean(np.abs(theirs)), equal_nan=True)


def _first_effect(table, column):
    return table[column].to_numpy()[1::8][:500]


def _with_sample_weights(y, samples):
    return gx.sample_weights(y, "~ a * b", samples, **ON)


@benchmark
def limma_steps():
    """Each step with the fit and the tables that it needs, on both sides."""
    y, samples = study()
    y *= np.exp(np.random.default_rng(2).normal(0, 0.3, (SAMPLES, 1)))
    gappy = np.where(np.random.default_rng(1).random(y.shape) < 0.01, np.nan, y)

    def fitted(**options):
        return gx.lm(y, "~ a * b", samples, moderated=True, **options, **ON)

    def quantiles(values):
        with computing(values, ON["device"]) as table:
            return gx.to_host(normalize_samples(table.array(), "quantile"))

    every_table = "lapply(8:1, function(k) {}(fit, coef = k, number = Inf, sort.by = 'none'{}))[[7]]"
    steps = {
        "Confidence limits": (
            lambda: _first_effect(fitted().coefficients(confidence=0.95), "lower"),
            f"fit <- eBayes(lmFit(y, design)); {every_table.format('topTable', ', confint = TRUE')}$CI.L[1:500]",
            1e-6,
        ),
        "Test against a threshold": (
            lambda: _first_effect(fitted().coefficients(min_log2_fold=0.2), "p"),
            f"fit <- treat(lmFit(y, design), lfc = 0.2); {every_table.format('topTreat', '')}$P.Value[1:500]",
            1e-6,
        ),
        "Robust moderation": (
            lambda: _first_effect(fitted(robust=True).coefficients(), "t"),
            "unname(eBayes(lmFit(y, design), robust = TRUE)$t[1:500, 2])",
            1e-6,
        ),
        "Sample weights": (
            partial(_with_sample_weights, y, samples),
            "unname(arrayWeights(y, design, method = 'reml'))",
            1e-2,
        ),
        "Quantile normalisation": (lambda: quantiles(y)[:, :5].T, "normalizeQuantiles(y)[1:5, ]", 1e-6),
        "Quantile normalisation, 1% missing": (
            lambda: quantiles(gappy)[:, :5].T,
            "normalizeQuantiles(gappy)[1:5, ]",
            1e-6,
        ),
        "Batch removal": (
            lambda: gx.remove_batch(y, "batch", samples, protect="~ a * b", **ON)[:, :5].T,
            "removeBatchEffect(y, samples$batch, design = design)[1:5, ]",
            1e-6,
        ),
    }
    calls = ", ".join(f"run(function() {{ {call} }})" for _, call, _ in steps.values())
    script = f"""design <- model.matrix(~ a * b, samples)
        run <- function(f) list(seconds = timed(function() answer <<- f(), 2), answer = answer)
        list({calls})"""
    peers = cache(lambda: in_r(script, ["limma"], samples, y=y.T, gappy=gappy.T))
    for number, (label, (ours, _, tolerance)) in enumerate(steps.items()):
        (seconds, found), aim = timed(ours, budget=2.0), 1 if label.startswith("Robust") else 5
        with Row(f"{label}, 20,000 x 200", seconds, "limma", aim=aim, megabytes=peak(ours)).compared() as row:
            peer = peers()[number]
            row.peer_seconds, row.agrees = peer["seconds"], _close(found, peer["answer"], tolerance)
        yield row


@benchmark
def voom_quality():
    (y, samples), sliced = study(), 100
    rng = np.random.default_rng(3)
    counts = rng.poisson(np.exp(rng.uniform(3, 8, GENES) + y / 4 * np.exp(rng.normal(0, 0.3, (SAMPLES, 1)))))
    script = """design <- model.matrix(~ a * b, samples)
        seconds <- timed(function() found <<- voomWithQualityWeights(y, design, method = "reml"), 1)
        list(seconds = seconds, weights = found$targets$sample.weights)"""

    def ours(values=counts):
        return gx.voom(values, "~ a * b", samples, normalization="total", sample_weights=True, **ON).sample_weights

    work, name = "voom with sample weights, 20,000 x 200", f"limma, from {sliced:,} genes"
    with Row(work, timed(ours, budget=3.0)[0], name, aim=5, megabytes=peak(ours)).compared() as row:
        peer = in_r(script, ["limma"], samples, y=counts[:, :sliced].T)
        row.peer_seconds = peer["seconds"] * GENES / sliced
        row.agrees = _close(ours(counts[:, :sliced]), peer["weights"], 2e-2)
    yield row


@benchmark
def moderated_mixed():
    (y, samples), sliced = study(), 200
    script = """design <- model.matrix(~ a * b, samples)
        seconds <- timed(function() found <<- duplicateCorrelation(y, design, block = samples$mouse), 1)
        fit <- lmFit(y, design, block = samples$mouse, correlation = found$consensus.correlation)
        list(seconds = seconds, t = eBayes(fit)$t[, 2])"""

    def ours():
        return gx.lmm(y, "~ a * b + (1 | mouse)", samples, moderated=True, **ON).coefficients()

    seconds, table = timed(ours)
    work, name = "Moderated mixed model (40 levels), 20,000 x 200", f"duplicateCorrelation, from {sliced} genes"
    with Row(work, seconds, name, aim=50, megabytes=peak(ours)).compared() as row:
        peer = in_r(script, ["limma"], samples, y=y[:, :sliced].T)
        row.peer_seconds = peer["seconds"] * GENES / sliced
        row.agrees = np.corrcoef(_first_effect(table, "t")[:sliced], peer["t"])[0, 1] > 0.99
    yield row
