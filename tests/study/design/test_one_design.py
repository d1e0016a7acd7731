"""`test`, `compare` and `explore` read a sheet, names and a formula alike."""

import anndata
import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.study.design.baseline import BaselineChosen
from gpuexpr.study.design.vocabulary import controls_among
from tests.study.tables import SHEET, counts, logs

PAIRED = SHEET.assign(day=list("uvwx") * 2, dose=[1] * 4 + [10] * 4)


def reads():
    """The first 100 rows lose three quarters of their reads with the treatment."""
    table = counts()
    table.iloc[4:, :100] = np.random.default_rng(0).binomial(table.iloc[4:, :100], 0.25)
    return table.T


def changes(table, **options):
    return gx.differential_binding(table, n_starts=1, **options).calls[["log2_fold_change", "q"]]


@pytest.mark.parametrize(
    ("usual", "alike"),
    [
        ("~ group", ["~ 0 + group", "~ group - 1", "~ C(group)", "~ log(dose)"]),
        ("~ day + group", ["~ 0 + day + group", "~ 0 + group + day", "~ day + 0 + dose", "~ day + C(dose)"]),
    ],
)
def test_formulas_of_one_model_give_one_comparison(usual, alike):
    expected = changes(reads(), samples=PAIRED, formula=usual)
    assert expected["log2_fold_change"][:100].median() == pytest.approx(-2, abs=0.2)
    for formula in alike:
        pd.testing.assert_frame_equal(changes(reads(), samples=PAIRED, formula=formula), expected, atol=2e-4)


def test_columns_give_the_sides_and_the_formula_the_pairing():
    found = changes(reads(), columns=(list("efgh"), list("abcd")), samples=PAIRED, formula="~ day")
    expected = changes(reads(), samples=PAIRED, formula="~ day + group", reference={"group": "trt"})
    pd.testing.assert_frame_equal(found, expected, atol=2e-4)


def test_both_commands_refuse_a_batch_that_is_the_condition():
    sheet = SHEET.assign(batch=list("uuuuvvvv"))
    with pytest.raises(gx.InputError, match="confounded"):
        gx.differential_expression(counts(), sheet, "~ batch + group")
    with pytest.raises(gx.InputError, match="confounded"):
        changes(reads(), samples=sheet, formula="~ batch + group")


@pytest.mark.parametrize(
    ("other", "control"), [("ko", "wt"), ("E2", "none"), ("drug", "vehicle"), ("shA", "shCtrl"), ("ko_DMSO", "wt_DMSO")]
)
def test_the_control_is_the_baseline_with_a_sheet_and_without(other, control):
    levels = [other] * 4 + [control] * 4
    names = [f"{level}_{k % 4 + 1}" for k, level in enumerate(levels)]
    table, sheet = reads().set_axis(names, axis=1), pd.DataFrame({"condition": levels}, names)
    for options in ({}, {"samples": sheet}):
        assert list(gx.differential_binding(table, n_starts=1, **options).table.reference) == names[4:]
    assert gx.differential_expression(table.T, sheet)._all(BaselineChosen)[0].level == control


def test_names_that_only_hold_a_controls_letters_are_none():
    assert controls_among(["abnormal", "nonexpressed", "newt", "low input", "trigger", 0]) == []


def test_an_anndatas_own_annotation_is_the_sheet_of_explore():
    study = gx.explore(anndata.AnnData(logs().to_numpy(), SHEET), top=30)
    assert study.samples.equals(SHEET) and study.discriminations["group"].validation.accuracy == 1
