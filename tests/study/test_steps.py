"""Decisions travel as typed steps, and notes, methods and summary.json are written from them."""

import json
import pkgutil
from importlib import import_module
from string import Formatter

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io import read_summary
from gpuexpr.stats.filtering import MostVariableKept, VariablesDropped
from gpuexpr.study.binding.noise import NoiseModelled
from gpuexpr.study.design.baseline import BaselineChosen
from gpuexpr.study.expression.cell_types import InCellType
from gpuexpr.study.expression.steps import ModelFitted
from gpuexpr.table.steps import Step
from tests.study.tables import SHEET, counts, logs


def kinds_of_step():
    for module in pkgutil.walk_packages(import_module("gpuexpr.study").__path__, "gpuexpr.study."):
        import_module(module.name)
    import_module("gpuexpr.io")
    return sorted(Step.__subclasses__(), key=lambda kind: kind.__name__)


@pytest.mark.parametrize("kind", kinds_of_step(), ids=lambda kind: kind.__name__)
def test_a_steps_sentences_use_only_its_own_facts_and_its_methods_name_no_option(kind):
    def texts(template):
        return [template] if isinstance(template, str) else list(template.values())

    used = {name for text in texts(kind.NOTE) + texts(kind.METHOD) for _, name, _, _ in Formatter().parse(text) if name}
    assert used <= {*kind.__dataclass_fields__, *dir(kind)}
    assert not any("--" in text or "{OPTION}" in text for text in texts(kind.METHOD))


def test_a_step_words_its_facts():
    dropped = VariablesDropped(1, "gene", "constant or empty", "'a'")
    assert dropped.note() == "Dropped 1 gene as constant or empty: 'a'."
    assert dropped.method() == "We removed 1 gene as constant or empty."
    assert MostVariableKept(5, 9000, "gene").method() == "We kept the 5 most variable of 9,000 genes."
    assert BaselineChosen("asked", "diet", "fish").note() == ""


def test_a_users_braces_stay_text():
    study = gx.differential_expression(logs(), SHEET.replace({"ctl": "{a.b}", "trt": "{how}"}))
    assert "'{a.b}'" in study._all(BaselineChosen)[0].note()


def test_the_summary_holds_the_steps_with_their_facts(cli):
    counts().T.to_csv("counts.csv")
    SHEET.to_csv("sheet.csv")
    assert cli("test", "counts.csv", "--samples", "sheet.csv", "--no-report", "--out", "o")[0] == 0
    steps = read_summary("o")["steps"]
    expected = {"step": "BaselineChosen", "how": "control", "factor": "group", "level": "ctl", "option": "--reference"}
    assert expected in steps and len({json.dumps(step) for step in steps}) == len(steps)
    assert [step["kind"] for step in steps if step["step"] == "ScaleRecognised"] == ["counts"]


@pytest.mark.parametrize("formula", [None, "~ group", "~ day + group"])
def test_the_step_names_the_test_that_was_run(formula):
    sheet = SHEET.assign(day=list("xy") * 4)
    study = gx.differential_binding(counts().T, samples=sheet, formula=formula, n_starts=1)
    assert study._all(NoiseModelled) == [NoiseModelled("counts")]


def test_the_methods_of_cell_types_give_the_first_types_figures():
    donor, kind = np.arange(400) % 10, np.arange(400) // 200
    cells = pd.DataFrame({"donor": donor.astype(str), "cell_type": np.array(["B", "T"])[kind], "g": donor % 2 == 0})
    reads = np.random.default_rng(0).poisson(5, (400, 100)) * ~np.outer(kind, np.arange(100) < 30).astype(bool)
    study = gx.differential_expression(reads, cells, "~ g", pseudobulk="donor,cell_type")
    fitted = [step for step in study._all(InCellType) if isinstance(step.taken, ModelFitted)]
    assert [(step.name, step.taken.n_genes, bool(step.method())) for step in fitted] == [
        ("B", 100, True),
        ("T", 70, False),
    ]
