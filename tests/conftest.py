import pytest

from gpuexpr.cli import main
from tests import emulator
from tests.support import BACKENDS, Backend


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning")
    config.addinivalue_line("filterwarnings", "ignore::gpuexpr.errors.DataWarning")
    config.addinivalue_line("markers", "cupy: runs on CuPy; ci/cupy.sh selects these")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark what runs on CuPy. Tests that need the emulator are left out of a run without it."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if "gpu" in item.fixturenames or any(isinstance(p, Backend) and p.library == "cupy" for p in parameters):
            item.add_marker("cupy")
    if not emulator.is_installed():
        config.hook.pytest_deselected(items=[item for item in items if "gpu" in item.fixturenames])
        items[:] = [item for item in items if "gpu" not in item.fixturenames]


@pytest.fixture(params=BACKENDS, ids=str)
def backend(request):
    """NumPy and the strict namespace's second device in both float types, and CuPy on a real or emulated GPU."""
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if not b.single], ids=str)
def double(request) -> Backend:
    """The same in float64 only, for comparisons to many digits."""
    return request.param


@pytest.fixture
def gpu(monkeypatch):
    """The real CuPy on two emulated cards, with counters. See tests/emulator/control.py."""
    from gpuexpr.backend.kernels.cuda import CudaKernel
    from tests.emulator.activity import unrecorded
    from tests.emulator.control import EmulatedGPU

    # A kernel's trial is made once in a process, so counting it would make counts depend on the order of the tests.
    monkeypatch.setattr(CudaKernel, "_compile_and_try", unrecorded()(CudaKernel._compile_and_try))
    yield (emulated := EmulatedGPU())
    emulated.restore()


@pytest.fixture
def cli(tmp_path, capsys, monkeypatch):
    """Run a command in this process, in an empty folder. Returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, "".join(capsys.readouterr())

    return run
