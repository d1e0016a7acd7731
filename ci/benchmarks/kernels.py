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

# Each function below sets up some work, and returns a step that does it, given whether to use the kernel.


def softmax_sums(rng, d, width):
    points = np.asfortranarray(clustered(20_000, d))
    features = Rows(softmax.expand(points, width))
    coefficients = rng.normal(size=(11, 4, width)) / d
    defined = partial(features.sum, softmax.expanded_sums, coefficients, False, beside=(None,), cost=66)
    return lambda fused: (softmax.fused_sums(points, None, coefficients) if fused else defined())[0]


def _forms(rng, starts, d):
    whitening = np.tile(np.eye(d), (starts, 4, 1, 1))
    return whitened.Densities(np.zeros((starts, 4)), rng.normal(size=(starts, 4, d)), whitening)


def whitened_sums(rng, d):
    """Posteriors, and the sums under them."""
    rows, model = Rows(clustered(4000, d, 4, 2.0)), Components(_forms(rng, 11, d))

    def step(fused):
        how = Pass(fused, negligible=NEGLIGIBLE)
        return rows.sum(sufficient_sums, model, how, beside=(None, None), **block_sizing(model, how))[4]

    return step


def hmm(rng, d):
    x = clustered(200_000, d)
    chains = Chains(np.arange(len(x)), np.arange(len(x)) == 0, None)
    model = recursions.Markov(np.full(4, 0.25), np.full((4, 4), 0.25), _forms(rng, 1, d))
    scans = {}
    for fused in (False, True):
        with gx.configure(kernels=fused):
            scans[fused] = Scan.of(x, None, chains)
    return lambda fused: scans[fused].totals(model).moves


def factorised(rng, function, d):
    roots = rng.normal(size=(154, 4, d, 2 * d))
    matrices = roots @ roots.mT

    def step(fused):
        with small.fusing(fused):
            return function(matrices)[0]

    return step


def cityblock_tile():
    a, b = clustered(192, 200), clustered(1000, 200)
    return lambda _: cityblock.fused_gaps(a, b, False)


def euclidean_tile():
    a, b = clustered(192, 2), clustered(1000, 2, seed=1)
    form = products.ProductForm(-2.0, (a * a).sum(1), (b * b).sum(1), np.zeros(len(a)), True)
    room = np.empty((len(a), len(b)))
    return lambda fused: products.product_tile(a, b, form, room if fused else None)[0]


def assigned(rng, p):
    return partial(assignment.class_sums, clustered(2048, p), None, rng.normal(size=(11, 20, p)))


def selected(p):
    rows, others = (clustered(n, p, seed=n).astype(np.float32) for n in (512, 4608))
    limits = np.quantile(rows @ others.T, 0.005, axis=1).astype(np.float32)
    return lambda fused: len(selection.products_within(rows, others, limits, fused)[0])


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
    yield "Merging 4,000 rows, single linkage", lambda _: merging.linkage(table, 4000, "single")
    yield "Merging 4,000 rows, average linkage", lambda _: merging.linkage(table.copy(), 4000, "average")


@benchmark
def kernels():
    for work, step in steps():
        outcomes = []
        for fused in (True, False):
            with gx.configure(threads=1, kernels=fused), single_threaded_blas():
                outcomes.append(timed(partial(step, fused), budget=1.0, most=30))
        (seconds, found), (defined_seconds, expected) = outcomes
        yield Row(work, seconds, "its definition", defined_seconds, 1.5, np.allclose(found, expected))
