import pytest

from gpuexpr.cli import main
from tests.standin import StandIn
from tests.support import BACKENDS, Backend


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning")
    config.addinivalue_line("filterwarnings", "ignore::gpuexpr.errors.DataWarning")


@pytest.fixture(params=BACKENDS, ids=str)
def backend(request):
    """NumPy and the strict namespace's second device in both float types, and CuPy if a GPU works."""
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if not b.single], ids=str)
def double(request) -> Backend:
    """The same in float64 only, for comparisons to many digits."""
    return request.param


@pytest.fixture
def gpu(monkeypatch):
    return StandIn(monkeypatch)


@pytest.fixture
def cli(tmp_path, capsys, monkeypatch):
    """Run a command in this process, in an empty folder. Returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, "".join(capsys.readouterr())

    return run
