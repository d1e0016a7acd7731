"""Every result prints its answer, as text and in a notebook."""

import inspect
import pkgutil
import re
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.cli.trials import TRIALS, Inputs, outcome
from gpuexpr.study.record import Check
from gpuexpr.table.result import Result
from tests.support import blobs


def kinds_of(base):
    return {kind for child in base.__subclasses__() for kind in (child, *kinds_of(child))}


@pytest.fixture(scope="module")
def results():
    """One of each class, caught as the trials make them."""
    for module in pkgutil.walk_packages(gx.__path__, "gpuexpr."):
        if "__main__" not in module.name and ".compiled." not in module.name:
            import_module(module.name)
    made, data = {}, Inputs(0.01, lambda values: np.asarray(values, float))

    def catching(function):
        return lambda *arguments, **options: keep(function(*arguments, **options))

    def keep(found):
        if isinstance(found, Result) and made.setdefault(type(found), found) is found:
            for part in vars(found).values():
                for each in part.values() if isinstance(part, dict) else [part]:
                    keep(each)
        return found

    with pytest.MonkeyPatch.context() as patch:
        for name, trial in TRIALS.items():
            if "Array" not in str(inspect.signature(getattr(gx, name)).return_annotation):
                patch.setattr(gx, name, catching(getattr(gx, name)))
                outcome(trial, data, None)
    keep(gx.fit_mixture(data.blobs, 2, model="EII").bootstrap(data.blobs, 3))
    keep(gx.lm(data.y, "~ diet", data.sheet).diagnostics())
    cells = pd.DataFrame({"donor": np.arange(240) % 6, "kind": np.repeat(["B", "T"], 120)})
    cells["condition"] = np.where(cells["donor"] < 3, "control", "treated")
    molecules = np.random.default_rng(0).poisson(np.linspace(1, 9, 80), (240, 80))
    keep(gx.differential_expression(molecules, cells, "~ condition", pseudobulk=["donor", "kind"]))
    return made


def test_every_class_says_its_answer_briefly(results):
    final = {kind for kind in kinds_of(Result) if not kind.__subclasses__() and kind.__module__.startswith("gpuexpr")}
    assert final <= set(results)
    for kind, result in results.items():
        text = repr(result)
        assert re.search(r"\d", text.splitlines()[0]), kind
        assert not re.search(r"array \(|DataFrame|Check\(|object at", text), text
        assert len(text.splitlines()) < 50 and result._repr_html_().startswith(f"<p><b>{kind.__name__}</b>")


def test_the_answers_are_the_results_own(results):
    x = pd.DataFrame(blobs(90, 12, 3)[0]).add_prefix("<gene>")
    fit = gx.kmeans(x, 3)
    assert re.search(rf"\n +2 +{fit.sizes[2]:.0f} +{fit.centers[2, 0]:.4g} ", repr(fit))
    assert "&lt;gene&gt;0" in fit._repr_html_() and "<gene>" not in fit._repr_html_()
    axes = gx.pca(x, 2)
    assert f"{axes.explained[1]:.4g}" in repr(axes) and str(axes.top_variables(1).index[0]) in repr(axes)
    study = next(result for kind, result in results.items() if kind.__name__ == "DifferentialExpression")
    found = study.top().query("p_adjusted <= 0.05 and term == 'diet[T.b]'")["estimate"]
    assert re.search(rf"diet\[T.b\] +{(found > 0).sum()} +{(found < 0).sum()}\n", repr(study))
    assert repr(replace(study, checks=(Check("depth", False, "Too shallow."),))).endswith("FAILED depth: Too shallow.")


def test_results_print_from_any_device(backend):
    x = backend(blobs(40, 3, 2)[0])
    for result in (gx.pca(x), gx.kmeans(x, 2), gx.pam(x, 2), gx.hclust(x), gx.hclust(x[:2, :]), gx.neighbors(x, 9)):
        assert len(repr(result).splitlines()) > 2
