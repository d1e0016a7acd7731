"""Statistics of expression and ChIP data, written once for NumPy and CuPy.

The public names are listed in ``__init__.pyi``, and in `gpuexpr.io`, `gpuexpr.plot` and
`gpuexpr.sklearn`. All other modules are internal. Names are imported on first use, so that
``import gpuexpr`` stays quick.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# A star import must not need scikit-learn, nor hide the standard library's `io`.
__all__ = [name for name in _names if name not in ("io", "plot", "sklearn")]
