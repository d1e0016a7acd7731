import pytest

from tests.support import BACKENDS, Backend


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning:gpuexpr")


@pytest.fixture(params=BACKENDS, ids=str)
def backend(request):
    """NumPy and the strict namespace's second device in both float types, and CuPy if a GPU works."""
    return request.param


@pytest.fixture(params=[b for b in BACKENDS if not b.single], ids=str)
def double(request) -> Backend:
    """The same in float64 only, for comparisons to many digits."""
    return request.param
