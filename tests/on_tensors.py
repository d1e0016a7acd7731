"""The pytest plugin of ci/torch.sh: the tests that take a backend get PyTorch, and the rest are left out."""

import numpy as np
import torch

from tests import support


class TensorBackend(support.Backend):
    def __call__(self, values):
        return torch.asarray(np.array(values, dtype=self.dtype))


support.BACKENDS[:] = [TensorBackend("torch", dtype) for dtype in support.TOLERANCES]
torch.set_num_threads(1)
torch.set_warn_always(True)


def pytest_configure(config):
    # PyTorch warns of memory that it must not share, and of operations that it will refuse one day.
    config.addinivalue_line("filterwarnings", "error::UserWarning:(torch|array_api_compat)")


def pytest_collection_modifyitems(items):
    items[:] = [
        item for item in items if item.path.name == "test_tensors.py" or {"backend", "double"} & set(item.fixturenames)
    ]
