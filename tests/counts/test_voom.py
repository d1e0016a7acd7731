"""voom and the fit that follows: against edgeR's ``voomLmFit``, and calibrated on simulated counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.counts.voom import weigh_counts
from gpuexpr.linear.design import build_design
from gpuexpr.table.containers import computing
from tests.counts.real_tables import CASES, EDGER, real_case
from tests.support import host


def fitted(counts, formula, sheet, **options):
    found = gx.voom(counts, formula, sheet, min_count=10, **options)
    fit_models = gx.lmm if "|" in formula else gx.lm
    return found, fit_models(found.values, formula, sheet, weights=found.weights, zeros=found.zeros, moderated=True)


def reads(rng, means, dispersion=0.05):
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape))


def pairs(n_donors):
    donor = np.repeat(np.arange(n_donors), 2)
    sheet = {"donor": [f"d{k}" for k in donor], "arm": ["a", "b"] * n_donors, "sex": np.where(donor % 2, "m", "f")}
    return donor, pd.DataFrame(sheet)


def share_below(p, level=0.05):
    return (p.dropna() < level).mean()


@pytest.mark.parametrize("name", CASES)
def test_against_voom_lm_fit(name):
    (found, fit), theirs = fitted(*real_case(name)), EDGER[name]
    table, rows = fit.coefficients(terms="group[T.b]"), theirs["rows"]
    assert_allclose(found.library_sizes, theirs["libraries"], rtol=1e-8)
    assert fit.df_residual.sum() == theirs["summed_df"] and fit.df_residual[rows].tolist() == theirs["df"]
    # Where genes differ in their df, edgeR's smoother also measures its span in df.
    tolerance = 1e-6 if len(set(theirs["df"])) == 1 else 5e-3
    assert_allclose(fit.residual_variance[rows] ** 0.5, theirs["sigma"], rtol=tolerance)
    assert (table["p_adjusted"] < 0.05).sum() == pytest.approx(theirs["found"], rel=2 * tolerance)
    # With a covariate, edgeR's estimates also rest on the zeros of its other level.
    alike = np.array(theirs["df"]) == max(theirs["df"]) if name == "pasilla" else slice(None)
    assert np.median(np.abs(table["t"].to_numpy()[rows] / theirs["t"] - 1)[alike]) < tolerance
    assert np.corrcoef(table["t"][rows], theirs["t"])[0, 1] > 0.999


def test_library_sizes_are_those_of_the_genes_that_are_kept():
    """The second group is so shallow that a weak gene is seen there only by luck, which looks like a rise."""
    rng = np.random.default_rng(0)
    counts = reads(rng, np.outer([20] * 4 + [1] * 4, rng.lognormal(-0.8, 1.9, 6000)), 0.02)
    found, fit = fitted(counts, "~ g", {"g": list("aaaabbbb")})
    assert_allclose(found.library_sizes, gx.voom(counts[:, found.kept], "~ g", {"g": list("aaaabbbb")}).library_sizes)
    assert abs(fit.coefficients(terms="g")["estimate"].median()) < 0.06
    assert found.samples_needed == 4 and np.array_equal(found.weights.any(axis=0), found.kept)


def test_given_library_sizes_show_a_global_change(double):
    rng = np.random.default_rng(0)
    counts, sheet = reads(rng, np.outer([3, 3, 3, 1, 1, 1], rng.lognormal(5, 1, 300))), {"g": list("aaabbb")}
    design = build_design("~ g", pd.DataFrame(sheet), [])
    with computing(double(counts)) as table:
        found = weigh_counts(table, design, "quantile", 10, libraries=double([1e5] * 6))
        for bad in ([1e5] * 5, [1e5] * 5 + [0]):
            with pytest.raises(gx.InputError, match="ibrary sizes"):
                weigh_counts(table, design, "tmm", 10, libraries=bad)
    change = gx.lm(found.values, "~ g", sheet, weights=found.weights).coefficients(terms="g")["estimate"]
    assert change.median() == pytest.approx(-np.log2(3), abs=0.05)


@pytest.mark.parametrize("formula", ["~ g", "~ g + day", "~ g + (1 | day)"])
def test_groups_without_reads(formula):
    """Of five groups, a and b express the first 500 genes equally. Group d is a quarter as deep as the others."""
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame({"g": np.repeat(list("abcde"), 3), "day": list("xyz") * 5})
    means = np.outer(np.where(sheet["g"] == "d", 0.25, 1), rng.lognormal(5, 1, 2000))
    means[6:, :500] = 0
    fit = fitted(reads(rng, means, 0.3 / rng.chisquare(6, 2000)), formula, sheet)[1]
    equal, silent, lost = (fit.contrast("g", *levels)[:500].dropna() for levels in ("ba", "dc", "ca"))
    assert 0.025 < share_below(equal["p"]) < 0.075
    assert len(silent) > 490 and (silent["estimate"] == 0).all() and (silent["p"] == 1).all()
    assert share_below(lost["p_adjusted"]) > 0.99 and (lost["estimate"] < -3).all()
    assert share_below(fit.anova().query("term == 'g'")["p_adjusted"][:500]) > 0.99


@pytest.mark.parametrize("formula", ["~ donor + arm", "~ arm + (1 | donor)", "~ sex + arm + (1 | donor)"])
def test_donors_without_reads_say_nothing_of_the_arms(formula):
    """Only men express the first 500 genes, of which the last 100 double. The second arm is a third as deep."""
    rng, (donor, sheet) = np.random.default_rng(0), pairs(16)
    means = rng.lognormal(5.5, 1, 1500) * rng.lognormal(0, 0.5, (16, 1500))[donor]
    means[1::2] /= 3
    means[donor % 2 == 0, :500] = 0
    means[1::2, 400:500] *= 2
    fit = fitted(reads(rng, means), formula, sheet)[1]
    table = fit.coefficients(terms="arm")
    assert 0.025 < share_below(table["p"][:400]) < 0.08 and share_below(table["p"][400:500], 0.01) > 0.9
    assert_allclose(fit.anova().query("term == 'arm'")["f"], table["t"] ** 2, rtol=1e-6)
    if "sex" in formula:
        assert share_below(fit.coefficients(terms="sex")["p"][:500], 1e-4) == 1


@pytest.mark.parametrize(("n_donors", "spread", "dispersion"), [(6, 0.5, 0.02), (12, 0.8, 0.005)])
def test_a_random_term_is_calibrated_in_weak_and_strong_genes(n_donors, spread, dispersion):
    """Nothing differs, within donors or between them, but for 100 genes that the second arm doubles."""
    rng, (donor, sheet) = np.random.default_rng(0), pairs(n_donors)
    level = rng.lognormal(4.5, 1.8, 10_000)
    level[:100] = 200
    means = level * rng.lognormal(0, spread, (n_donors, 10_000))[donor]
    means[1::2, :100] *= 2
    fit = fitted(reads(rng, means, dispersion), "~ sex + arm + (1 | donor)", sheet)[1]
    for term in ("arm", "sex"):
        p = fit.coefficients(terms=term)["p"]
        assert 0.028 < share_below(p[level < 30]) < 0.075 and 0.028 < share_below(p[level > 500]) < 0.075
    assert share_below(fit.coefficients(terms="arm")["p_adjusted"][:100]) > 0.95


def test_variances_of_counts_are_in_squared_log2():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    logs = rng.normal(0, 0.4, (12, 300))[donor] + rng.normal(0, 0.2, (48, 300))
    fit = fitted(rng.poisson(rng.lognormal(9, 0.5, 300) * 2**logs), "~ 1 + (1 | donor)", {"donor": donor})[1]
    assert_allclose(fit.variances().groupby("term")["variance"].mean(), [0.16, 0.04], rtol=0.08)


def test_zeros_do_not_make_their_samples_look_precise():
    rng, sheet = np.random.default_rng(0), {"g": list("aaaabbbb")}
    means = np.tile(rng.lognormal(5, 1, 1500), (8, 1))
    means[:4, :600] = 0
    weights = gx.voom(reads(rng, means), "~ g", sheet, normalization="total", sample_weights=True).sample_weights
    assert weights.max() < 1.3 * weights.min()


@pytest.mark.parametrize("formula", ["~ donor + arm", "~ sex + arm + (1 | donor)"])
def test_every_backend_gives_one_answer(formula, double):
    rng, (donor, sheet) = np.random.default_rng(0), pairs(8)
    means = rng.lognormal(4, 1.5, 160) * rng.lognormal(0, 0.5, (8, 160))[donor]
    means[donor % 2 == 0, :10] = means[donor == 1, 5:15] = means[::2, 15:20] = 0
    counts = reads(rng, means)
    (found, fit), (expected, on_host) = (fitted(place(counts), formula, sheet) for place in (double, np.asarray))
    assert np.array_equal(host(found.zeros), counts == 0)
    double.close(found.weights, expected.weights, 1e-8)
    for table in ("coefficients", "anova"):
        pd.testing.assert_frame_equal(getattr(fit, table)(), getattr(on_host, table)(), rtol=1e-5, atol=1e-7)
