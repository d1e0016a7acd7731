"""The trials behind `gpuexpr doctor`: none is missing, and each runs on the strict namespace."""

import inspect
import re

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.cli.trials import TOLERANCES, TRIALS, Inputs, difference, outcome
from tests.support import ROOT, Backend

ON_THE_HOST = {
    "annotation_overlap",
    "call_regions",
    "load_mixture",
    "select_device",
    "simulate_ip",
    "to_host",
    "variable_distances",
}


def test_every_public_function_has_a_trial():
    assert {name for name in gx.__all__ if inspect.isfunction(getattr(gx, name))} == set(TRIALS) | ON_THE_HOST


@pytest.mark.parametrize("name", TRIALS)
def test_the_strict_namespace_agrees_with_numpy(name):
    expected = outcome(TRIALS[name], Inputs(0.01, lambda values: np.asarray(values, float)), None)
    found = outcome(TRIALS[name], Inputs(0.01, Backend("strict", "float64")), None)
    assert difference(found, expected) < TOLERANCES["float64"]


def test_nothing_calls_what_makes_cupy_wait_in_secret():
    sources = {path.name: path.read_text() for path in (ROOT / "gpuexpr").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"(xp|namespace\(\w+\))\.(clip|sign)\(", text)] == []
