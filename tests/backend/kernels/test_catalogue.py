"""That every kernel is registered, and that the mistakes of writing a new one are named."""

import os
import re
import subprocess
import sys

import pytest

import gpuexpr as gx
from gpuexpr.backend.kernels import catalogue, merging
from gpuexpr.backend.kernels.cpu import CpuKernel
from gpuexpr.backend.space import host_space
from tests.support import ROOT

REMEDY = "keep each kernel at the top level of a module that MODULES names, in backend/kernels/catalogue.py"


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
    kernel = CpuKernel("squares.square", "f1 f1")
    with gx.configure(kernels=True):
        assert kernel.loaded(host_space()) is None
    assert "squares.square is not registered" in kernel.failure(host_space())


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("f2 f2", r"takes 5 arguments, but its CpuKernel has codes for 2"),
        ("f f2 i f2 f2", r"does not compile: .*'shape'.*distances\.py\", line \d+"),
    ],
)
def test_the_compilers_last_line_names_the_mistake(arguments, complaint):
    program = (
        "from gpuexpr.backend.kernels.compiled.compiler import CpuKernel, compile_kernel\n"
        f"compile_kernel(CpuKernel('distances.cityblock', {arguments!r}))"
    )
    variables = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_DISABLE_JIT": "0"}
    compiler = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True)
    assert re.search(complaint, compiler.stderr.splitlines()[-1]), compiler.stderr


@pytest.mark.parametrize("switch", [True, "auto"])
def test_a_float_type_without_a_kernel_goes_to_the_definition(switch):
    with gx.configure(kernels=switch):
        assert not merging.CHAIN.pays(host_space(4), 100.0)
        assert merging.CHAIN.loaded(host_space(4)) is None
