"""Linear and mixed models on 20,000 genes x 200 samples with 8 coefficients, tables of tests included."""

from functools import partial

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, in_r, peak, timed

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
        (seconds, table), peer = timed(ours), in_r(script, ["limma"], samples, y=values.T)
        agrees = np.allclose(table["p"][:4000], np.ravel(peer["p"]), rtol=1e-6, atol=0)
        yield Row(f"Moderated fit, 20,000 x 200{label}", seconds, "limma", peer["seconds"], aim, agrees, peak(ours))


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
        (seconds, table), peer = timed(ours), in_r(script, ["lmerTest"], samples, y=y[:, :LOOPED])
        agrees = np.allclose(table[["estimate", "se"]][: 8 * LOOPED], peer["table"], rtol=1e-3, atol=1e-4)
        looped = peer["seconds"] * GENES / LOOPED
        yield Row(f"{label}, 20,000 x 200", seconds, f"lmerTest, from {LOOPED} genes", looped, aim, agrees, peak(ours))
