"""Which zeros a model fits exactly, and what its tables then say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import gpuexpr as gx
from gpuexpr.linear.design import build_design
from gpuexpr.linear.responses import take_responses
from gpuexpr.linear.zeros import exact_zeros
from gpuexpr.table.containers import computing
from tests.support import host

SHEET = pd.DataFrame({"line": np.repeat(["p", "q"], 6), "arm": np.tile(np.repeat(["a", "b"], 3), 2)})
DEPTHS = np.repeat([1, 0.01, 1, 0.5], 3) * np.tile([0.8, 1, 1.3], 4)
#: Genes that only line q expresses, that only p in arm a does, that only the shallow group lacks, and that none has.
COUNTS = pd.DataFrame(
    {
        "q": [0, 0, 0, 0, 0, 0, 50, 70, 80, 60, 55, 90],
        "pa": [400, 600, 500, *[0] * 9],
        "shallow": [8, 12, 11, 0, 0, 0, 9, 10, 15, 4, 6, 5],
        "none": [0] * 12,
        "all": [30, 41, 47, 1, 0, 1, 33, 35, 50, 0, 22, 25],
    },
    index=[f"s{k}" for k in range(12)],
)
LOGS = np.log2((COUNTS + 0.5) / DEPTHS[:, None])


def by_linear_programme(matrix, zeros):
    """The zeros that some change of the coefficients lowers, while it raises none and moves no other value."""
    n, p = matrix.shape
    slack = np.eye(n)[:, zeros]
    rows, bounds = np.hstack([matrix, slack]), [(None, None)] * p + [(0, 1)] * slack.shape[1]
    gains = -np.r_[np.zeros(p), np.ones(slack.shape[1])]
    best = linprog(gains, rows[zeros], np.zeros(zeros.sum()), rows[~zeros], np.zeros((~zeros).sum()), bounds)
    return slack @ best.x[p:] > 0.5


@pytest.mark.parametrize("formula", ["~ arm * line", "~ arm + day + line", "~ donor + arm", "~ arm + line + dose"])
def test_exact_zeros_are_those_of_a_linear_programme(formula, double):
    rng, samples = np.random.default_rng(0), np.arange(18)
    factors = {"arm": samples % 2, "donor": samples // 2, "line": samples // 6, "day": samples // 2 % 3}
    sheet = pd.DataFrame(factors).astype(str).assign(dose=samples % 3)
    zeros = rng.random((60, 18)) < rng.uniform(0.3, 0.85, (60, 1))
    zeros[:, 0] &= ~zeros[:, 1:].all(axis=1)
    design = build_design(formula, sheet, [])
    with computing(double(np.ones((18, 60)))) as table:
        responses = take_responses(table, None)[0]
        found = host(exact_zeros(responses, double(zeros) > 0, design.absorbed).everywhere(responses)) == 0
    assert np.array_equal(found, [by_linear_programme(design.matrix, gene) for gene in zeros])


def fit_of(formula="~ line * arm", logs=LOGS, **options):
    return gx.lm(logs, formula, SHEET.set_axis(COUNTS.index), zeros=(COUNTS == 0)[::-1], **options)


def test_exact_zeros_count_as_missing_for_the_variance():
    holed = LOGS.mask((COUNTS == 0) & (COUNTS.columns != "all"))
    fit, without = fit_of(), gx.lm(holed, "~ line * arm", SHEET.set_axis(COUNTS.index))
    assert fit.df_residual.tolist() == [4, 2, 6, 0, 8] and fit.status.tolist() == ["ok"] * 3 + ["no data", "ok"]
    assert_allclose(fit.residual_variance, without.residual_variance)
    pd.testing.assert_frame_equal(fit.criteria(), without.criteria())
    pd.testing.assert_frame_equal(fit.variance_models(), without.variance_models())


@pytest.mark.parametrize("holed", [False, True])
def test_a_zero_is_only_an_upper_bound(holed):
    logs = LOGS.drop(index="s1").reindex(LOGS.index) if holed else LOGS
    table = fit_of(logs=logs).contrast("arm", within="line").set_index(["gene", "term"])
    plain = gx.lm(logs, "~ line * arm", SHEET.set_axis(COUNTS.index)).contrast("arm", within="line")
    plain = plain.set_index(["gene", "term"])["estimate"]
    for neither in (("q", "b - a | line=p"), ("pa", "b - a | line=q"), ("shallow", "b - a | line=p")):
        assert plain[neither] > 0.9 and table.loc[neither, ["estimate", "p"]].tolist() == [0, 1]
    for shown in (("pa", "b - a | line=p"), ("q", "b - a | line=q"), ("all", "b - a | line=p")):
        assert table.loc[shown, "estimate"] == pytest.approx(plain[shown])
    assert table.loc["none", "estimate"].isna().all()


def test_all_tables_agree_on_an_interaction():
    fit = fit_of()
    t = fit.coefficients(terms="line:arm")["t"]
    assert t[0] == t[2] == 0
    for kind in (1, 2, 3):
        assert_allclose(fit.anova(kind)["f"][2::3], t**2)
    assert_allclose(fit.compare(fit_of("~ line + arm"))["f"], t**2)


def test_a_level_keeps_its_bound():
    predicted = fit_of().predict(SHEET[3:4])
    assert_allclose(predicted["estimate"][:3], LOGS[3:6].mean()[:3])


@pytest.mark.parametrize(("zeros", "said"), [(np.zeros((12, 2)), "shape"), (COUNTS.to_numpy(), "must be True where")])
def test_zeros_is_a_mask_of_the_table(zeros, said):
    with pytest.raises(gx.InputError, match=said):
        gx.lm(LOGS.to_numpy(), "~ line", SHEET, zeros=zeros)
