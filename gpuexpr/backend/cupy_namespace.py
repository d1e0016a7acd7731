"""The `xp` of a space on a GPU: array-api-compat's namespace for CuPy, with two of its habits mended.

Reductions use the whole card, and an array is made on the card that it is meant for, whichever is current.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType

from gpuexpr.backend.aliases import Array, ArrayDevice, DType, Namespace
from gpuexpr.backend.folding import reductions

_CREATORS = ("arange", "empty", "eye", "full", "ones", "zeros")


def _heeding_device(create: Callable[..., Array]) -> Callable[..., Array]:
    def on_device(*arguments: object, device: ArrayDevice | None = None, **options: object) -> Array:
        if device is None:
            return create(*arguments, **options)
        with device:
            return create(*arguments, **options)

    return on_device


def _astype(array: Array, dtype: DType, /, *, copy: bool = True) -> Array:
    with array.device:
        return array.astype(dtype, copy=copy)


@cache
def cupy_namespace() -> Namespace:
    """It keeps the original's name, by which array-api-compat knows it for CuPy's."""
    original = import_module("array_api_compat.cupy")
    mended = ModuleType(original.__name__)
    creators = {name: _heeding_device(getattr(original, name)) for name in _CREATORS}
    vars(mended).update(vars(original) | reductions(original) | creators | {"astype": _astype})
    return mended
