"""Donors, baselines and batches: what a study says when the model may not be the one that was meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.study.design.factors import FormulaNeeded

RNG = np.random.default_rng(0)
SHEET = pd.DataFrame({"condition": np.repeat(["untreated", "treated"], 6), "donor": np.repeat(list("ABCD"), 3)})
Y = 8 + RNG.normal(0, 0.3, (4, 60)).repeat(3, axis=0) + RNG.normal(0, 0.2, (12, 60))


def replicates_check(sheet):
    return next(c for c in gx.differential_expression(Y, sheet, "~ condition").checks if c.name == "replicates")


def test_donors_within_a_condition_are_suggested_and_missed_when_left_out():
    with pytest.raises(FormulaNeeded) as raised:
        gx.differential_expression(Y, SHEET)
    assert raised.value.example == "~ condition + (1 | donor)"
    assert not replicates_check(SHEET).passed and "(1 | donor)" in replicates_check(SHEET).message
    assert replicates_check(SHEET.assign(donor=list("ABCDEF") * 2)).passed


def test_donors_across_conditions_are_pointed_out_unless_the_model_holds_them():
    def is_said(donors, formula):
        sheet = SHEET.assign(donor=donors, block=donors)
        return "paired, add + (1 | donor)" in " ".join(gx.differential_expression(Y, sheet, formula).notes)

    paired = list("ABCDEF") * 2
    assert is_said(paired, "~ condition") and is_said([*"ABCDEF", *"ABCGH", None], "~ condition")
    assert not any(is_said(paired, f"~ condition + {term}") for term in ("donor", "block", "(1 | donor)"))
    assert not is_said(list("ABCDEFGHIJKL"), "~ condition") and not is_said(
        [*"ABCDE", None] + [None] * 6, "~ condition"
    )


def test_the_suggested_command_compares_with_the_control(cli):
    pd.DataFrame(Y.T).add_prefix("s").add_prefix("g", axis=0).to_csv("x.csv")
    SHEET.add_prefix("s", axis=0).to_csv("sheet.csv")
    command = ["test", "x.csv", "--samples", "sheet.csv"]
    assert cli(*command)[1].rstrip().endswith("--reference condition=untreated")
    assert "condition=untreated" not in cli(*command, "--reference", "condition=treated")[1]


def test_an_excluded_sample_is_not_said_to_be_missing():
    x = pd.DataFrame(Y).add_prefix("s", axis=0)
    sheet = SHEET[["condition"]].add_prefix("s", axis=0).iloc[::-1]
    study = gx.differential_expression(x.drop("s11"), sheet, exclude="s0")
    assert "samples lists samples that the data lacks: 's11'." in study.notes
    assert study.samples["condition"].tolist() == SHEET["condition"][1:11].tolist()


def test_a_control_that_is_not_the_baseline_is_pointed_out():
    def said(**options):
        return " ".join(gx.differential_expression(Y, SHEET[["condition"]], "~ condition", **options).notes)

    assert "add --reference condition=untreated" in said()
    assert "--reference" not in said(reference={"condition": "untreated"})


@pytest.mark.parametrize("shape", [(12,), (12, 60)])
def test_shares_of_variance_do_not_depend_on_the_unit_of_the_weights(shape):
    weights = np.random.default_rng(1).uniform(0.5, 2, shape)
    shares = [gx.lmm(Y, "~ 1 + (1 | donor)", SHEET, weights=k * weights).variance_shares()["share"] for k in (1, 6)]
    assert_allclose(*shares, atol=1e-4)


def test_no_accuracy_is_claimed_after_a_batch_is_removed():
    study = gx.explore(Y, SHEET.assign(batch=list("xyz") * 4), remove_batch="batch", protect="~ condition")
    assert not study.discriminations and "none is held out" in " ".join(study.notes)
