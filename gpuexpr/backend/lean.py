"""NumPy's namespace, with its commonest functions freed of their wrappers, which outweigh the work on small arrays."""

from collections.abc import Callable
from types import ModuleType

import array_api_compat as compat
import numpy as np

from gpuexpr.backend.aliases import DType, Host


def _reduction(reduce_along: Callable[..., Host], result: DType | None = None) -> Callable[..., Host]:
    def reduce(
        x: Host, /, *, axis: int | tuple[int, ...] | None = None, dtype: DType | None = result, keepdims: bool = False
    ) -> Host:
        return reduce_along(x, axis, dtype, None, keepdims)

    return reduce


_sum = _reduction(np.add.reduce)


def _mean(x: Host, /, *, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Host:
    if type(axis) is int and x.dtype == np.float64:
        return _sum(x, axis=axis, keepdims=keepdims) / x.shape[axis]
    return np.mean(x, axis=axis, keepdims=keepdims)


def _with(module: ModuleType, **replacements: object) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module), **replacements)
    return copy


def lean_numpy() -> ModuleType:
    xp = compat.array_namespace(np.empty(0))
    return _with(
        xp,
        sum=_sum,
        max=_reduction(np.maximum.reduce),
        min=_reduction(np.minimum.reduce),
        all=_reduction(np.logical_and.reduce, bool),
        any=_reduction(np.logical_or.reduce, bool),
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
