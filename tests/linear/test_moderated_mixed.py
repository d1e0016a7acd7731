"""Moderated mixed models: against a naive twin, and by what they find where the truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuexpr as gx
from gpuexpr.linear import mixed_moderation
from gpuexpr.linear.design import build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.random import build_random
from gpuexpr.linear.strata import make_grid

PAIRED = pd.DataFrame({"donor": np.repeat(range(3), 2), "x": [0, 1] * 3})
BETWEEN = pd.DataFrame({"donor": np.repeat(range(4), 3), "x": np.repeat([0, 1], 6)})
UNBALANCED = pd.DataFrame(
    {"donor": [0, 0, 0, 0, 1, 1, 2, 3, 3, 3, 4, 5, 5], "x": [0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1, 0, 0]}
).assign(day=np.arange(13) % 3)
NESTED = pd.DataFrame({"donor": np.arange(24) // 4, "day": np.arange(24) // 2, "x": np.arange(24) // 12})
SLOPES = pd.DataFrame({"donor": np.arange(20) // 4, "x": np.tile([-1.5, -0.5, 0.5, 1.5], 5)})
ONE = "~ x + (1 | donor)"


def simulate(sheet, genes, seed=0, share=None, effect=0.0, weights=1.0):
    """The first tenth of the genes respond. Without a `share`, each gene has its own for every random effect."""
    rng = np.random.default_rng(seed)
    shares = rng.beta(0.7, 0.7, genes) if share is None else share
    y = rng.normal(size=(len(sheet), genes)) * np.sqrt((1 - shares) / weights)
    y += rng.normal(size=(len(sheet), genes))[sheet["donor"]] * np.sqrt(shares)
    if "day" in sheet:
        y += rng.normal(size=(len(sheet), genes))[sheet["day"]] * rng.random(genes)
    if sheet is SLOPES:
        y += rng.normal(size=(5, genes))[sheet["donor"]] * rng.random(genes) * sheet[["x"]].to_numpy()
    y *= np.sqrt(0.2 / rng.chisquare(4, genes))
    y[:, : genes // 10] += effect * sheet[["x"]].to_numpy()
    return y


def slope(y, formula, sheet, **options):
    fit = gx.lmm(y, formula, sheet, moderated=True, **options)
    assert fit.prior_df is not None, fit.notes
    return fit.contrast({"x": 1})


def is_uniform(p):
    """Within four standard errors, and a tenth, of the nominal rates; the far tail need only not be heavier."""
    p = p.dropna()
    excess = {
        level: (np.mean(p < level) - level) / (4 * np.sqrt(level / len(p)) + level / 10) for level in (0.05, 0.003)
    }
    return abs(excess[0.05]) < 1 and excess[0.003] < 1


@pytest.mark.parametrize(
    ("sheet", "formula"),
    [
        (PAIRED, ONE),
        (BETWEEN, ONE),
        (UNBALANCED, "~ x + (1 | donor) + (1 | day)"),
        (NESTED, "~ x + (1 | donor/day)"),
        (SLOPES, "~ x + (x || donor)"),
    ],
    ids=["within", "between", "crossed", "nested", "slopes"],
)
def test_null_p_values_are_uniform_though_shares_differ(sheet, formula):
    assert is_uniform(slope(simulate(sheet, 8000 if formula == ONE else 1500), formula, sheet)["p"])


def test_null_p_values_are_uniform_with_weights_and_holes():
    rng = np.random.default_rng(1)
    weights = rng.gamma(4, 1 / 4, (12, 4000))
    y = np.where(rng.random(weights.shape) < 0.05, np.nan, simulate(BETWEEN, 4000, weights=weights))
    levels = np.exp(rng.normal(0, 1, 4000))
    assert is_uniform(slope(y / np.sqrt(levels), ONE, BETWEEN, weights=weights * levels)["p"])


@pytest.mark.parametrize("design", ["within", "between"])
def test_null_f_tests_are_uniform(design):
    sheet = pd.DataFrame({"donor": np.arange(12) // 4, "x": np.arange(12) % 4})
    sheet = sheet if design == "within" else pd.DataFrame({"donor": np.arange(16) // 2, "x": np.arange(16) // 4})
    assert is_uniform(gx.lmm(simulate(sheet, 6000), "~ C(x) + (1 | donor)", sheet, moderated=True).anova()["p"])


def test_three_donors_find_what_a_known_correlation_does():
    y = simulate(PAIRED, 6000, share=0.6, effect=0.8)
    same_donor = PAIRED[["donor"]].to_numpy() == PAIRED["donor"].to_numpy()
    whiten = np.linalg.inv(np.linalg.cholesky(0.6 * same_donor + 0.4 * np.eye(6)))
    whitened = {"one": whiten.sum(axis=1), "x": whiten @ PAIRED["x"]}
    known = gx.lm(whiten @ y, "~ 0 + one + x", whitened, moderated=True).contrast({"x": 1})["p_adjusted"] < 0.05
    found = slope(y, ONE, PAIRED)["p_adjusted"] < 0.05
    alone = gx.lmm(y, ONE, PAIRED).contrast({"x": 1})["p_adjusted"] < 0.05
    assert found[:600].sum() >= 0.95 * known[:600].sum() > 1.5 * alone[:600].sum()
    assert found[600:].sum() < 0.07 * found.sum()


@pytest.mark.parametrize(
    ("sheet", "formula", "slack"),
    [
        (PAIRED, ONE, 0.1),
        (BETWEEN, ONE, 0.1),
        (NESTED, "~ x + (1 | donor/day)", 0.1),
        # Here the estimate itself moves with the ratios, which the t law knows only on average.
        (UNBALANCED, "~ x + (1 | day) + (1 | donor)", 0.4),
    ],
)
def test_against_dense_matrices_at_every_point(sheet, formula, slack, monkeypatch):
    """The exact p-value is a mixture over the grid of generalised least squares' own. They are compared as z."""
    priors, fit_prior = [], mixed_moderation.fit_mixed_prior
    monkeypatch.setattr(mixed_moderation, "fit_mixed_prior", lambda *args: priors.append(fit_prior(*args)) or priors[0])
    y, n = simulate(sheet, 200, effect=0.7), len(sheet)
    found, prior = slope(y, formula, sheet), priors[0]
    design = build_design("~ x", sheet, [])
    random = build_random(split_formula(formula)[1], sheet, design)
    grid, x, df = make_grid(random, design), design.matrix, prior.df + n - 2
    kernels = [random.z[:, part.columns[0]] @ random.z[:, part.columns[0]].T for part in random.components]
    inverses = np.linalg.inv(np.eye(n) + np.tensordot(np.expm1(grid.log_squares) @ grid.to_ratios.T, kernels, 1))
    covariances = np.linalg.inv(x.T @ inverses @ x)
    estimates = covariances @ x.T @ inverses @ y
    residuals = y - x @ estimates
    scale = gx.lm(y, "~ x", sheet, moderated=True).prior_variance
    squares = np.sum(residuals * (inverses @ residuals), axis=1) + prior.df * prior.variance[:, None] * scale
    volumes = np.linalg.slogdet(inverses)[1] + np.linalg.slogdet(covariances)[1]
    logs = (prior.log_shares + (volumes + prior.df * np.log(prior.variance)) / 2)[:, None] - df / 2 * np.log(squares)
    shares = np.exp(logs - logs.max(axis=0))
    t = estimates[:, 1] / np.sqrt(squares / df * covariances[:, 1, 1, None])
    below = np.sum(shares * stats.t.cdf(t, df), axis=0) / shares.sum(axis=0)
    gaps = np.abs(stats.norm.ppf(found["p"] / 2) - stats.norm.ppf(np.minimum(below, 1 - below)))
    assert np.quantile(gaps, 0.95) < slack


