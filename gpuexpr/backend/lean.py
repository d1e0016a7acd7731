"""NumPy's namespace, with its commonest functions freed of their wrappers, which outweigh the work on small arrays."""

from types import ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np


def _reduction(ufunc: Any, result: Any = None) -> Any:
    def reduce(x: Any, /, *, axis: Any = None, dtype: Any = result, keepdims: bool = False) -> Any:
        return ufunc.reduce(x, axis, dtype, None, keepdims)

    return reduce


_sum = _reduction(np.add)


def _mean(x: Any, /, *, axis: Any = None, keepdims: bool = False) -> Any:
    if type(axis) is int and x.dtype == np.float64:
        return _sum(x, axis=axis, keepdims=keepdims) / x.shape[axis]
    return np.mean(x, axis=axis, keepdims=keepdims)


def _with(module: ModuleType, **replacements: Any) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module), **replacements)
    return copy


def lean_numpy() -> ModuleType:
    xp = compat.array_namespace(np.empty(0))
    return _with(
        xp,
        sum=_sum,
        max=_reduction(np.maximum),
        min=_reduction(np.minimum),
        all=_reduction(np.logical_and, bool),
        any=_reduction(np.logical_or, bool),
        mean=_mean,
        reshape=lambda x, shape: x.reshape(shape),
        take=lambda x, indices, axis=None: x.take(indices, axis),
        arange=np.arange,
        empty=np.empty,
        eye=np.eye,
        full=np.full,
        zeros=np.zeros,
        linalg=_with(xp.linalg, diagonal=lambda x: x.diagonal(0, -2, -1)),
    )
