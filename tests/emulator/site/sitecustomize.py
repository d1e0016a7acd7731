"""With this folder on PYTHONPATH, the first import of CuPy installs the emulator under it."""

import sys
from importlib.util import spec_from_loader
from pathlib import Path


class EmulatedCuPy:
    def find_spec(self, name, path=None, target=None):
        return spec_from_loader(name, self) if name == "cupy" else None

    def create_module(self, spec):
        return None

    def exec_module(self, placeholder):
        """The import returns whatever is left in `sys.modules`, which will be the real package."""
        sys.meta_path.remove(self)
        del sys.modules["cupy"]
        # First, since some packages install a `tests` of their own.
        sys.path.insert(0, str(Path(__file__).resolve().parents[3]))
        from tests.emulator import install

        install()


sys.meta_path.insert(0, EmulatedCuPy())
