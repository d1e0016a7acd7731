"""What the checks have in common: their order, and how a failure is told."""

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.linear.design import build_design
from gpuexpr.study.design.layout import SampleLayout
from tests.study.tables import SHEET, failed, logs


def test_a_check_that_fails_is_a_warning():
    table = logs()
    table.loc["b"] = table.loc["a"]
    with pytest.warns(gx.DataWarning) as caught:
        study = gx.differential_expression(table, SHEET)
    assert "samples" in failed(study) and [str(warning.message) for warning in caught] == list(failed(study).values())


def test_the_order_of_the_checks_on_a_test_of_genes():
    names = [check.name for check in gx.differential_expression(logs(), SHEET).checks]
    before_the_fit = ["levels", "labels", "matching", "slopes", "scale"]
    after_it = ["replicates", "samples", "groups", "weights", "depth", "medians", "centred", "direction", "p_values"]
    assert names == before_the_fit + after_it


def test_the_layout_of_a_factor_is_that_of_its_formula():
    sheet = pd.DataFrame({"diet": list("bacabcbd")})
    quick, parsed = SampleLayout.of_factor(sheet["diet"]), SampleLayout.of_design(build_design("~ diet", sheet, []))
    assert np.allclose(quick.leverages, parsed.leverages)
    assert np.linalg.matrix_rank(np.hstack([quick.matrix, parsed.matrix])) == 4
    assert quick.groups["diet"].levels == parsed.groups["diet"].levels
    assert [effect[:2] for effect in quick.effects] == [effect[:2] for effect in parsed.effects]
