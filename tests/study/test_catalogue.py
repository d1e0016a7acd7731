"""The catalogue of checks: one file and one row add a check, and the rows give the order."""

import inspect
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.linear.design import build_design
from gpuexpr.study import checks
from gpuexpr.study.checks import expression, stages
from gpuexpr.study.checks.catalogue import CHECKS
from gpuexpr.study.checks.layout import Layout
from tests.study.tables import SHEET, failed, logs
from tests.support import ROOT

ROWS = {row: stage for stage, rows in CHECKS.items() for row in rows}
NEW_CHECK = '''
"""Nearly every gene could be tested."""

from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import FittedGenes


def check(fitted: FittedGenes) -> Finding:
    share = len(fitted.tested) / fitted.responses.logs.shape[1]
    if share < 0.9:
        return failed(f"Only {share:.0%} of the genes were tested.", "Look for missing values.")
    return passed("Nearly every gene was tested.")
'''


@pytest.fixture
def added_check(tmp_path, monkeypatch):
    (tmp_path / "tested.py").write_text(NEW_CHECK)
    monkeypatch.setattr(expression, "__path__", [*expression.__path__, str(tmp_path)])
    monkeypatch.setitem(CHECKS, stages.FittedGenes, [*CHECKS[stages.FittedGenes], "expression.tested"])
    yield
    sys.modules.pop(f"{expression.__name__}.tested", None)


def test_a_check_added_by_one_row_is_in_the_result(added_check):
    study = gx.differential_expression(logs(), SHEET)
    assert gx.Check("tested", True, "Nearly every gene was tested.") in study.checks


def test_an_added_check_that_fails_is_a_warning(added_check):
    table = logs()
    table.iloc[:, 300:] = float("nan")
    with pytest.warns(gx.DataWarning) as caught:
        study = gx.differential_expression(table, SHEET)
    assert failed(study)["tested"] == "Only 50% of the genes were tested. Look for missing values."
    assert failed(study)["tested"] in [str(warning.message) for warning in caught]


def test_the_order_of_the_checks_on_a_test_of_genes():
    names = [check.name for check in gx.differential_expression(logs(), SHEET).checks]
    before_the_fit = ["levels", "labels", "matching", "replicates", "slopes", "scale"]
    after_it = ["medians", "depth", "centred", "direction", "p_values", "weights", "samples", "groups"]
    assert names == before_the_fit + after_it


def test_every_file_has_a_row():
    files = Path(checks.__file__).parent.glob("*/[!_]*.py")
    assert {f"{file.parent.name}.{file.stem}" for file in files} == set(ROWS)


@pytest.mark.parametrize("row", ROWS)
def test_a_check_is_listed_under_the_stage_that_it_takes(row):
    (argument,) = inspect.signature(import_module(f"{checks.__name__}.{row}").check).parameters.values()
    assert argument.annotation is ROWS[row]


def test_every_check_is_documented():
    page = (ROOT / "docs/formats.md").read_text(encoding="utf-8")
    assert [row for row in ROWS if f"`{row.partition('.')[2]}`" not in page] == []


def test_the_layout_of_a_factor_is_that_of_its_formula():
    sheet = pd.DataFrame({"diet": list("bacabcbd")})
    quick, parsed = Layout.of_factor(sheet["diet"]), Layout.of_design(build_design("~ diet", sheet, []))
    assert np.allclose(quick.leverages, parsed.leverages)
    assert np.linalg.matrix_rank(np.hstack([quick.matrix, parsed.matrix])) == 4
    assert quick.groups["diet"].levels == parsed.groups["diet"].levels
    assert [effect[:2] for effect in quick.effects] == [effect[:2] for effect in parsed.effects]
