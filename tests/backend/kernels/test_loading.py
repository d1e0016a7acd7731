"""When the CPU kernels are compiled and loaded, and that nothing which goes wrong there reaches the user."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend.kernels import cache, cityblock
from gpuexpr.backend.kernels.cpu import Loaded
from gpuexpr.backend.kernels.machine import identity, processors
from gpuexpr.backend.space import host_space
from tests.support import ROOT

#: Enough rows to pay for loading the kernel, but not for compiling it.
MEDIUM = 1200
PROGRAM = """
import json, sys, warnings
import numpy as np, gpuexpr as gx
from scipy.spatial.distance import pdist
from gpuexpr.backend.kernels import cache, cityblock
warnings.simplefilter("error")
{before}
x = np.random.default_rng(0).normal(size=({rows}, 100))
np.testing.assert_allclose(gx.pdist(x, "cityblock"), pdist(x, "cityblock"), rtol=1e-12)
variant, compilers = cityblock.absolute_gaps.cpu[0]._variants[8], list(cache._begun.values())
print(json.dumps({{"loaded": variant.loaded is not None, "failure": variant.failure, "began": len(compilers),
                  "modules": sorted({{"numba", "llvmlite"}} & set(sys.modules)), "pids": [c.pid for c in compilers]}}))
"""


class Machine:
    """A home with no compiled code, and programs that are run in it."""

    def __init__(self, home):
        self.home, self.folder, self.pids = home, home / "gpuexpr" / "kernels", []

    def start(self, rows, before="", **variables):
        variables = {"NUMBA_CACHE_DIR": str(self.home), "GPUEXPR_KERNELS": "", "PYTHONPATH": str(ROOT)} | variables
        program = PROGRAM.format(rows=rows, before=before)
        return subprocess.Popen(
            [sys.executable, "-c", program], env=os.environ | variables, stdout=-1, stderr=-1, text=True, cwd=self.home
        )

    def outcome(self, process):
        printed, complaints = process.communicate()
        assert process.returncode == 0 and not complaints, complaints
        self.pids += (found := json.loads(printed))["pids"]
        return found

    def run(self, rows, before="", **variables):
        return self.outcome(self.start(rows, before, **variables))

    def warm(self):
        assert cityblock.absolute_gaps.cpu[0].loaded(host_space()) is not None
        build = cityblock.absolute_gaps.cpu[0].build(8)
        self.folder.mkdir(parents=True)
        return shutil.copy(cache.lasting_folder() / build.file, self.folder / build.file)

    def break_module(self, name):
        (self.home / "broken").mkdir()
        (self.home / "broken" / f"{name}.py").write_text("raise ImportError('needs an older NumPy')")
        return os.pathsep.join([str(self.home / "broken"), str(ROOT)])


@pytest.fixture
def machine(tmp_path):
    import psutil

    with gx.configure(kernels=True):
        yield (made := Machine(tmp_path))
    for process in map(psutil.Process, filter(psutil.pid_exists, made.pids)):
        process.kill()


def test_small_work_loads_and_compiles_nothing(machine):
    assert machine.run(100) == {"loaded": False, "failure": "", "began": 0, "modules": [], "pids": []}
    assert not machine.folder.exists()


def test_first_runs_do_not_wait_and_only_one_compiles_for_the_next(machine):
    firsts = [machine.outcome(process) for process in [machine.start(MEDIUM) for _ in range(3)]]
    assert sum(first["began"] for first in firsts) == 1 and not any(first["failure"] for first in firsts)
    assert not next(first for first in firsts if first["began"])["loaded"]
    for _ in range(2000):
        if any(machine.folder.glob("distances.cityblock-64-*.code")):
            break
        time.sleep(0.1)
    later = machine.run(MEDIUM)
    assert later["loaded"] and later["modules"] == ["llvmlite"] and not later["began"]


def test_stored_code_is_used_by_size_alone_and_never_when_off(machine):
    machine.warm()
    assert not machine.run(100)["loaded"] and machine.run(100, GPUEXPR_KERNELS="1")["loaded"]
    assert machine.run(MEDIUM, "gx.configure(kernels=False)")["modules"] == []
    assert machine.run(MEDIUM, GPUEXPR_KERNELS="0")["modules"] == []


def test_damaged_code_is_compiled_again(machine):
    stored = machine.warm()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-200] + bytes(200))
    assert machine.run(100, GPUEXPR_KERNELS="1")["loaded"] and stored.read_bytes()[-200:] == whole[-200:]


def test_code_for_another_processor_is_not_used(machine):
    machine.warm()
    assert machine.run(100, GPUEXPR_KERNELS="1", NUMBA_CPU_NAME="generic")["loaded"]
    assert len(list(machine.folder.glob("*.code"))) == 2


def test_code_that_another_user_could_have_written_is_not_run(machine):
    stored = machine.warm()
    assert stored.stat().st_mode & 0o022 == 0 and cache._read_code(stored)
    assert cache._read_code(shutil.copy(stored, stored.with_name("other.code"))) is None
    stored.chmod(0o664)
    assert cache._read_code(stored) is None
    if os.geteuid() == 0:
        stored.chmod(0o644)
        os.chown(stored, 54321, -1)
        assert cache._read_code(stored) is None


def test_code_that_was_built_into_an_image_serves_users_on_other_processors(machine):
    family, image = processors()[-1].name, machine.home / "image"
    umask = "import os; os.umask(0o002)"
    machine.run(100, umask, GPUEXPR_KERNELS="1", NUMBA_CACHE_DIR=str(image / "share"), NUMBA_CPU_NAME=family)
    [code] = image.rglob("*.code")
    assert (code.parent.stat().st_mode & 0o777, code.stat().st_mode & 0o777) == (0o755, 0o644)
    used = machine.run(MEDIUM, f"sys.prefix = {str(image)!r}")
    assert used["loaded"] and not used["began"] and not any(machine.folder.iterdir())


def test_unlike_builds_of_python_do_not_share_code(monkeypatch):
    usual = identity(processors()[0])
    monkeypatch.setattr(sys, "abiflags", "t", raising=False)
    assert identity(processors()[0]) != usual


def test_with_nowhere_to_store_only_work_that_must_is_compiled_for(machine):
    # A file in the folder's place stops root too, as permissions would not.
    (machine.home / "gpuexpr").touch()
    medium = machine.run(MEDIUM)
    assert not medium["loaded"] and not medium["began"]
    (machine.home / "scratch").mkdir()
    assert machine.run(100, GPUEXPR_KERNELS="1", TMPDIR=str(machine.home / "scratch"))["loaded"]
    assert not any((machine.home / "scratch").iterdir())


@pytest.mark.parametrize("module", ["numba", "llvmlite"])
def test_a_compiler_that_does_not_import_leaves_array_calls(machine, module):
    variables = {"PYTHONPATH": machine.break_module(module), "GPUEXPR_KERNELS": "1"}
    found = machine.run(100, **variables)
    assert not found["loaded"] and "older NumPy" in found["failure"]
    variables["NUMBA_CACHE_DIR"] = str(machine.home)
    arguments = [sys.executable, "-m", "gpuexpr", "doctor", "--compile", "--device", "cpu"]
    doctor = subprocess.run(arguments, env=os.environ | variables, capture_output=True, text=True, cwd=machine.home)
    assert doctor.returncode == 0 and "CPU kernels: not available" in doctor.stdout and "older NumPy" in doctor.stdout


def test_doctor_says_which_path_runs(cli):
    with gx.configure(kernels=True):
        assert "CPU kernels: in use" in cli("doctor", "--compile", "--device", "cpu")[1]
    with gx.configure(kernels=False):
        assert "CPU kernels: off" in cli("doctor", "--device", "cpu")[1]


@pytest.mark.parametrize("value", ["off", "False", 2])
def test_the_switch_refuses_other_values(value):
    with pytest.raises(gx.InputError, match="kernels is"):
        gx.configure(kernels=value)


def test_doctor_refuses_to_compile_what_it_could_not_store(cli, monkeypatch):
    monkeypatch.setattr(cache, "lasting_folder", lambda: None)
    status, text = cli("doctor", "--compile")
    assert status == 2 and "NUMBA_CACHE_DIR" in text


def test_a_kernel_is_given_addresses_and_shapes_and_no_python_object():
    """The layout of an array object differs between builds of Python, which may share a folder of kernels."""
    tables, view = [], np.zeros((6, 8))[1::2, 2:7]
    Loaded(tables.append, [("rows", "float64", 2), ("count", "int64", 0)], 8)(view, 9)
    assert np.frombuffer(tables[0], np.int64).tolist() == [view.ctypes.data, 3, 5, 128, 8, 9]
