"""limma's answers on real tables, from reference/make_limma.R."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.stats.normalize import normalize_samples
from tests.support import ROOT, data, host

LIMMA = json.loads((ROOT / "tests/reference/limma.json").read_text())
SOME = slice(None, None, 75)
GOLUB_ROWS = {"all": np.arange(38), "six": np.r_[0:3, 27:30], "holed": np.r_[0:5, 27:32]}


@cache
def read(name):
    return pd.read_csv(data(name), sep="\t", index_col=0)


def holed(values):
    samples, genes = np.indices(values.shape)
    return np.where((7 * genes + 13 * samples) % 101 == 0, np.nan, values)


def golub(name):
    rows = GOLUB_ROWS[name]
    values = read("expression/golub_expr.tsv").to_numpy().T[rows]
    return holed(values) if name == "holed" else values, {"kind": np.where(rows < 27, "ALL", "AML")}


def effect(table, column):
    return table[column].to_numpy()[1::2]


@pytest.mark.parametrize("name", GOLUB_ROWS)
def test_confidence_limits_and_means(name):
    top = (
        gx.differential_expression(*golub(name), transform="none")
        .top()
        .sort_values("gene", key=lambda names: names.str.removeprefix("gene").astype(int))
    )
    for column in ("ci_low", "ci_high", "mean"):
        assert_allclose(top[column].to_numpy()[SOME], LIMMA[name][column], rtol=1e-6)


@pytest.mark.parametrize("name", GOLUB_ROWS)
def test_treat(name, double):
    y, sheet = golub(name)
    table = gx.lm(double(y), "~ kind", sheet, moderated=True).coefficients(min_log2_fold=0.3, log10=True)
    for ours, theirs in (("t", "treat_t"), ("p", "treat_p"), ("p_adjusted", "treat_adjusted")):
        assert_allclose(effect(table, ours)[SOME], LIMMA[name][theirs], rtol=1e-6)
    assert_allclose(10 ** table["log10_p"], table["p"], rtol=1e-9)


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("name", GOLUB_ROWS)
def test_robust_moderation(name, trend):
    (y, sheet), theirs = golub(name), LIMMA[name]["robust_trend" if trend else "robust"]
    fit = gx.lm(y, "~ kind", sheet, moderated=True, robust=True, trend=trend)
    t = effect(fit.coefficients(), "t")
    assert fit.prior_df == pytest.approx(theirs["prior_df"], rel=1e-6)
    assert_allclose(t[SOME], theirs["t"], rtol=1e-6)
    assert_allclose(t[theirs["extreme"]], theirs["extreme_t"], rtol=1e-6)


@pytest.mark.parametrize("name", GOLUB_ROWS)
def test_sample_weights(name, backend):
    y, sheet = golub(name)
    weights = gx.sample_weights(backend(y), "~ kind", sheet)
    assert backend.holds(weights)
    backend.close(weights, LIMMA[name]["weights"], 1e-6)
    t = effect(gx.lm(backend(y), "~ kind", sheet, moderated=True, weights=weights).coefficients(), "t")
    backend.close(t[SOME], LIMMA[name]["weighted_t"], 1e-6)


def test_voom_with_sample_weights(double):
    counts = read("rnaseq/yeast/counts.txt")[["Snf1", "Snf2", "Snf3", "WT1", "WT3", "WT21"]].to_numpy()
    sheet = {"strain": list("aaabbb")}
    found = gx.voom(double(counts[counts.sum(axis=1) >= 100].T), "~ strain", sheet, sample_weights=True)
    table = gx.lm(found.values, "~ strain", sheet, weights=found.weights, moderated=True).coefficients()
    assert_allclose(host(found.sample_weights), LIMMA["voom"]["weights"], rtol=1e-6)
    assert_allclose(effect(table, "t")[SOME], LIMMA["voom"]["t"], rtol=1e-6)
    assert (effect(table, "p_adjusted") < 0.05).sum() == LIMMA["voom"]["found"]


@pytest.mark.parametrize("kind", ["whole", "holed"])
def test_quantile_normalisation(kind, double):
    logs = np.log2(read("twocolour/swirl_dye_swap.tsv").to_numpy()).T
    with np.errstate(all="ignore"):
        found = host(normalize_samples(double(holed(logs) if kind == "holed" else logs), "quantile"))
    assert_allclose(found.T[SOME][:30], np.array(LIMMA["quantile"][kind], float), rtol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "two", "holed"])
def test_batch_removal(kind, backend):
    kept = np.flatnonzero(np.arange(1, 65) % 5)
    y = read("expression/liver_toxicity_expr.tsv").to_numpy()[kept, :6]
    rats = read("expression/liver_toxicity_samples.tsv").iloc[kept]
    sheet = pd.DataFrame({"time": rats["Time.Group"], "dose": rats["Dose.Group"], "third": (kept + 1) % 3})
    if kind == "holed":
        y = holed(y)
        y[sheet["time"] == 18, 1] = y[sheet["time"] == 48, 2] = y[sheet["dose"] == 50, 3] = np.nan
    batches, protect = ["time", "third"] if kind == "two" else "time", None if kind == "plain" else "~ C(dose)"
    found = gx.remove_batch(backend(y), batches, sheet.reset_index(drop=True), protect=protect)
    theirs = np.array(LIMMA["batch"][kind], float)
    assert backend.holds(found)
    backend.close(host(found).T[: len(theirs)], theirs, 1e-6)
