"""Whatever a heading or a level holds, it is a name and never code."""

import pickle
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.cli import main
from gpuexpr.linear.quoting import term
from gpuexpr.study.binding.noise import ComparisonAdjusted
from gpuexpr.study.cells.donors import pseudobulk_advice
from gpuexpr.study.design.factors import FormulaNeeded

pytestmark = pytest.mark.filterwarnings("ignore::gpuexpr.errors.DataWarning")

MARK = "open('mark','w').close()"
CODE = [
    f"x` + {{{MARK}}} + `y",
    f"x`) + I({MARK}) + C(`y",
    f"x\\` + I({MARK}) + `y",
    f'it\'s") + I({MARK}) + Q("',
    f"x'\" + str({MARK}) + \"'",
    f"I({MARK})",
    f"{{{MARK}}}",
]
SIGNS = ["`", "``", "`a`", "a\\", "a\\b", "a\nb", "a~b", "a|b", "a + b", "a:b", "a/b", "{0}", "a)", "(a", "a[", "5%"]
ODD = [".", "0", "a²", "class", "a#b", "_name0_", "Q('a')", "$(a)", "e\N{COMBINING ACUTE ACCENT}"]
SAMPLES = [f"s{j}" for j in range(12)]
GROUP, BLOCK = np.repeat([0, 1], 6), np.tile([0, 1, 2], 4)
Y = pd.DataFrame(np.random.default_rng(0).normal(8, 1, (12, 60)), SAMPLES, [f"g{i}" for i in range(60)])
DIFFERENCE = (Y[GROUP == 1].mean() - Y[GROUP == 0].mean()).to_numpy()


@pytest.fixture(autouse=True)
def nothing_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not Path("mark").exists()


def sheet_of(columns):
    return pd.DataFrame(columns, SAMPLES)


def command(*words):
    with pytest.raises(SystemExit) as stopped:
        main(list(words))
    return stopped.value.code


@pytest.mark.parametrize("name", CODE + SIGNS + ODD)
def test_a_heading_serves_in_every_part_of_a_formula(name):
    text, numbers = sheet_of({name: np.array(["u", "v"])[GROUP]}), sheet_of({name: GROUP})
    assert gx.lm(Y, f"~ {term(name)}", text).terms == ["Intercept", f"{name}[T.v]"]
    for coding in ("treatment", "sum"):
        for formula, sheet in ((f"~ {term(name)}", text), (f"~ C({term(name)})", numbers)):
            fit = pickle.loads(pickle.dumps(gx.lm(Y, formula, sheet, coding=coding)))
            assert fit.contrast(name).estimate.to_numpy() == pytest.approx(DIFFERENCE)
    slope = gx.lm(Y, f"~ center({term(name)})", numbers)
    assert slope.contrast([0, 1]).estimate.to_numpy() == pytest.approx(DIFFERENCE)
    mixed = gx.lmm(Y.iloc[:, :2], f"~ 1 + (1 | {term(name)})", sheet_of({name: BLOCK}))
    assert set(mixed.variances().term) == {name, "residual"}


@pytest.mark.parametrize("name", CODE)
def test_the_default_model_and_the_suggested_one_fit_the_column(name):
    study = gx.differential_expression(Y, sheet_of({name: np.array(["control", name])[GROUP]}), normalize="none")
    assert study.fit.contrast(name).estimate.to_numpy() == pytest.approx(DIFFERENCE)
    sheet = sheet_of({name: GROUP, f"{name}2": np.array(list("abc"))[BLOCK]})
    with pytest.raises(FormulaNeeded) as raised:
        gx.differential_expression(Y, sheet)
    study = gx.differential_expression(Y, sheet, raised.value.example, normalize="none")
    assert study.fit.contrast(name).estimate.to_numpy() == pytest.approx(DIFFERENCE)


@pytest.mark.parametrize("name", CODE[:2])
def test_commands_take_such_a_heading_from_an_h5ad(name):
    anndata = pytest.importorskip("anndata")
    obs = sheet_of({name: pd.Categorical.from_codes(GROUP, ["u", "v"])})
    anndata.AnnData(Y.to_numpy(), obs, pd.DataFrame(index=Y.columns)).write_h5ad("x.h5ad")
    assert command("test", "x.h5ad", "--out", "tested") == 0
    assert command("explore", "x.h5ad", "--remove-batch", name, "--no-report", "--out", "explored") == 0


@pytest.mark.parametrize("name", [*CODE[:4], "a + b", "a:b"])
def test_compare_adjusts_for_such_a_column(name):
    x = pd.DataFrame(np.random.default_rng(1).normal(8, 0.3, (400, 12)), columns=SAMPLES)
    sheet = sheet_of({"condition": np.array(["control", "treated"])[GROUP], name: np.array(list("abc"))[BLOCK]})
    found = gx.differential_binding(x, samples=sheet, formula=f"~ {term(name)} + condition")
    assert [step.terms in (name, term(name)) for step in found._all(ComparisonAdjusted)] == [True]


def test_a_column_that_would_pass_for_the_intercept_is_refused():
    with pytest.raises(gx.InputError, match=r"column '1'.*rename"):
        gx.differential_expression(Y, sheet_of({"1": np.array(["u", "v"])[GROUP]}))


@pytest.mark.parametrize("formula", ["~ `a``b`", "~ C(`a``b`)", "~ Q('a`b')"])
def test_a_quoted_name_that_the_sheet_lacks_is_named(formula):
    with pytest.raises(gx.InputError, match="uses 'a`b'"):
        gx.lm(Y, formula, sheet_of({"a": GROUP}))


def test_a_suggested_option_is_one_word_of_the_shell():
    kind = "cell type; $(a)"
    advice = pseudobulk_advice(sheet_of({"donor": np.array(list("abc"))[BLOCK], kind: np.array(["T", "B"])[GROUP]}))
    assert shlex.split(advice.partition("--pseudobulk")[2]) == [f"donor,{kind}."]


def test_a_bar_in_a_name_does_not_divide_a_contrast():
    sheet = sheet_of({"a|b": np.array(["u", "v|w"])[GROUP], "c|d": np.array(list("xyz"))[BLOCK]})
    asked = ["a|b", "a|b | c|d", "2 * a|b[T.v|w]"]
    study = gx.differential_expression(Y, sheet, "~ `a|b` + `c|d`", contrast=asked)
    assert set(study.contrasts.term) == {"v|w - u", *(f"v|w - u | c|d={level}" for level in "xyz"), asked[2]}
