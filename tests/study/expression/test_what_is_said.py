"""Genes of one group only, control probes, slips in the sheet, and one failed check for one cause."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from tests.study.tables import SHEET, counts, failed, logs


def test_proteins_of_one_group_only_are_listed_and_said(cli):
    table = 2 ** logs(200, level=25)
    table.iloc[:4, 100:107] = 0
    table.iloc[4, 100] = 0
    table.iloc[4:, 110] = table.iloc[:6, 120] = table.iloc[1:4, 121] = 0
    study = gx.differential_expression(table, SHEET)
    found = study.detected.set_index("gene")
    assert set(found.index) == {f"g{k}" for k in (*range(100, 107), 110)}
    assert found.loc["g100"].tolist() == ["group", "trt", "ctl", 3, 4, 4] and found.loc["g110", "present_in"] == "ctl"
    assert any("7 in trt but not ctl" in note for note in study.notes)
    table.T.to_csv("x.csv")
    SHEET.to_csv("sheet.csv")
    assert cli("test", "x.csv", "--samples", "sheet.csv", "--no-report", "--out", "o")[0] == 0
    assert "7 in trt but not ctl" in " ".join(gx.io.read_summary("o")["findings"])
    pd.testing.assert_frame_equal(pd.read_csv("o/detected.tsv", sep="\t"), study.detected, check_dtype=False)
    assert gx.differential_expression(logs(), SHEET).detected.empty


@pytest.mark.parametrize("method", ["voom", "ql"])
def test_control_probes_are_neither_tested_nor_scaled_by(method):
    genes = counts(200).rename(columns={"g0": "POS_12", "g1": "NEGR1", "g2": "Affx-1234"})
    controls = pd.DataFrame(90_000 + np.arange(24).reshape(8, 3), SHEET.index, ["POS_A(128)", "NEG_B", "AFFX-BioB-5"])
    with_them, without = (gx.differential_expression(x, SHEET, method=method) for x in (genes.join(controls), genes))
    tested = with_them.top().dropna(subset="p")
    pd.testing.assert_frame_equal(tested, without.top().dropna(subset="p"), rtol=1e-3)
    assert {"POS_12", "NEGR1", "Affx-1234"} <= set(tested["gene"])
    kept = gx.differential_expression(genes.join(controls), SHEET, keep_controls=True)
    assert set(controls) <= set(kept.top().dropna(subset="p")["gene"])


@pytest.mark.parametrize("ages", ["20 about_21.5 22 25 30 31 40 41", "20 about_21.5 20 20 30 30 30 30"])
def test_a_remark_among_numbers_is_named(ages):
    sheet = SHEET.assign(age=[age.replace("_", " ") for age in ages.split()])
    with pytest.raises(gx.InputError, match=r"'about 21\.5' for sample 'b'"):
        gx.differential_expression(logs(), sheet, "~ age + group")


def test_doses_beside_a_named_control_and_odd_identifiers_are_levels():
    sheet = SHEET.assign(dose=["0", "10", "100", "mock"] * 2, batch=["1", "1", "2", "2", "1", "2", "2b", "2"])
    for formula in ("~ dose + group", "~ batch + group"):
        assert "levels" not in failed(gx.differential_expression(logs(), sheet, formula))


def test_levels_that_differ_in_form_alone_are_one_or_fail_a_check():
    usual, other = (unicodedata.normalize(form, "traité") for form in ("NFC", "NFD"))
    for groups in ([usual, usual, other, other], [usual] * 3 + [other], ["T0"] * 3 + ["t0"]):
        sheet = SHEET.assign(group=["ctl"] * 4 + groups)
        assert len(gx.differential_expression(logs(), sheet, "~ group").fit.terms) == 2
        assert gx.explore(logs(100), sheet).samples["group"].nunique() == 2
        with pytest.raises(gx.InputError, match="several factors"):
            gx.differential_expression(logs(), sheet.assign(sex=list("fm") * 4))
    for groups in (["T0", "t0"], ["5 \N{MICRO SIGN}M", "5 \N{GREEK SMALL LETTER MU}M"], ["a-b", "a\N{EN DASH}b"]):
        assert "levels" in failed(gx.differential_expression(logs(), SHEET.assign(group=["ctl"] * 4 + groups * 2)))


def test_a_name_may_hold_another_level_if_a_word_of_its_own_tells_it_apart():
    def fails(names, groups):
        table = logs().iloc[:6].set_axis([f"{name}_{k}" for name in names for k in (1, 2)])
        return "labels" in failed(gx.differential_expression(table, pd.DataFrame({"group": groups}, table.index)))

    names = ["mutA dark", "mutA lit", "mutB lit"]
    assert not fails(names, np.repeat(["control", "mutA", "mutB"], 2))
    assert fails(names, np.repeat(["control", "mutB", "mutA"], 2))
    assert fails(names, ["control", "mutA", "control", "mutA", "mutB", "mutB"])


def test_one_cause_fails_one_check_and_two_causes_two():
    brighter = logs().add([0] * 4 + [1.5] * 4, axis=0)
    said = failed(gx.differential_expression(brighter, SHEET))
    assert list(said) == ["depth"] and "'centred', 'direction'" in said["depth"]
    slipped = logs().T.assign(c=lambda t: np.roll(t["c"], 1)).T
    assert list(failed(gx.differential_expression(slipped, SHEET))) == ["samples"]
    assert list(failed(gx.differential_expression(slipped.add([0] * 4 + [2] * 4, axis=0), SHEET))) == [
        "samples",
        "depth",
    ]


@pytest.mark.parametrize(
    ("levels", "is_expected"),
    [(("IgG", "ESR1"), True), (("control", "bait"), True), (("ESR1", "IgG"), False), (("IP_wt", "IP_ko"), False)],
)
def test_a_bait_may_bring_down_more_than_its_control(levels, is_expected):
    study = gx.differential_expression(
        logs().add([0] * 4 + [1.5] * 4, axis=0), SHEET.assign(group=np.repeat(levels, 4))
    )
    assert list(failed(study)) == ([] if is_expected else ["depth"])
    assert any("pull-down" in note for note in study.notes) == is_expected


def test_a_brighter_batch_is_no_fault_once_it_is_in_the_model():
    table, sheet = logs().add([0, 1.5] * 4, axis=0), SHEET.assign(batch=list("xy") * 4)
    assert not failed(gx.differential_expression(table, sheet, "~ batch + group"))
    assert list(failed(gx.differential_expression(table, sheet, "~ group"))) == ["medians"]
    brighter = table.add([0] * 4 + [1] * 4, axis=0)
    assert list(failed(gx.differential_expression(brighter, sheet, "~ batch + group"))) == ["depth"]
