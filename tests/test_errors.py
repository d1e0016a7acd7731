"""Errors cross between processes, and sizes beyond a limit are refused before any work."""

import inspect
import pickle
import pkgutil
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.errors import LIMITS, name_some

X = np.random.default_rng(0).normal(size=(60, 2))


def test_every_error_survives_pickling():
    names = (found.name for found in pkgutil.walk_packages(gx.__path__, "gpuexpr."))
    modules = [import_module(name) for name in names if "__main__" not in name and ".compiled." not in name]
    classes = {member for module in modules for member in vars(module).values() if inspect.isclass(member)}
    errors = [kind for kind in classes if issubclass(kind, Exception) and kind.__module__.startswith("gpuexpr")]
    assert len(errors) > 8
    for kind in errors:
        arguments = list(inspect.signature(kind).parameters) if inspect.isfunction(kind.__init__) else ["message"]
        copy = pickle.loads(pickle.dumps(error := kind(*arguments)))
        assert (type(copy), str(copy), vars(copy)) == (kind, str(error), vars(error))


def test_a_message_gives_the_ends_of_a_huge_name():
    assert len(shown := name_some(["a" + "z" * 100_000 + "b"])) < 250 and shown[1] + shown[-2] == "ab"


#: What each function needs beside the size under test.
NEEDS = {
    **dict.fromkeys(("fit_mixture", "select_mixture"), (("n_components", 2),)),
    **dict.fromkeys(("kmeans", "pam", "stability"), (("k", 2),)),
    "fit_hmm": (("n_states", 2),),
    "bootstrap_lrt": (("max_components", 2),),
    "impute": (("method", "pca"),),
}
OF_ONE_TABLE = [
    *NEEDS,
    *[
        "compare_ip",
        "compare_ip_models",
        "pca",
        "mds",
        "neighbors",
        "histogram",
        "kernel_density",
        "parallel_analysis",
        "explore",
    ],
    "mixed_clustering",
]
SIZES = [
    (name, size)
    for name in OF_ONE_TABLE
    for size in inspect.signature(getattr(gx, name)).parameters
    if size in LIMITS and size != "seed"
]


@pytest.mark.parametrize(("name", "size"), SIZES)
def test_a_billion_of_anything_is_refused(name, size):
    x = np.where(np.arange(X.size).reshape(X.shape) == 0, np.nan, X) if name == "impute" else X
    with pytest.raises(gx.InputError, match=f"{size} is 1,000,000,000; the limit is"):
        getattr(gx, name)(np.tile(x, 2) if name == "impute" else x, **dict(NEEDS.get(name, ())) | {size: 10**9})


@pytest.mark.parametrize(
    "words",
    ["mixture --starts", "cluster --starts", "compare --starts", "cluster --k", "pca --components", "pca --workers"],
)
def test_the_command_refuses_before_it_looks_for_the_file(cli, words):
    status, text = cli(*words.split(), 10**9, "absent.tsv")
    assert status == 2 and f"{words.split()[1]} is 1,000,000,000; the limit is" in text


def test_a_seed_has_no_limit():
    assert gx.kmeans(X, 2, seed=2**100).converged


SHEET = pd.DataFrame({name: np.random.default_rng(ord(name)).normal(size=60) for name in "abcdefghijkl"})
SHEET = SHEET.assign(u=np.arange(60) % 30, v=np.arange(60) % 29, w=np.arange(60) % 28)


@pytest.mark.parametrize(
    "formula",
    [
        "(a+b)^18",
        "a**1000000000",
        "(a+b+c+d+e+f)^9",
        "*".join("abcdefghijkl"),
        "C(u):C(v):C(w)",
        "poly(a, 100000)",
        "bs(a, df=1000000)",
    ],
)
def test_a_formula_that_would_explode_is_refused(formula):
    with pytest.raises(gx.InputError, match="limit"):
        gx.lm(X, f"~ {formula}", SHEET)


def test_ordinary_powers_are_expanded():
    assert gx.lm(X, "~ (a+b+c+d+e)^3 + poly(f, 3)", SHEET).coefficients()["term"].nunique() == 1 + 5 + 10 + 10 + 3
