"""A file, a sample or a factor that is given in another's place must not lead to a plausible answer."""

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from tests.study.tables import failed
from tests.support import data

NAMES = ["s1", "s2", "s3", "s4"]
SHEET = pd.DataFrame({"sample": NAMES, "condition": ["wt", "wt", "ko", "ko"], "donor": ["x", "y", "x", "y"]})


def reads(n=400):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(5, 1, (n, 1)) * rng.gamma(50, 0.02, (n, 4)))
    return pd.DataFrame(counts, pd.Index([f"g{i}" for i in range(n)], name="gene"), NAMES)


def against_input(table, first, second):
    return gx.differential_binding(table, (first, second), against_input=True, n_starts=2)


@pytest.mark.parametrize(("depth", "share", "fold"), [(10, 0.01, 10), (30, 0.002, 6), (40, 0.2, 4)])
def test_an_ip_in_the_place_of_its_input(depth, share, fold):
    rng, n = np.random.default_rng(1), 20_000
    level = depth * rng.gamma(8, 1 / 8, n)
    bound = np.where(rng.random(n) < share, fold, 1)
    table = pd.DataFrame({"a": rng.poisson(level), "b": rng.poisson(level * bound), "c": rng.poisson(level / 3)})
    assert "exchanged" in failed(against_input(table, "b", "a"))["order"]
    for first, second in ("ab", "ac", "ca"):
        assert "order" not in failed(against_input(table, first, second))


def test_a_real_ip_in_the_place_of_its_input():
    table = gx.io.read_chip([data(f"chipseq/ecoli_fnr/{name}_200bp.bedg") for name in ("input", "FNR")])
    unnamed = pd.DataFrame({"a": table.reference.iloc[:, 0], "b": table.other.iloc[:, 0]})
    assert "order" in failed(against_input(unnamed, "b", "a"))


def compared(first, second, formula, **options):
    sheet = pd.DataFrame({first: list("AABB"), second: list("xyxy")}, NAMES)
    return gx.differential_binding(reads(), samples=sheet, formula=formula, n_starts=2, **options)


@pytest.mark.parametrize(("factor", "block"), [("line", "donor"), ("cell_line", "replicate"), ("site", "batch")])
def test_a_pairing_is_not_compared_wherever_it_stands(factor, block):
    for formula in (f"~ {factor} + {block}", f"~ {block} + {factor}"):
        study = compared(factor, block, formula)
        assert list(study.table.reference) == ["s1", "s2"] and "factor" not in failed(study)


def test_a_doubt_between_two_factors_is_told_and_can_be_settled():
    study = compared("diet", "sex", "~ diet + sex")
    assert list(study.table.reference) == ["s1", "s3"] and "--reference diet=A" in failed(study)["factor"]
    study = compared("diet", "sex", "~ diet + sex", reference={"diet": "A"})
    assert list(study.table.reference) == ["s1", "s2"] and "factor" not in failed(study)


def test_compare_says_how_to_write_a_pairing():
    with pytest.raises(gx.InputError, match=r"no random term.*donor \+ condition"):
        compared("line", "donor", "~ line + (1 | donor)")


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        reads().to_excel(book, sheet_name="counts")
        for name, sheet in sheets.items():
            sheet.to_excel(book, sheet_name=name, index=False)
    return path


def test_a_workbook_holds_its_own_sample_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", empty=pd.DataFrame(), targets=SHEET)
    found = gx.io.read_expression(path, samples=path)
    assert found.shape == (4, 400) and list(found.samples["condition"]) == list(SHEET["condition"])
    assert any("'targets' describes" in note for note in found.notes)
    path = workbook(tmp_path / "b.xlsx", old=SHEET, new=SHEET)
    with pytest.raises(gx.InputError, match="'old', 'new'"):
        gx.io.read_expression(path, samples=path)


def test_a_table_is_its_own_sheet_only_if_it_holds_a_factor(tmp_path):
    reads().to_csv(path := tmp_path / "a.csv")
    for given in (path, workbook(tmp_path / "a.xlsx")):
        with pytest.raises(gx.InputError, match="both as the table and as its sample sheet"):
            gx.io.read_expression(given, samples=given)
    assert gx.io.read_expression(path, samples=path, samples_in="rows").shape == (400, 4)
    reads().assign(species=["a", "b"] * 200).to_csv(path)
    assert gx.io.read_expression(path, samples=path).shape == (400, 4)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("sheet.csv --samples table.csv", "the table and the sheet were exchanged"),
        ("table.csv sheet.csv", "give it with --samples"),
        ("table.csv --samples sheet.csv --formula ~ condition", "put a formula in quotes"),
        ("table.csv --samples sheet.csv --exclude s1 s2", "join names with commas"),
        ("table.csv --samples sheet.csv --formula ~donor*condition", "write + in place of *"),
    ],
)
def test_a_misplaced_argument_is_named(cli, arguments, said):
    reads().to_csv("table.csv")
    SHEET.assign(lanes=[2, 3, 2, 5], age=[30.5, 41, 52, 38]).to_csv("sheet.csv", index=False)
    status, printed = cli("test", *arguments.split())
    assert status == 2 and said in printed
