"""Unbalanced designs with missing values, against the numbers stored from R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.support import host, r_results

Y, SAMPLES, COUNTS, R = r_results()
FORMULA = "~ a * b + age"
TEST = ["estimate", "se", "t", "p"]


def check(table, columns, reference, rtol=1e-6, atol=0):
    assert_allclose(table[columns].to_numpy(float), np.vstack(reference).astype(float), rtol=rtol, atol=atol)


def part(name, genes):
    return [R["lm"][gene][name] for gene in range(genes)]


@pytest.fixture(params=[2, 5], ids=["complete", "missing"])
def genes(request):
    return request.param


@pytest.fixture
def fit(double, genes):
    return gx.lm(double(Y[:, :genes]), FORMULA, SAMPLES, weights=SAMPLES.w)


def test_coefficients_and_intervals(fit, genes):
    table = fit.coefficients(confidence=0.95)
    check(table, TEST, part("coefficients", genes))
    check(table, ["lower", "upper"], part("confint", genes))


def test_sum_coding(double, genes):
    fit = gx.lm(double(Y[:, :genes]), FORMULA, SAMPLES, weights=SAMPLES.w, coding="sum")
    check(fit.coefficients(), TEST, part("sum_coded", genes))
    assert fit.terms[:3] == ["Intercept", "a[S.ko]", "b[S.x]"]


@pytest.mark.parametrize(
    ("formula", "coding"),
    [(FORMULA, "treatment"), (FORMULA, "sas"), (FORMULA, "sum"), ("~ C(a) * C(b, contr.helmert) + age", "treatment")],
)
def test_sums_of_squares_whatever_the_coding(double, genes, formula, coding):
    fit = gx.lm(double(Y[:, :genes]), formula, SAMPLES, weights=SAMPLES.w, coding=coding)
    check(fit.anova(1), ["df", "sum_sq", "f", "p"], part("type1", genes))
    check(fit.anova(2), ["sum_sq", "df", "f", "p"], part("type2", genes))
    check(fit.anova(3), ["sum_sq", "df", "f", "p"], part("type3", genes))


def test_nested_models(double, fit, genes):
    smaller = gx.lm(double(Y[:, :genes]), "~ a + age", SAMPLES, weights=SAMPLES.w)
    check(fit.compare(smaller), ["df", "sum_sq", "f", "p"], part("nested", genes))
    assert_allclose(fit.criteria().cp, 7)


def test_predictions(fit, genes):
    new = pd.DataFrame({"a": ["wt", "ko"], "b": ["z", "x"], "age": [9, 14]})
    check(fit.predict(new, interval="prediction"), ["estimate", "lower", "upper"], part("prediction", genes))


def test_contrasts_of_marginal_means(fit, genes):
    columns = ["estimate", "se", "df", "t", "p"]
    pairs = fit.contrast("b", within="a")
    check(pairs, columns, part("pairs", genes))
    check(fit.contrast("a"), columns, part("marginal", genes))
    assert pairs.term[0] == "y - x | a=ko"


def test_diagnostics(fit, genes):
    found = fit.diagnostics()
    arrays = np.stack(
        [host(a) for a in (found.residuals, found.standardized, found.studentized, found.leverage, found.cook)]
    )
    for gene, reference in enumerate(part("influence", genes)):
        assert_allclose(arrays[:, ~np.isnan(Y[:, gene]), gene].T, reference, rtol=1e-6)
    assert_allclose(host(found.durbin_watson), part("durbin_watson", genes), rtol=1e-6)
    assert_allclose(found.normality().p_shapiro, part("shapiro", genes), rtol=1e-6)
    check(fit.criteria(), ["r2", "adjusted_r2", "f", "aic", "bic"], part("criteria", genes))
    assert_allclose(host(fit.diagnostics([1, 0]).cook), host(found.cook)[:, [1, 0]])


def test_tolerance_and_box_cox(double):
    assert_allclose(gx.lm(double(Y[:, 0]), "~ a + age + time", SAMPLES).tolerance().vif, R["vif"], rtol=1e-6)
    profile = gx.box_cox(double(np.exp(Y[:, 0] / 4)), "~ a + b", SAMPLES, powers=np.arange(-2, 3) / 2)
    assert_allclose(np.diff(host(profile.log_likelihood)[0]), np.diff(R["box_cox"]), rtol=1e-6)
    assert profile.table.power[0] == profile.powers[np.argmax(R["box_cox"])]


def check_moderated(fit, reference):
    assert_allclose(fit.prior_df, reference["prior_df"], rtol=1e-6)
    assert_allclose(fit.prior_variance, reference["prior_variance"], rtol=1e-6)
    for column in ("estimate", "t", "p"):
        assert_allclose(fit.coefficients()[column], np.ravel(reference[column]), rtol=1e-6)


@pytest.mark.parametrize("trend", [False, True])
def test_limma(double, trend):
    check_moderated(
        gx.lm(double(Y), "~ a + b", SAMPLES, moderated=True, trend=trend), R["limma_trend" if trend else "limma"]
    )


def test_moderated_f(double):
    table = gx.lm(double(Y[:, :2]), "~ a + b", SAMPLES, moderated=True).anova()
    assert_allclose(table.f[table.term == "b"], R["limma_f"], rtol=1e-6)


def test_tmm_and_voom(double):
    sheet = {"group": ["c", "t"] * 4}
    prepared = gx.voom(double(COUNTS), "~ group", sheet)
    assert_allclose(host(prepared.library_sizes), R["tmm"], rtol=1e-6)
    check_moderated(gx.lm(prepared.values, "~ group", sheet, weights=prepared.weights, moderated=True), R["voom"])


MIXED = {
    "intercept": ("~ a * b + age + (1 | mouse)", {}),
    "intercept_ml": ("~ a + b + (1 | mouse)", {"method": "ml"}),
    "weighted": ("~ a + b + (1 | mouse)", {"weights": SAMPLES.w}),
    "crossed": ("~ a * b + (1 | mouse) + (1 | batch)", {}),
    "nested": ("~ a + time + (1 | litter/subject)", {}),
    "slope": ("~ a + time + (time | subject)", {}),
    "slope_ml": ("~ a + time + (time | subject)", {"method": "ml"}),
    "uncorrelated": ("~ a + time + (time || subject)", {}),
}


@pytest.mark.parametrize("name", MIXED)
def test_lmer_test(double, genes, name):
    formula, options = MIXED[name]
    fit, reference = gx.lmm(double(Y[:, :genes]), formula, SAMPLES, **options), R[name][:genes]
    assert_allclose(fit.criteria().log_likelihood, [r["log_likelihood"] for r in reference], rtol=1e-7)
    assert list(fit.status) == ["boundary" if r["singular"] else "ok" for r in reference]
    check(fit.coefficients(), ["estimate", "se", "df", "t", "p"], [r["coefficients"] for r in reference], 1e-3)
    variances = fit.variances().variance.to_numpy().reshape(genes, -1)
    expected = np.array([r["variances"]["vcov"] for r in reference])
    if "weights" in options:
        # lme4's residual variance is that at a weight of 1.
        present = ~np.isnan(Y[:, :genes])
        expected[:, -1] *= (1 / np.asarray(options["weights"])) @ present / present.sum(axis=0)
    assert_allclose(np.sort(variances), np.sort(expected), rtol=1e-3, atol=1e-8)
    assert_allclose(fit.correlations().correlation, np.ravel([r["correlations"] for r in reference]), rtol=1e-3)
    for kind in (1, 2, 3):
        tables = [np.array(r["anova"][kind - 1])[:, [0, 2, 4, 5]] for r in reference]
        check(fit.anova(kind), ["sum_sq", "df", "f", "p"], tables, 1e-3)
    if name != "nested":
        effects = fit.random_effects()
        effects = effects[effects.term != "batch"].effect
        assert_allclose(effects, np.ravel([r["effects"] for r in reference]), rtol=1e-3, atol=1e-6)
