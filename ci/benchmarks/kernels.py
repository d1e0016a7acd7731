"""Each CPU kernel against its own definition, on one block and one thread. One that gains under 1.5x should go."""

from functools import partial

import numpy as np

import gpuexpr as gx
from ci.benchmarks.harness import Row, benchmark, clustered, timed
from gpuexpr.backend.kernels import (
    assignment,
    cityblock,
    merging,
    products,
    recursions,
    selection,
    small,
    softmax,
    whitened,
)
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.threads import single_threaded_blas
from gpuexpr.mixture.chains import Chains
from gpuexpr.mixture.distributions import Components, Pass, block_sizing, sufficient_sums
from gpuexpr.mixture.expectation import MOST_EXPANDED, NEGLIGIBLE
from gpuexpr.mixture.scan import Scan

# Each function below sets up some work, and returns a step that does it. The settings choose the route.


def softmax_sums(rng, d, width):
    rows, coefficients = Rows(clustered(20_000, d)), rng.normal(size=(11, 4, width)) / d
    kept = {}
    return lambda: softmax.sum_over(rows, kept, None, coefficients, False)[0]


def _forms(rng, starts, d):
    whitening = np.tile(np.eye(d), (starts, 4, 1, 1))
    return whitened.Densities(np.zeros((starts, 4)), rng.normal(size=(starts, 4, d)), whitening)


def whitened_sums(rng, d):
    """Posteriors, and the sums under them."""
    rows, model = Rows(clustered(4000, d, 4, 2.0)), Components(_forms(rng, 11, d))
    how = Pass(negligible=NEGLIGIBLE)
    return lambda: rows.sum(sufficient_sums, model, how, beside=(None, None), **block_sizing(model))[4]


def hmm(rng, d):
    x = clustered(200_000, d)
    chains = Chains(np.arange(len(x)), np.arange(len(x)) == 0, None)
    model = recursions.Markov(np.full(4, 0.25), np.full((4, 4), 0.25), _forms(rng, 1, d))
    scan = Scan.of(x, None, chains)
    return lambda: scan.totals(model).moves


def factorised(rng, function, d):
    roots = rng.normal(size=(154, 4, d, 2 * d))
    matrices = roots @ roots.mT
    return lambda: function(matrices)[0]


def cityblock_tile():
    a, b = clustered(192, 200), clustered(1000, 200)
    return lambda: cityblock.absolute_gaps(a, b, False)


def euclidean_tile():
    a, b = clustered(192, 2), clustered(1000, 2, seed=1)
    form = products.ProductForm(-2.0, (a * a).sum(1), (b * b).sum(1), np.zeros(len(a)), True)
    buffer = np.empty((len(a), len(b)))
    return lambda: products.product_tile(a, b, form, buffer)[0]


def assigned(rng, p):
    return partial(assignment.class_sums, clustered(2048, p), None, rng.normal(size=(11, 20, p)))


def selected(p):
    rows, others = (clustered(n, p, seed=n).astype(np.float32) for n in (512, 4608))
    limits = np.quantile(rows @ others.T, 0.005, axis=1).astype(np.float32)
    return lambda: len(selection.products_within(rows, others, limits)[0])


def steps():
    """The title and the step of each row of the table."""
    rng = np.random.default_rng(0)
    for d in (2, MOST_EXPANDED):
        yield f"EM pass, {d} dimensions", softmax_sums(rng, d, softmax.feature_count(d))
    yield "EM pass, diagonal, 64 dimensions", softmax_sums(rng, 64, softmax.MOST_FEATURES)
    for d in (2, 37, whitened.MOST_DIMENSIONS):
        yield f"Whitened pass, {d} dimensions", whitened_sums(rng, d)
    for d in (2, recursions.MOST_DIMENSIONS):
        yield f"HMM recursions, {d} dimensions", hmm(rng, d)
    for d in (2, small.LARGEST):
        yield f"Whitening 616 matrices of side {d}", factorised(rng, small.whitener, d)
        yield "Eigenvectors of the same", factorised(rng, small.eigh, d)
    yield (
        f"Whitening 616 matrices of side {small.LARGEST_WHITENED}",
        factorised(rng, small.whitener, small.LARGEST_WHITENED),
    )
    yield "Cityblock tile", cityblock_tile()
    yield "Finishing a Euclidean tile", euclidean_tile()
    for p in (3, 51, assignment.MOST_VARIABLES):
        yield f"k-means assignment, {p} variables", assigned(rng, p)
    for p in (3, 51, selection.MOST_VARIABLES):
        yield f"Candidate neighbours, {p} variables", selected(p)
    table = gx.pdist(clustered(4000, 20))
    # Single linkage only reads the table. The others overwrite it.
    yield "Merging 4,000 rows, single linkage", lambda: merging.linkage(table, 4000, "single")
    yield "Merging 4,000 rows, average linkage", lambda: merging.linkage(table.copy(), 4000, "average")


@benchmark
def kernels():
    for work, step in steps():
        outcomes = []
        for switch in (True, False):
            with gx.configure(threads=1, kernels=switch), single_threaded_blas():
                outcomes.append(timed(step, budget=1.0, most=30))
        (seconds, found), (defined_seconds, expected) = outcomes
        yield Row(work, seconds, "its definition", defined_seconds, 1.5, np.allclose(found, expected))
