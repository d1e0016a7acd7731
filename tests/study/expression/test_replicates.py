"""Technical replicates: seen from the values, and made one sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.study.tables import SHEET, counts, failed, logs, yeast

TWICE = SHEET.loc[SHEET.index.repeat(2)].rename_axis("extract").reset_index().add_prefix("run", axis=0)


def twice(table):
    return table.loc[table.index.repeat(2)].set_axis(TWICE.index)


def lanes():
    libraries = counts(600)
    first = np.random.default_rng(0).binomial(libraries, 0.4)
    return pd.DataFrame(np.stack([first, libraries - first], axis=1).reshape(16, -1), TWICE.index, libraries.columns)


def injections(genes=300):
    return 2 ** (twice(logs(genes, level=22)) + np.random.default_rng(1).normal(0, 0.06, (16, genes)))


@pytest.mark.parametrize("table", [lanes(), injections()], ids=["lanes", "injections"])
def test_they_show_whatever_the_names_and_the_remedy_works(table):
    assert "--sum-by COLUMN" in failed(gx.differential_expression(table, TWICE[["group"]]))["replicates"]
    assert "--sum-by extract" in failed(gx.differential_expression(table, TWICE, "~ group"))["replicates"]
    assert not failed(gx.differential_expression(table, TWICE, "~ group", sum_by="extract"))
    assert "replicates" not in failed(gx.differential_expression(table, TWICE, "~ group + (1 | extract)"))


@pytest.mark.parametrize("formula", ["~ group", "~ donor + group", "~ group + (1 | donor)"])
def test_they_show_in_a_paired_design_whose_groups_are_never_summed(formula):
    sheet = TWICE[["group"]].assign(donor=[*"AABBCCDD"] * 2)
    table = injections(120) * 2 ** np.tile(np.random.default_rng(2).normal(0, 0.5, (4, 120)).repeat(2, axis=0), (2, 1))
    assert "--sum-by donor" in failed(gx.differential_expression(table, sheet, formula))["replicates"]
    assert len(gx.differential_expression(table, sheet, formula, sum_by="donor").samples) == 8


def test_a_specimen_that_the_sheet_names_twice_needs_no_evidence_from_the_values():
    sheet = TWICE[["group"]].assign(specimen=TWICE["extract"], donor=[*"AABBCCDD"] * 2)
    table = pd.DataFrame(np.random.default_rng(0).normal(8, 1, (16, 100)), TWICE.index)
    assert "--sum-by specimen" in failed(gx.differential_expression(table, sheet, "~ donor + group"))["replicates"]


def test_wells_of_a_small_panel_show_by_the_stems_of_their_names():
    table = (np.log2(injections()).iloc[:, -5:] - 14).set_axis([f"{name}_{k}" for name in SHEET.index for k in "12"])
    sheet = TWICE[["group"]].set_axis(table.index)
    assert "'a_1', 'a_2'" in failed(gx.differential_expression(table, sheet))["replicates"]


def test_the_column_that_names_the_samples_can_be_summed_by(tmp_path):
    table = np.log2(injections().iloc[:, :20]).assign(group=TWICE["group"], sample=TWICE["extract"])
    table[["sample", "group", *table.columns[:20]]].to_csv(tmp_path / "wide.csv", index=False)
    study = gx.differential_expression(tmp_path / "wide.csv", None, "~ group", sum_by="sample")
    assert study.samples["group"].to_dict() == SHEET["group"].to_dict()


def test_wells_of_a_small_panel_show_if_the_sheet_names_their_sample():
    table = np.log2(injections()).iloc[:, -5:] - 14
    assert "--sum-by extract" in failed(gx.differential_expression(table, TWICE, "~ group"))["replicates"]


def test_counts_are_summed_and_intensities_averaged_as_logs():
    summed = gx.differential_expression(lanes(), TWICE, sum_by="extract")
    pd.testing.assert_frame_equal(summed.top(), gx.differential_expression(counts(600), SHEET).top())
    table = injections()
    table.iloc[0, 0] = 0
    expected = np.log2(table.where(table > 0)).groupby(TWICE["extract"]).mean()
    assert_allclose(gx.differential_expression(table, TWICE, sum_by=["extract"]).values.values, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sum_by": "library"}, "name columns of the sheet"),
        ({"sum_by": "extract", "formula": "~ lane + group"}, "leave their lanes out of the formula"),
        ({"sum_by": "gappy"}, "fill in 'run0'"),
        ({"sum_by": "extract", "pseudobulk": "extract"}, "--pseudobulk alone"),
    ],
)
def test_what_cannot_be_summed_is_refused(options, message):
    sheet = TWICE.assign(lane=list("xy") * 8, gappy=TWICE["extract"].mask(TWICE.index == "run0"))
    with pytest.raises(gx.InputError, match=message):
        gx.differential_expression(lanes(), sheet, **options)


def test_tight_replicates_and_a_hidden_batch_are_not_technical():
    rng = np.random.default_rng(0)
    tight = rng.normal(8, 2, 300) + rng.normal(0, 0.02, (16, 300)) + rng.normal(0, 1, (2, 300)).repeat(8, axis=0)
    batched = tight + np.tile(rng.normal(0, 1, (4, 300)).repeat(2, axis=0), (2, 1))
    for table in (tight, batched):
        study = gx.differential_expression(pd.DataFrame(table, TWICE.index), TWICE[["group"]])
        assert "replicates" not in failed(study)


def test_cultures_of_yeast_are_not_technical_at_any_depth():
    cultures = yeast().iloc[[0, 1, 2, 3, 50, 51, 52, 53]].to_numpy(int)
    for share in (1, 0.03):
        table = pd.DataFrame(np.random.default_rng(0).binomial(cultures, share), SHEET.index)
        assert "replicates" not in failed(gx.differential_expression(table, SHEET))
