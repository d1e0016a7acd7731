"""Cycle thresholds and proportions: recognised where that is safe, and tested on the right scale."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.study.inputs import as_expression
from gpuexpr.table.containers import Stated
from tests.study.tables import SHEET, counts, failed, findings, framed, logs

IS_TREATED = np.repeat([0, 1], 4)


def thresholds(genes=60, loading=0.0):
    """The first five assays cross three cycles sooner when treated: eight times the RNA."""
    rng = np.random.default_rng(0)
    values = rng.uniform(19, 32, genes) + rng.normal(0, 0.15, (8, genes))
    return framed(values - 3 * np.outer(IS_TREATED, np.arange(genes) < 5) + loading * IS_TREATED[:, None])


def betas():
    rng = np.random.default_rng(0)
    m = rng.normal(0, 3, 500) + rng.normal(0, 0.3, (8, 500)) + 2 * np.outer(IS_TREATED, np.arange(500) < 20)
    return framed(2**m / (1 + 2**m))


def estimates(study):
    return study.top().set_index("gene")["estimate"]


@pytest.mark.parametrize("mark", [np.nan, 40.0, 0.0, -1.0, 999.0])
def test_undetermined_wells_tell_thresholds_and_are_missing(mark):
    table = thresholds(loading=1.5)
    table.iloc[:, -8:] += 36 - table.iloc[:, -8:].mean()
    table.iloc[:4, -8:] = mark
    study = gx.differential_expression(table, SHEET)
    assert study.transform == "ct" and not failed(study)
    assert_allclose(estimates(study)[["g0", "g1", "g9"]], [3, 3, 0], atol=0.4)
    assert list(study.detected["gene"]) == list(table.columns[-8:]) and set(study.detected["present_in"]) == {"trt"}


def test_thresholds_that_could_be_logs_fail_a_check_until_something_settles_it(tmp_path):
    table = thresholds().mul(0.15, axis=0).add(0.85 * thresholds().mean())
    table = table.mean() + (table - table.mean()) * (0.5 + table.mean().rank() / 60)
    assert "reverses every finding" in failed(gx.differential_expression(table, SHEET))["scale"]
    table.T.to_csv(tmp_path / "plate1_Ct.csv")
    stated = replace(as_expression(table, SHEET, "auto", (), None, None), _stated=Stated("ct", "the format says so"))
    for study in (
        gx.differential_expression(table, SHEET, transform="ct"),
        gx.differential_expression(tmp_path / "plate1_Ct.csv", SHEET),
        gx.differential_expression(table.add_suffix(" Cq", axis=0), SHEET),
        gx.differential_expression(stated),
    ):
        assert study.transform == "ct" and "scale" not in failed(study) and estimates(study)["g0"] > 0


@pytest.mark.parametrize("genes", [60, 400])
def test_logs_of_intensities_that_go_missing_at_the_bottom_are_no_thresholds(genes):
    table = logs(genes, level=25)
    table = table.mask((table < 23.5) & (np.random.default_rng(0).random(table.shape) < 0.3))
    study = gx.differential_expression(table, SHEET)
    assert study.transform == "none" and "scale" not in failed(study)


def test_a_small_panel_is_normalised_to_its_reference_genes_or_says_that_it_was_not():
    table = thresholds(7, loading=1.5)
    delta = table["g0"] - table[["g5", "g6"]].mean(axis=1)
    expected = delta[:4].mean() - delta[4:].mean()
    given = gx.differential_expression(table, SHEET, transform="ct", reference_genes="g5,g6")
    named = gx.differential_expression(table.rename(columns={"g5": "Gapdh", "g6": "ACTB"}), SHEET, transform="ct")
    for study in (given, named):
        assert estimates(study)["g0"] == pytest.approx(expected) and estimates(study).count() == 5
        assert not failed(study)
    assert "--reference-genes" in failed(gx.differential_expression(table, SHEET, transform="ct"))["references"]
    as_given = gx.differential_expression(table.sub(table["g6"], axis=0), SHEET, transform="ct", normalize="none")
    assert not failed(as_given) and estimates(as_given)["g0"] == pytest.approx(3, abs=0.4)


def test_abundant_genes_show_which_way_a_panel_runs():
    table = thresholds(9).assign(GAPDH=17 + np.arange(8) / 100)
    study = gx.differential_expression(table, SHEET)
    assert study.transform == "ct" and not failed(study) and estimates(study)["g0"] > 2
    assert gx.differential_expression(50 - table, SHEET).transform == "none"


@pytest.mark.parametrize("form", ["{}_dCt", "ddCq {}"])
def test_differences_of_thresholds_are_pointed_out_on_either_axis(form):
    table = (thresholds(9) - 17).rename(columns=form.format)
    assert "--transform ct" in failed(gx.differential_expression(table, SHEET))["scale"]


@pytest.mark.parametrize("heading", ["RQ", "2^-ddCt", "Relative Quantity"])
def test_relative_quantities_are_ratios(heading):
    ratios = 2 ** (thresholds(9)[:4].mean() - thresholds(9))
    long = ratios.rename_axis("Sample").reset_index().melt("Sample", var_name="Target", value_name=heading)
    study = gx.differential_expression(long, SHEET)
    assert not failed(study) and estimates(study)["g0"] == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize(("references", "seen"), [("g0,g8", "disagree"), ("g0", "varies"), ("g7,g8", "")])
def test_a_reference_that_responds_fails_a_check(references, seen):
    study = gx.differential_expression(thresholds(14), SHEET, transform="ct", reference_genes=references)
    assert seen in failed(study).get("references", "") and bool(seen) == bool(failed(study))


@pytest.mark.parametrize("whole", [1, 100])
def test_proportions_are_tested_as_m_values_and_their_difference_is_given(whole):
    table = betas()
    study, by_hand = (gx.differential_expression(x, SHEET) for x in (whole * table, np.log2(table / (1 - table))))
    assert study.transform == "proportions" and not failed(study)
    assert_allclose(study.coefficients["t"], by_hand.coefficients["t"], atol=1e-8)
    differences = study.top().set_index("gene")["proportion_difference"]
    assert_allclose(differences[table.columns], table[4:].mean() - table[:4].mean(), atol=1e-12)


def test_zero_and_one_are_kept_and_values_beyond_them_are_refused():
    table = (20 * betas()).round() / 20
    table["g0"] = IS_TREATED * np.array([1.0, 1, 1, 1, 1, 1, 1, 0.95])
    study = gx.differential_expression(table, SHEET, transform="proportions")
    assert np.isfinite(study.values.values).all(axis=None) and findings(study).idxmax() == "g0"
    with pytest.raises(gx.InputError, match="M-values already"):
        gx.differential_expression(logs(level=0), SHEET, transform="proportions")


def test_values_that_were_only_rescaled_are_no_proportions():
    table = logs()
    for scaled in ((table - table.min()) / (table.max() - table.min()), table.sub(8).div(16).add(0.5).clip(0, 1)):
        assert gx.differential_expression(scaled, SHEET).transform == "none"


@pytest.mark.parametrize(("table", "transform"), [(thresholds(), "ct"), (betas(), "proportions")], ids=["ct", "betas"])
def test_the_other_commands_take_both(cli, table, transform):
    table.T.to_csv("x.csv")
    assert cli("pca", "x.csv", "--transform", transform, "--no-report", "--out", "o")[0] == 0
    first = pd.read_csv("o/samples.tsv", sep="\t").filter(regex="axis1").iloc[:, 0]
    assert abs(np.corrcoef(first, IS_TREATED)[0, 1]) > 0.9
    assert gx.explore(table, SHEET, transform=transform).transform == transform


@pytest.mark.parametrize("transform", ["ct", "proportions", "log2", "counts"])
def test_every_backend_gives_the_same_after_combining_replicates(backend, transform):
    table = {"ct": thresholds(), "proportions": betas().round(1), "log2": 2 ** logs(60), "counts": counts(60)}[
        transform
    ]
    values = table.to_numpy(float).repeat(2, axis=0)
    values[:8, 7] = np.nan
    sheet = pd.DataFrame({"group": SHEET["group"].to_numpy().repeat(2), "extract": np.arange(16) // 2})
    ours, plain = (
        gx.differential_expression(x, sheet, "~ group", transform=transform, sum_by="extract")
        for x in (backend(values), values)
    )
    backend.close(ours.values.values, plain.values.values)
    pd.testing.assert_frame_equal(ours.detected, plain.detected)
