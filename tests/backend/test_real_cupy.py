"""The real package without the emulator, as on a machine that has CuPy and no driver."""

import importlib.util
import os
import subprocess
import sys

import pytest

from tests.support import LIBRARIES, ROOT


def with_cupy(*arguments):
    path = os.environ.get("GPUEXPR_TEST_CUPY", "")
    if not path and importlib.util.find_spec("cupy") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("CuPy is not installed; run ci/test.sh")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([path, str(ROOT)])}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


@pytest.mark.skipif("cupy" in LIBRARIES, reason="this machine has a working GPU")
def test_without_a_driver_auto_falls_back_and_cuda_refuses(tmp_path):
    program = "import gpuexpr as gx; print(gx.pdist([0, 3], device='auto'), gx.select_device())"
    program += "; gx.pdist([0, 3], device='cuda')"
    tried = with_cupy("-c", program)
    assert "[3.]" in tried.stdout and "name='cpu'" in tried.stdout and "driver" in tried.stdout
    assert "InputError: device 'cuda' cannot be used" in tried.stderr
    doctor = with_cupy("-m", "gpuexpr", "doctor", "--out", str(tmp_path))
    assert doctor.returncode == 0 and "CuPy: 1" in doctor.stdout and "nvidia-smi" in doctor.stdout
