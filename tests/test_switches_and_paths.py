"""Every boolean option refuses a word, and every path a number. Both are found from the public signatures."""

import inspect
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuexpr as gx
from gpuexpr.errors import check_path, check_switch
from tests.support import blobs

X, LABELS = blobs(24, 4)
SHEET = pd.DataFrame({"g": LABELS.astype(str), "mouse": np.arange(24) // 4})
#: What a required argument is given, by its name. A new function may need an entry here.
ARGUMENTS = {"x": X, "y": X, "X": X, "formula": "~ g", "samples": SHEET, "labels": LABELS, "spec": "g"}
ARGUMENTS |= {"n_components": 2, "frame": SHEET, "path": "x.tsv", "paths": "x.tsv", "reference": X[:, 0] ** 2}
ARGUMENTS |= {"other": X[:, 1] ** 2, "counts": np.round(X**2), "by": "g"}
MAKERS = {
    "LinearFit": lambda: gx.lm(X, "~ g", SHEET),
    "GLMFit": lambda: gx.glm(np.round(X**2), "~ g", SHEET),
    "MixedFit": lambda: gx.lmm(X, "~ g + (1 | mouse)", SHEET),
    "MixtureFit": lambda: gx.fit_mixture(X, 1),
    "fit": lambda: gx.fit_mixture(X, 1),
    "reduced": lambda: gx.lm(X, "~ 1", SHEET),
    "result": lambda: gx.pca(X),
}


@cache
def made(name):
    return MAKERS[name]()


def public_callables():
    """Each as its name, the class that owns it if it is a method, and the function."""
    for module in (gx, gx.io, gx.plot, gx.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.isclass(value):
                yield name, None, value
                continue
            if value in (gx.configure, gx.io.ReadOptions) or module is gx.sklearn:
                yield name, None, value
            for member, function in inspect.getmembers(value, inspect.isfunction):
                if not member.startswith("_") and function.__module__.startswith("gpuexpr"):
                    yield f"{name}.{member}", name, function


def options(is_wanted):
    return [
        pytest.param(owner, function, parameter.name, id=f"{name}-{parameter.name}")
        for name, owner, function in public_callables()
        for parameter in inspect.signature(function).parameters.values()
        if is_wanted(parameter)
    ]


def is_switch(parameter):
    plain = parameter.annotation in (bool, bool | None, "bool", "bool | None")
    return plain or isinstance(parameter.default, bool)


def is_path(parameter):
    return bool(re.search(r"\bPath(Like)?\b", str(parameter.annotation)))


def call(owner, function, option, value):
    given = {option: value}
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self":
            given[name] = made(owner)
        elif name == "ax":
            given[name] = Figure().subplots()
        elif name != option and parameter.default is parameter.empty and not str(parameter).startswith("*"):
            given[name] = made(name) if name in MAKERS else ARGUMENTS[name]
    if function is gx.compare_ip:
        given["x"] = gx.simulate_ip(500)[0]
    result = function(**given)
    # An estimator checks its options when it is fitted.
    if function.__module__ == "gpuexpr.sklearn":
        result.fit(X, LABELS)


@pytest.fixture(autouse=True)
def beside_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X[:, :2], columns=["a", "b"]).add(20).to_csv("x.tsv", sep="\t", index=False)


@pytest.mark.parametrize("value", ["False", 2])
@pytest.mark.parametrize(("owner", "function", "option"), options(is_switch))
def test_a_switch_refuses_anything_else(owner, function, option, value):
    with pytest.raises(gx.InputError, match=f"{option} is {value!r}; give True or False"):
        call(owner, function, option, value)


@pytest.mark.parametrize(("owner", "function", "option"), options(is_path))
def test_a_path_refuses_a_number(owner, function, option):
    # No descriptor has this number, so a function that tried to open it would fail rather than wait.
    with pytest.raises(gx.InputError, match=f"{option} is 987654; give a path"):
        call(owner, function, option, 987654)


def test_what_passes_for_a_switch():
    assert [check_switch("s", value) for value in (True, np.False_, 1, np.int8(0))] == [True, False, True, False]
    assert gx.lm(X, "~ g", SHEET, moderated=np.True_, trend=np.False_).prior_df is not None
    for value in (None, 0.0, "", [True], np.array([True, False])):
        with pytest.raises(gx.InputError, match="s is "):
            check_switch("s", value)


def test_what_passes_for_a_path():
    assert {check_path("p", value) for value in ("a", b"a", Path("a"))} == {Path("a")}
    for value in (None, True, SHEET, "a\0b"):
        with pytest.raises(gx.InputError, match="p is "):
            check_path("p", value)
