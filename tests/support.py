"""What tests share: the backends, one table of tolerances, and the reference files."""

import json
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import array_api_strict
import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
TOLERANCES = {"float64": 1e-9, "float32": 3e-4}
#: Functions with a trial that compute where their input is.
WITHOUT_DEVICE_OPTION = {"adjust_pvalues", "contingency", "log10_pvalues", "squareform"}
host = gx.to_host


@dataclass(frozen=True)
class Backend:
    library: str
    dtype: str

    def __str__(self):
        return f"{self.library}-{self.dtype}"

    @property
    def single(self):
        return self.dtype == "float32"

    @property
    def tolerance(self):
        return TOLERANCES[self.dtype]

    def __call__(self, values):
        """Values on this backend. NumPy's are read-only, which catches any change to an input."""
        array = np.array(values, dtype=self.dtype)
        if self.library == "strict":
            return array_api_strict.asarray(array, device=array_api_strict.Device("device1"))
        if self.library == "cupy":
            import cupy

            return cupy.asarray(array)
        array.flags.writeable = False
        return array

    def holds(self, array):
        """Whether a result came back in this library, on this device, in this float type."""
        like = self([0.0])
        return type(array) is type(like) and array.device == like.device and array.dtype == like.dtype

    def close(self, actual, expected, tolerance=None):
        """Compare, relative to the largest expected value."""
        expected, tolerance = np.asarray(expected, dtype=float), max(tolerance or 0, self.tolerance)
        scale = np.nanmax(np.abs(expected), initial=0) or 1
        np.testing.assert_allclose(host(actual), expected, rtol=tolerance, atol=tolerance * scale)


LIBRARIES = ["numpy", "strict"] + ["cupy"] * (gx.select_device("auto").name != "cpu")
BACKENDS = [Backend(library, dtype) for library in LIBRARIES for dtype in TOLERANCES]


def shared(relative):
    """A file of the shared material. Its absence skips the test, except in CI."""
    path = SHARED / relative
    if not path.exists():
        reason = f"{relative} is not in ../shared"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return path


def data(relative):
    return shared(f"data/{relative}")


def expected(name):
    return json.loads(shared("reference/expected.json").read_text())[name]


def nutrimouse():
    genes, lipids, diet, genotype = (
        pd.read_csv(data(f"course/nutrimouse/{name}.csv")) for name in ("gene", "lipid", "diet", "genotype")
    )
    return genes, lipids, pd.concat([diet, genotype], axis=1)


@cache
def r_results():
    """Simulated data and R's answers, from reference/make.R."""
    stored = json.loads((ROOT / "tests/reference/r_results.json").read_text())
    cases = {name: case["value"] for name, case in stored["cases"].items()}
    return np.array(stored["y"], float), pd.DataFrame(stored["samples"]), np.array(stored["counts"], float), cases


def blobs(n, p, k=3, spread=5.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    return rng.normal(size=(n, p)) + spread * rng.normal(size=(k, p))[labels], labels


def same_partition(first, second):
    first, second = host(first), host(second)
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))
