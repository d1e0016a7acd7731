"""Against the real package, installed without a driver by ci/test.sh."""

import ast
import importlib.util
import json
import os
import re
import subprocess
import sys

import pytest

from tests.support import LIBRARIES, ROOT

CHECK = """
import inspect, json, sys
import array_api_compat.cupy as xp, cupy
problems = []
for name, keywords in json.load(sys.stdin):
    try:
        found = eval(name)
    except AttributeError:
        problems.append(name)
        continue
    try:
        accepted = inspect.signature(found).parameters
    except (TypeError, ValueError):
        continue
    if not any(p.kind == p.VAR_KEYWORD for p in accepted.values()):
        problems += [f"{name}({keyword}=)" for keyword in keywords if keyword not in accepted]
print(problems)
"""


def with_cupy(*arguments, text=None):
    path = os.environ.get("GPUEXPR_TEST_CUPY", "")
    if not path and importlib.util.find_spec("cupy") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("CuPy is not installed; run ci/test.sh")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([path, str(ROOT)])}
    return subprocess.run([sys.executable, *arguments], input=text, env=environment, capture_output=True, text=True)


def used_names():
    used = {
        ("cupy.ndarray.get", ()),
        ("cupy.cuda.Device.mem_info", ()),
        ("cupy.cuda.MemoryPool.free_bytes", ()),
        ("cupy.ndarray.mT", ()),
    }
    for path in (ROOT / "gpuexpr").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "overwrite":
                used.add((f"xp.{node.args[0].value}", ()))
            target = node.func if isinstance(node, ast.Call) else node
            text = ast.unparse(target) if isinstance(target, ast.Attribute) else ""
            text = re.sub(r"^(.*\.xp|namespace\([^()]*\))\.", "xp.", re.sub(r"^runtime\.", "cupy.cuda.runtime.", text))
            if re.fullmatch(r"(xp|cupy)(\.[a-zA-Z]\w*)+", text):
                used.add((text, tuple(keyword.arg for keyword in getattr(node, "keywords", []) if keyword.arg)))
    return sorted(used)


def test_every_name_and_keyword_exists():
    names = used_names()
    assert len(names) > 80 and ("cupy.cuda.runtime.getDeviceCount", ()) in names
    checked = with_cupy("-c", CHECK, text=json.dumps([*names, ("xp.no_such_function", ()), ("xp.flip", ("order",))]))
    assert checked.stdout.strip() == "['xp.no_such_function', 'xp.flip(order=)']", checked.stderr


@pytest.mark.skipif("cupy" in LIBRARIES, reason="this machine has a working GPU")
def test_without_a_driver_auto_falls_back_and_cuda_refuses(tmp_path):
    program = "import gpuexpr as gx; print(gx.pdist([0, 3], device='auto'), gx.select_device())"
    program += "; gx.pdist([0, 3], device='cuda')"
    tried = with_cupy("-c", program)
    assert "[3.]" in tried.stdout and "name='cpu'" in tried.stdout and "driver" in tried.stdout
    assert "InputError: device 'cuda' cannot be used" in tried.stderr
    doctor = with_cupy("-m", "gpuexpr", "doctor", "--out", str(tmp_path))
    assert doctor.returncode == 0 and "CuPy: 1" in doctor.stdout and "nvidia-smi" in doctor.stdout
