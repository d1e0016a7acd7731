"""That every kernel is registered, and that the mistakes of writing a new one are named."""

import os
import re
import subprocess
import sys

import pytest

import gpuexpr as gx
from gpuexpr.backend.kernels import catalogue
from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.space import host_space
from tests.support import ROOT

REMEDY = "keep each primitive at the top level of a module that MODULES names, in backend/kernels/catalogue.py"


def declared(kind):
    """The first argument of each call of the class, anywhere in the package."""
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "gpuexpr").rglob("*.py"))
    return sorted(name for source in sources for name in re.findall(rf'\b{kind}\(\s*(?:\w+=)?"([^"]+)"', source))


def test_every_cpu_kernel_is_registered():
    assert declared("CpuKernel") == sorted(kernel.name for kernel in catalogue.CPU_KERNELS), REMEDY


def test_every_cuda_kernel_is_registered():
    registered = sorted(kernel.file for kernel in catalogue.CUDA_KERNELS)
    assert declared("CudaKernel") == registered, REMEDY
    assert {path.name for path in (ROOT / "gpuexpr").rglob("*.cu")} == set(registered), REMEDY


def test_an_unregistered_kernel_says_so():
    kernel = CpuKernel("squares.square")
    with gx.configure(kernels=True):
        assert kernel.loaded(host_space()) is None
    assert "squares.square is not registered" in kernel.failure(host_space())


@pytest.mark.parametrize(
    ("annotation", "complaint"),
    [
        ("Floats", r"a must be annotated as float, int or like Annotated\[Floats, 2\]"),
        ("float", r"does not compile: .*'shape'.*distances\.py\", line \d+"),
    ],
)
def test_the_compilers_last_line_names_the_mistake(annotation, complaint):
    program = (
        "from gpuexpr.backend.kernels.compiled.compiler import CpuKernel, compile_kernel\n"
        "from gpuexpr.backend.kernels.compiled.distances import Floats, cityblock\n"
        f"cityblock.py_func.__annotations__['a'] = {annotation}\n"
        "compile_kernel(CpuKernel('distances.cityblock'))"
    )
    variables = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_DISABLE_JIT": "0"}
    compiler = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True)
    assert re.search(complaint, compiler.stderr.splitlines()[-1]), compiler.stderr
