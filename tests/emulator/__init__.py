"""Two emulated cards under the real, unmodified CuPy. See docs/contributing.md for what this proves.

A process gets them by having `site/` on its PYTHONPATH, and so do its children.
"""

import os
import sys
from pathlib import Path

#: The emulator replaces private entry points, so it holds for one version. ci/environment.sh installs the same.
CUPY_VERSION = "14.2.0"
SITE = Path(__file__).parent / "site"


def cupy_folder():
    """Where ci/environment.sh puts the wheel: off the import path, so that the other tests see no CuPy."""
    return Path(os.environ.get("GPUEXPR_TEST_CUPY") or Path(sys.prefix, "cupy-without-driver"))


def is_installed():
    return "tests.emulator.runtime" in sys.modules


def install():
    """Import CuPy, with the emulator in the place of CUDA."""
    sys.path.append(str(cupy_folder()))
    # CUB is compiled into the wheel, for real cards. Without it CuPy uses kernels that it generates.
    os.environ["CUPY_ACCELERATORS"] = ""
    from tests.emulator import capsules, driver, libraries, runtime

    capsules.replace({"runtime": runtime.ENTRY_POINTS, "driver": driver.ENTRY_POINTS})
    libraries.replace_before_import()
    import cupy

    if cupy.__version__ != CUPY_VERSION:
        raise ImportError(f"The emulator is for CuPy {CUPY_VERSION}, not {cupy.__version__}.")
    cupy.cuda.compiler._compile_module_with_cache = driver.compile_module
    libraries.replace_after_import()
