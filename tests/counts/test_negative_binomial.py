"""The fitter and the dispersions' likelihood against dense algebra and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

import gpuexpr as gx
from gpuexpr.counts.dispersions import DispersionGrid, adjusted_likelihood, best_log_dispersions
from gpuexpr.counts.information import absorb, groupings
from gpuexpr.counts.negative_binomial import Reads, fit_coefficients, means_of
from gpuexpr.counts.shrinkage import shrunken
from gpuexpr.counts.size_factors import _untrimmed
from gpuexpr.linear.design import build_design
from tests.counts.simulated import study

#: Each formula, its samples, and the levels and columns that it is fitted with.
DESIGNS = {
    "~ group * batch": (12, 6, 0),
    "~ batch + group + dose": (12, 3, 2),
    "~ 0 + dose": (12, 1, 1),
    "~ donor + arm + dose": (80, 40, 2),
    "~ donor": (80, 40, 0),
}


def designs(formula):
    counts, sheet, _ = study(20, DESIGNS[formula][0])
    design = build_design(formula, sheet, [])
    return counts, design, absorb(design.basis, groupings(design))


def log_likelihood(counts, means, size):
    return stats.nbinom.logpmf(counts, size, size / (size + means)).sum(axis=0)


def scipys_fit(counts, matrix, offsets, size):
    """The coefficients of one gene, and their log-likelihood."""

    def loss(beta):
        means = np.exp(matrix @ beta + offsets)
        return -log_likelihood(counts, means, size), -matrix.T @ ((counts - means) / (1 + means / size))

    start = np.linalg.lstsq(matrix, np.log(counts + 0.5) - offsets)[0]
    found = optimize.minimize(loss, start, jac=True, method="BFGS", tol=1e-9)
    return found.x, -found.fun


@pytest.mark.parametrize("formula", DESIGNS)
def test_the_absorbed_information_is_the_dense_one(formula):
    counts, design, absorbed = designs(formula)
    assert (absorbed.n_levels, absorbed.n_columns) == DESIGNS[formula][1:]
    weights, q = counts + 1, design.basis
    information = absorbed.information(weights)
    dense = np.einsum("ni,ng,nj->gij", q, weights, q)
    hat = np.einsum("ni,gij,mj->gnm", q, np.linalg.inv(dense), q)
    solved = absorbed.predict(information.solve(absorbed.project(np.log(weights))))
    assert_allclose(solved, np.einsum("gnm,mg->ng", hat, np.log(weights)), atol=1e-10)
    assert_allclose(information.predictor_variances(absorbed), np.einsum("gnn->ng", hat))
    assert np.ptp(information.log_determinant() - np.linalg.slogdet(dense)[1]) < 1e-9


@pytest.mark.parametrize("formula", DESIGNS)
@pytest.mark.parametrize("size", [0.1, 5.0, 1e4])
def test_the_fit_zeroes_the_score_from_a_far_start(formula, size):
    counts, design, absorbed = designs(formula)
    reads = Reads(counts + 1, np.linspace(1, 3, len(counts))[:, None])
    start = np.random.default_rng(0).normal(0, 4, (absorbed.n_levels + absorbed.n_columns, 20))
    start[: absorbed.n_levels] *= absorbed.has_levels
    coefficients, converged = fit_coefficients(reads, absorbed, size, start, tolerance=1e-12)
    means = means_of(reads, absorbed, coefficients)
    assert converged.all()
    assert_allclose(design.basis.T @ ((reads.counts - means) / (1 + means / size)), 0, atol=1e-4)


@pytest.mark.parametrize("formula", ["~ group", "~ batch + dose + group"])
@pytest.mark.parametrize("threshold", [0, 0.5])
def test_likelihood_ratios_are_scipys(formula, threshold):
    counts, sheet, _ = study(40)
    offsets = np.random.default_rng(0).normal(0, 0.3, counts.shape)
    fit = gx.glm(counts, formula, sheet, test="lrt", offsets=offsets)
    table, matrix = fit.contrast("group", "c", "a", min_log2_fold=threshold), fit._design.matrix
    for gene in range(6):
        y, own, size = counts[:, gene], offsets[:, gene], 1 / fit.dispersions[gene]
        beta, full = scipys_fit(y, matrix, own, size)
        bounds = np.sign(beta[-1]) * threshold * np.log(2) * np.array([1, -1])
        near, far = (
            np.sqrt(2 * (full - scipys_fit(y, matrix[:, :-1], own + b * matrix[:, -1], size)[1])) for b in bounds
        )
        near *= np.sign(abs(beta[-1]) - abs(bounds[0]))
        assert table["p"][gene] == pytest.approx(stats.norm.sf(near) + stats.norm.sf(far), rel=1e-4)


def test_walds_estimates_and_errors_are_scipys():
    counts, sheet, _ = study(40, level=6)
    fit = gx.glm(counts, "~ dose + group", sheet, test="wald")
    table, matrix = fit.coefficients(), fit._design.matrix
    for gene in range(5):
        size = 1 / fit.dispersions[gene]
        beta = scipys_fit(counts[:, gene], matrix, fit.offsets, size)[0]
        means = np.exp(matrix @ beta + fit.offsets)
        errors = np.sqrt(np.diag(np.linalg.inv(matrix.T * (means / (1 + means / size)) @ matrix)))
        assert_allclose(table[table["gene"] == gene][["estimate", "se"]].T * np.log(2), [beta, errors], atol=1e-5)


def test_the_adjusted_likelihood_is_cox_and_reids():
    counts, design, absorbed = designs("~ batch + group + dose")
    means, q, gaps = np.broadcast_to(counts.mean(axis=0), counts.shape), design.basis, []
    for size in (0.01, 0.5, 1.9, 2.0, 30.0, 1e4):
        information = np.einsum("ni,ng,nj->gij", q, means / (1 + means / size) + 1e-5, q)
        expected = log_likelihood(counts, means, size) - np.linalg.slogdet(information)[1] / 2
        gaps.append(adjusted_likelihood(counts, means, absorbed, size) - expected)
    assert np.ptp(gaps, axis=0).max() < 5e-4


@np.errstate(all="ignore")
def test_the_peak_is_that_of_scipys_spline():
    grid = DispersionGrid(1e-3, 12)
    gaps = grid.logs - np.linspace(-9, 3, 50)[:, None]
    curves, fine = -gaps - np.exp(-gaps), np.linspace(grid.logs[0], grid.logs[-1], 20_001)
    expected = fine[CubicSpline(grid.logs, curves, axis=1)(fine).argmax(axis=1)]
    assert_allclose(best_log_dispersions(curves, grid), expected, atol=1e-3)


def test_trimming_treats_ties_as_mean_ranks_do():
    rng = np.random.default_rng(0)
    values, usable = (
        rng.integers(0, 5, (200, 17)).astype(float),
        rng.random((200, 17)) < np.linspace(0, 1, 200)[:, None],
    )
    ranks = stats.rankdata(np.where(usable, values, np.inf), axis=1)
    n = usable.sum(axis=1, keepdims=True)
    expected = usable & (ranks >= np.floor(0.3 * n) + 1) & (ranks <= n - np.floor(0.3 * n))
    assert np.array_equal(_untrimmed(values, usable, 0.3), expected)


@pytest.mark.parametrize("share", [0.001, 0.2])
def test_shrinkage_is_nearly_that_of_the_true_prior(share):
    rng = np.random.default_rng(0)
    effects, errors = rng.normal(0, 2, 20_000) * (rng.random(20_000) < share), rng.lognormal(-1, 0.7, 20_000)
    estimates = rng.normal(effects, errors)
    evidence = stats.norm.logpdf(estimates, 0, np.hypot(2, errors)) - stats.norm.logpdf(estimates, 0, errors)
    best = special.expit(special.logit(share) + evidence) * estimates * 4 / (4 + errors**2)
    assert np.mean((shrunken(estimates, errors) - effects) ** 2) < 1.15 * np.mean((best - effects) ** 2)
