"""Absorbing a blocking factor, and the structure of one random factor, change the speed and nothing else."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.linear import blocking, mixed, reml, responses
from gpuexpr.linear.profile import Grouped
from tests.support import host


def study(donors=12, genes=30, seed=0):
    """Three samples of each donor, less a few. Among the first genes, some lack a donor, an arm or nearly all."""
    rng = np.random.default_rng(seed)
    donor, arm = np.divmod(np.delete(np.arange(3 * donors), [1, 5, 6, 7]), 3)
    sheet = pd.DataFrame({"donor": [f"d{k:02}" for k in donor], "arm": np.array(list("abc"))[arm]})
    sheet = sheet.assign(sex=np.where(donor % 2, "f", "m"), dose=rng.normal(size=len(sheet)))
    y = rng.normal(8, 1, (donors, genes))[donor] + rng.normal(0, rng.uniform(0.3, 1.5, genes), (len(sheet), genes))
    weights = rng.lognormal(0, 0.7, y.shape)
    y[donor == 3, 0] = y[donor == 0, 1] = y[arm == 1, 2] = y[3:, 3] = y[:, 4] = np.nan
    y[:, 5], weights[donor == 4, 6] = 7, 0
    return y, weights, sheet


def assert_same(found, expected, tolerance=1e-8):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance)


def tables_of_lm(y, weights, sheet, formula):
    fit, smaller = (gx.lm(y, model, sheet, weights=weights, moderated=True) for model in (formula, "~ dose"))
    influence = fit.diagnostics()
    return fit._design.absorbed.levels, [
        fit.coefficients(),
        fit.contrast("arm"),
        *(fit.anova(kind) for kind in (1, 2, 3)),
        fit.compare(smaller),
        fit.criteria()[6:],
        fit.predict(sheet[:3]),
        *(pd.DataFrame(host(values)[:, 6:]) for values in (influence.leverage, influence.cook)),
    ]


@pytest.mark.parametrize(
    "formula",
    ["~ donor + arm + dose", "~ arm * dose + donor", "~ 0 + dose + donor + arm", "~ sex / donor + arm + dose"],
)
def test_an_absorbed_factor_gives_the_general_fit(formula, double, monkeypatch):
    y, weights, sheet = study()
    levels, found = tables_of_lm(double(y), double(weights), sheet, formula)
    monkeypatch.setattr(blocking, "FEWEST_LEVELS", 1000)
    none, expected = tables_of_lm(y, weights, sheet, formula)
    assert levels.size == 12 and none is None
    assert_same(found, expected)


@pytest.mark.parametrize("formula", ["~ donor", "~ donor + arm"])
def test_absorbing_with_weights_of_whole_samples(formula, monkeypatch):
    y, weights, sheet = study()
    by_sample = np.where(sheet["donor"] == "d05", 0, weights[:, 0])
    by_sample[sheet["donor"].tolist().index("d05")] = 1

    def tables():
        fit = gx.lm(y, formula, sheet, weights=by_sample)
        return [fit.coefficients(), fit.anova()]

    found = tables()
    monkeypatch.setattr(blocking, "FEWEST_LEVELS", 1000)
    assert_same(found, tables())


@pytest.mark.parametrize("formula", ["~ donor + arm", "~ arm + (1 | donor)"])
def test_sample_weights_with_an_absorbed_factor(formula, double, monkeypatch):
    y, weights, sheet = study(genes=80)
    found = gx.sample_weights(double(y), formula, sheet, weights=double(weights))
    monkeypatch.setattr(blocking, "FEWEST_LEVELS", 1000)
    assert_allclose(host(found), gx.sample_weights(y, formula, sheet, weights=weights), rtol=1e-8)


def dense_plan(random, design, shared):
    return reml.Plan(random.z, random.patterns, random.quadratic, random.diagonal.astype(float))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ arm * sex + (1 | donor)", {}),
        ("~ arm + dose + (1 | donor)", {"method": "ml"}),
        ("~ arm + (0 + dose | donor)", {}),
        ("~ arm + sex + (1 | donor)", {"moderated": True}),
    ],
)
def test_one_random_factor_gives_the_dense_fit(formula, options, double, monkeypatch):
    y, weights, sheet = study(genes=120)

    def tables(place):
        fit = gx.lmm(place(y), formula, sheet, weights=place(weights), **options)
        assert (fit.prior_df is not None) == ("moderated" in options)
        return [fit.coefficients(), fit.anova(3), fit.variances(), fit.random_effects(), fit.criteria()]

    found = tables(double)
    monkeypatch.setattr(mixed, "make_plan", dense_plan)
    monkeypatch.delattr(Grouped, "_parts")
    assert_same(found, tables(np.asarray), 1e-6)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("formula", ["~ arm + donor", "~ arm + (1 | donor)", "~ arm + bs(dose, df=30)"])
def test_memory_keeps_to_the_budget(formula):
    y, weights, sheet = study(donors=40, genes=1500)
    fit_models, budget = gx.lmm if "|" in formula else gx.lm, 20 * 10**6

    def tables(genes):
        fit = fit_models(y[:, :genes], formula, sheet, weights=weights[:, :genes], moderated=True)
        return [fit.coefficients(terms="arm"), fit.anova()]

    expected, found = tables(1500), []
    with gx.configure(memory=budget, threads=1):
        assert peak_of(lambda: found.extend(tables(1500))) < budget
    assert_same(found, expected, 1e-6)


def test_a_mixed_model_that_cannot_fit_in_memory_is_refused():
    y, weights, sheet = study(donors=40, genes=1500)
    with gx.configure(memory=20 * 10**6), pytest.raises(gx.InputError, match="33 fixed coefficients"):
        gx.lmm(y, "~ arm + bs(dose, df=30) + (1 | donor)", sheet, weights=weights)


def test_a_fit_reports_its_progress(monkeypatch):
    y, weights, sheet = study(genes=2000)
    done = []

    @contextmanager
    def recorded(label, total):
        yield lambda genes: done.append(genes / total)

    monkeypatch.setattr(responses, "progress", recorded)
    gx.lm(y, "~ donor + arm", sheet, weights=weights)
    assert len(done) > 1 and done == sorted(done) and done[-1] == 1


def test_some_coefficients_are_rows_of_the_whole_table():
    y, weights, sheet = study()
    fit = gx.lm(y, "~ donor + arm + dose", sheet, weights=weights)
    whole, some = fit.coefficients(), fit.coefficients(terms=["arm", "arm[T.b]", "dose"])
    assert_same([some], [whole[whole["term"].str.match("arm|dose")].reset_index(drop=True)])
    assert fit.coefficients(terms=["dose", "arm[T.c]"])["term"][:2].tolist() == ["dose", "arm[T.c]"]
    for bad in ("diet", [], 3, [["arm"]]):
        with pytest.raises(gx.InputError, match="terms is"):
            fit.coefficients(terms=bad)