@pytest.mark.parametrize("formula", [ONE, "~ x + (1 | donor) + (1 | day)"])
def test_every_backend_gives_one_answer(formula, backend):
    y = simulate(UNBALANCED, 110, effect=1).astype(np.float32).astype(float)
    y[0, ::7] = np.nan
    columns = ["estimate", "se", "df"]
    backend.close(slope(backend(y), formula, UNBALANCED)[columns], slope(y, formula, UNBALANCED)[columns], 1e-6)


def test_invariance_to_order_scale_and_unit_weights():
    y = simulate(UNBALANCED, 300, effect=1)
    t = slope(y, ONE, UNBALANCED)["t"].to_numpy()
    assert_allclose(slope(1000 * y[::-1, ::-1] + 7, ONE, UNBALANCED[::-1].reset_index())["t"][::-1], t, rtol=1e-5)
    assert_allclose(slope(y, ONE, UNBALANCED, weights=np.full(y.shape, 30.0))["t"], t, rtol=1e-5)


def test_the_tables_agree_and_the_variances_stay_each_genes_own():
    y = simulate(UNBALANCED, 200, effect=1)
    y[:, 0], y[:, 1], y[UNBALANCED["x"] == 1, 2] = 5, np.nan, np.nan
    fit, plain = (gx.lmm(y, ONE, UNBALANCED, moderated=moderated) for moderated in (True, False))
    table, anova = fit.contrast({"x": 1}, confidence=0.95), fit.anova()
    assert plain.prior_df is None and fit.variances().equals(plain.variances())
    assert table["status"][:3].tolist() == ["constant", "no data", "not estimable"] and table["p"].count() == 197
    assert_allclose(anova[["p", "df_denominator"]][3:], table[["p", "df"]][3:], rtol=1e-6)
    assert ((table["lower"] * table["upper"] > 0) == (table["p"] < 0.05))[3:].all()
    assert (fit.contrast({"x": 1}, min_log2_fold=0.5)["p"] > table["p"])[3:].all()


def test_a_gene_beyond_the_grid_is_not_tested_by_its_residual():
    y = simulate(BETWEEN, 300, share=0.5)
    y[:, 0] = np.array([0, 300, 200, 500])[BETWEEN["donor"]] + y[:, 0] / y[:, 0].std() / 15
    fit = gx.lmm(y, ONE, BETWEEN, moderated=True)
    assert fit._moderated.cut_short[0] and fit.contrast({"x": 1})["p"][0] > 0.3 < fit.anova()["p"][0]


@pytest.mark.parametrize(
    ("formula", "genes", "said"), [("~ x + (x | donor)", 120, "correlated"), (ONE, 30, "fewer than 100 genes")]
)
def test_what_cannot_be_moderated_says_so(formula, genes, said):
    y = simulate(SLOPES, genes)
    fit = gx.lmm(y, formula, SLOPES, moderated=True)
    assert fit.prior_df is None and said in fit.notes[-1]
    assert fit.coefficients().equals(gx.lmm(y, formula, SLOPES).coefficients())


@pytest.mark.parametrize("options", [{"trend": True}, {"moderated": True, "method": "ml"}])
def test_options_that_clash(options):
    with pytest.raises(gx.InputError, match="moderated"):
        gx.lmm(simulate(PAIRED, 5), ONE, PAIRED, **options)
