"""`glm`: its tables, what they do not depend on, awkward genes, and bad input."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import gpuexpr as gx
from gpuexpr.counts.glm import TESTS, fit_counts
from gpuexpr.linear.design import build_design
from gpuexpr.table.containers import computing
from tests.counts.simulated import study

COUNTS, SHEET, EFFECTS = study()
GROUPS = SHEET[["group"]].to_numpy()
NUMBERS = ["estimate", "se", "t", "p", "p_adjusted", "estimate_shrunk"]
each_test = pytest.mark.parametrize("test", TESTS)


def c_against_a(counts, formula="~ batch + group", sheet=SHEET, **options):
    return gx.glm(counts, formula, sheet, **options).contrast("group", "c", "a")


def assert_same(found, expected, tolerance=1e-6):
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=tolerance, atol=tolerance)
    assert found["status"].tolist() == expected["status"].tolist()


@each_test
def test_the_tables_are_lms(test):
    counts = pd.DataFrame(COUNTS).add_prefix("g")
    fit, linear = gx.glm(counts, "~ batch + group", SHEET, test=test), gx.lm(np.log1p(counts), "~ batch + group", SHEET)
    options = {"confidence": 0.9, "log10": True, "adjust": "holm", "family": "all", "min_log2_fold": 0.5}
    for ours, theirs, more in (
        (fit.coefficients(), linear.coefficients(), ["estimate_shrunk"]),
        (fit.contrast("group", **options), linear.contrast("group", **options), ["estimate_shrunk"]),
        (fit.anova(log10=True), linear.anova(log10=True), []),
    ):
        assert list(ours) == [*theirs, *more]
        assert ours[["gene", "term"]].equals(theirs[["gene", "term"]])
        assert set(ours["status"]) <= {"ok", "low count"}
        if "log10_p" in ours:
            assert_allclose(10 ** ours["log10_p"], ours["p"], rtol=1e-5)


@each_test
def test_every_backend_agrees(backend, test):
    counts = np.where((np.arange(40) < 3) & (GROUPS == "a"), 0, COUNTS[:, :40])
    assert_same(c_against_a(backend(counts), test=test), c_against_a(counts, test=test))


@each_test
def test_many_levels_and_offsets_per_count_on_every_backend(double, test):
    counts, sheet, _ = study(20, 70)
    offsets = np.random.default_rng(0).normal(0, 0.2, counts.shape)
    found, expected = (
        gx.glm(place(counts), "~ donor + arm", sheet, test=test, offsets=place(offsets)).anova()["f"]
        for place in (double, np.asarray)
    )
    double.close(found, expected, 1e-6)


@each_test
def test_coding_order_and_the_offsets_scale_change_no_comparison(test):
    fit = gx.glm(COUNTS, "~ batch + group", SHEET, test=test)
    expected, order = fit.contrast("group", "c", "a"), np.random.default_rng(0).permutation(12)
    assert_same(c_against_a(COUNTS, "~ 0 + group + batch", test=test), expected)
    assert_same(c_against_a(COUNTS, test=test, coding="sum"), expected)
    assert_same(c_against_a(COUNTS[order], sheet=SHEET.iloc[order].reset_index(), test=test), expected)
    assert_same(c_against_a(COUNTS, test=test, offsets=fit.offsets - 7), expected)
    assert_same(c_against_a(COUNTS, test=test, offsets=fit.offsets[:, None] + np.linspace(-3, 3, 120)), expected)


@each_test
def test_plain_groups_are_only_quicker(test, monkeypatch):
    counts = np.where((np.arange(120) < 9) & (GROUPS == "a"), 0, COUNTS)
    expected = c_against_a(counts, "~ group", test=test)
    monkeypatch.setattr("gpuexpr.counts.information.fits_levels", lambda _, codes: not codes.any())
    assert gx.glm(counts, "~ group", SHEET, test=test)._absorbed.n_columns == 2
    assert_same(c_against_a(counts, "~ group", test=test), expected, 1e-3)


@each_test
def test_threads_memory_files_and_dask_change_nothing(test, tmp_path):
    import dask.array

    counts = study(1500)[0]
    counts[:, 7] = 0
    with gx.configure(threads=1, memory="1MB"):
        expected = c_against_a(counts, test=test)
    with gx.configure(threads=3, memory="1MB"):
        assert c_against_a(counts, test=test).equals(expected)
    np.save(tmp_path / "counts.npy", counts)
    on_disk, chunked = np.load(tmp_path / "counts.npy", mmap_mode="r"), dask.array.from_array(counts, (12, 800))
    for held in (counts, on_disk, chunked, sparse.csr_array(counts)):
        assert_same(c_against_a(held, test=test), expected)


@pytest.mark.parametrize("test", ["ql", "lrt"])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_a_term_of_one_coefficient_has_its_squared_t(test, kind):
    fit = gx.glm(COUNTS, "~ group + batch", SHEET, test=test)
    terms, contrasts = fit.anova(kind).query("term == 'batch'"), fit.contrast("batch")
    assert_allclose(terms["f"], contrasts["t"] ** 2, atol=1e-5)
    assert_allclose(terms["p"], contrasts["p"], atol=1e-4)


@each_test
@pytest.mark.parametrize("formula", ["~ group", "~ dose + batch + group", "~ batch * group"])
def test_two_groups_without_reads_do_not_differ(test, formula):
    counts = COUNTS * np.where(GROUPS == "c", 8, 1)
    counts[np.ix_(SHEET["group"] != "b", range(10))] = 0
    fit = gx.glm(counts, formula, SHEET, test=test)
    table = fit.contrast("group", "c", "a")[:10]
    assert (table[["estimate", "t", "estimate_shrunk"]] == 0).all(axis=None) and not (table["p"] < 1).any()
    assert (fit.contrast("group", "b", "a")["estimate"][:10] > 1).all()
    assert "not converged" not in set(fit.coefficients()["status"])


@each_test
def test_odd_genes_do_not_stop_the_others(test):
    counts = COUNTS.copy()
    counts[:, :6] = 0
    counts[0, 1], counts[3, 2], counts[:, 3], counts[:, 4], counts[:, 5] = 1, 1e9, 5, 1e-3, COUNTS[:, 5] / 3
    fit = gx.glm(counts, "~ dose + group", SHEET, test=test, offsets=np.zeros(12))
    table = fit.contrast("group", "c", "a")
    assert fit.status[0] == table["status"][0] == "no data" and np.isnan(fit.dispersions[0])
    assert table[NUMBERS][:1].isna().all(axis=None) and np.isfinite(table[["estimate", "se", "p"]][1:]).all(axis=None)
    assert set(fit.status[3:]) == {"ok"}


def test_a_fit_that_does_not_end_has_a_status(monkeypatch):
    monkeypatch.setattr("gpuexpr.counts.negative_binomial._MOST_STEPS", 2)
    assert set(c_against_a(COUNTS)["status"]) == {"ok", "not converged"}


@each_test
def test_an_empty_cell_is_not_estimable(test):
    kept = ~((SHEET["group"] == "c") & (SHEET["batch"] == "y")).to_numpy()
    fit = gx.glm(COUNTS[kept], "~ batch * group", SHEET[kept].reset_index(), test=test)
    table = fit.coefficients()
    is_lost = table["term"] == "batch[T.y]:group[T.c]"
    assert is_lost.equals(table["status"] == "not estimable") and table[NUMBERS][is_lost].isna().all(axis=None)
    assert set(fit.anova(3).query("term == 'group'")["status"]) == {"not estimable"}


@each_test
def test_genes_that_are_left_out_play_no_part(test):
    left_out = np.arange(120) % 4 == 0
    with computing(np.where(left_out, np.nan, COUNTS)) as table:
        fit = fit_counts(table, build_design("~ batch + group", SHEET, []), [], test=test, left_out=left_out)
    table = fit.contrast("group", "c", "a")
    assert set(table["status"][left_out]) == {"no data"}
    assert_same(table[~left_out], c_against_a(COUNTS[:, ~left_out], test=test))


@each_test
@pytest.mark.parametrize(
    "counts", [COUNTS[:, :2], np.full((12, 30), 7), np.random.default_rng(0).poisson(50, (12, 99))]
)
def test_tables_with_no_trend_to_learn(test, counts):
    assert np.isfinite(c_against_a(counts, test=test)[["estimate", "se", "p"]]).all(axis=None)


def test_size_factors_when_every_gene_has_a_zero():
    counts = np.where(np.arange(120) % 12 == np.arange(12)[:, None], 0, COUNTS)
    fit = gx.glm(counts, "~ group", SHEET, test="wald")
    assert "by TMM" in fit.notes[0]
    assert_allclose(fit.offsets, gx.glm(COUNTS, "~ group", SHEET, test="wald").offsets, atol=0.15)


def test_null_p_values_are_even_and_shrinkage_helps():
    counts, sheet, effects = study(3000)
    table = c_against_a(counts, "~ group", sheet)
    assert 0.035 < np.mean(table["p"][effects == 0] < 0.05) < 0.065
    assert np.mean((table["estimate_shrunk"] - effects) ** 2) < 0.6 * np.mean((table["estimate"] - effects) ** 2)


def test_a_trend_from_some_of_the_genes_is_that_of_all(monkeypatch):
    from gpuexpr.counts import quasi_likelihood

    counts = study(6000)[0]
    expected = gx.glm(counts, "~ group", SHEET, test="lrt").dispersions
    monkeypatch.setattr(quasi_likelihood, "_TUNING", type(quasi_likelihood._TUNING)(trend_genes=3000))
    assert_allclose(gx.glm(counts, "~ group", SHEET, test="lrt").dispersions, expected, rtol=0.1)


def test_many_donors_need_no_matrix_for_each_gene():
    counts, sheet, _ = study(300, 400)
    gx.glm(COUNTS, "~ group", SHEET).contrast("group")
    tracemalloc.start()
    table = gx.glm(counts, "~ donor + arm", sheet).coefficients(terms="arm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(table["term"]) == {"arm[T.treated]"}
    assert set(table["status"]) == {"ok"} and peak < 300 * 200**2 * 8 / 3


def test_progress_counts_the_genes(monkeypatch):
    seen = {}

    @contextmanager
    def recording(label, total):
        yield lambda done: seen.update({label: done / total})

    monkeypatch.setattr("gpuexpr.counts.passes.progress", recording)
    c_against_a(COUNTS)
    assert seen["Dispersions"] == seen["Testing"] == 1


def spoiled(value):
    return pd.DataFrame(np.where((np.arange(120) == 5) & (np.arange(12) == 2)[:, None], value, COUNTS)).add_prefix("g")


@pytest.mark.parametrize(
    ("counts", "formula", "options", "message"),
    [
        (spoiled(np.nan), "~ group", {}, "cannot be missing.*g5"),
        (spoiled(-1), "~ group", {}, "cannot be negative.*g5"),
        (spoiled(np.inf), "~ group", {}, "g5.*infinite"),
        (COUNTS * (np.arange(12) > 0)[:, None], "~ group", {"test": "wald"}, "no reads in row 0"),
        (COUNTS * 0, "~ group", {}, "two genes have enough reads"),
        (COUNTS, "~ donor * arm", {}, "need replicates"),
        (COUNTS, "~ arm + (1 | donor)", {}, "no random term"),
        (COUNTS, "~ group", {"test": "exact"}, "test"),
        (COUNTS, "~ group", {"offsets": COUNTS.sum(axis=1)}, "natural logs"),
        (COUNTS, "~ group", {"offsets": np.full(12, np.nan)}, "finite"),
        (COUNTS, "~ group", {"offsets": np.zeros(5)}, "offsets has shape"),
        (COUNTS, "~ group", {"offsets": np.zeros((120, 12))}, "offsets has shape"),
    ],
)
def test_bad_input(counts, formula, options, message):
    with pytest.raises(gx.InputError, match=message):
        gx.glm(counts, formula, SHEET, **options)
