"""When a CPU kernel runs in place of its definition, and how it is called."""

import ctypes
import math
import os
import struct
import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpuexpr.backend.kernels import machine
from gpuexpr.backend.kernels.cache import Build
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, DType, Host, Space
from gpuexpr.errors import first_line

#: Seconds that a call must save to pay for loading LLVM.
_WORTH_LOADING = 0.1
#: Seconds that calls must have lost before one waits for Numba.
_WORTH_WAITING = 4.0
_CACHE_LINE = 64

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Loaded:
    """A kernel in one float type, ready to be called."""

    def __init__(self, entry: Callable[[bytes], None], arguments: str, itemsize: int) -> None:
        self._entry = entry
        self._dtype = np.dtype(f"f{itemsize}")
        elements = {"f": self._dtype, "d": np.dtype(np.float64), "i": np.dtype(np.int64), "b": np.dtype(bool)}
        self._kinds = [(elements[letter], ndim) for letter, ndim in machine.parse_arguments(arguments)]
        self._pack = struct.Struct("".join(_table_format(dtype, ndim) for dtype, ndim in self._kinds)).pack
        self._register = machine.register_bytes() // itemsize
        #: How many floats the kernel works on at once.
        self.width = machine.REGISTERS_AT_ONCE * self._register

    def __call__(self, *arguments: Host | float) -> None:
        table: list[Host | float] = []
        for value, (dtype, ndim) in zip(arguments, self._kinds, strict=True):
            if not ndim:
                table.append(value)
            elif isinstance(value, np.ndarray) and value.dtype == dtype and value.ndim == ndim and _is_packed(value):
                table += (value.ctypes.data, *value.shape, *value.strides)
            else:
                given = f"{value.shape} of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
                raise TypeError(f"A kernel wants {ndim} axes of packed {dtype}, not {given}.")
        self._entry(self._pack(*table))

    def lanes(self, *shape: int) -> Host:
        """Room for lanes at each index of `shape`."""
        return self._aligned(np.empty, (*shape, self.width))

    def tallies(self, *shape: int) -> Host:
        """A register of zeros at each index of `shape`."""
        return self._aligned(np.zeros, (*shape, self._register))

    def _aligned(self, create: Callable[[int, DType], Array], shape: tuple[int, ...]) -> Host:
        raw = create(math.prod(shape) * self._dtype.itemsize + _CACHE_LINE, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(raw))
        return np.ndarray(shape, self._dtype, raw, -address % _CACHE_LINE)


def _table_format(dtype: DType, ndim: int) -> str:
    """`struct`'s letters for an argument: a pointer with a shape and strides, a float64 or an int64."""
    if ndim:
        return f"P{2 * ndim}q"
    return "d" if dtype.kind == "f" else "q"


def _is_packed(array: Host) -> bool:
    return bool(array.strides[-1] == array.itemsize or array.shape[-1] == 1 or array.size == 0)


def packed(array: Host) -> Host:
    """The array, or a copy of it, with no gaps along its last axis."""
    return array if _is_packed(array) else np.ascontiguousarray(array)


def row_weights(weights: Host | None, block: Host) -> Host:
    """The weights as a kernel takes them, with ones for None."""
    if weights is not None:
        return weights if weights.ndim > 1 else packed(weights)
    # Rounded up to a power of two, so that blocks of many heights share one array.
    length = 1 << len(block).bit_length()
    return _ones(length, block.dtype)[: len(block)]


@lru_cache(maxsize=8)
def _ones(length: int, dtype: DType) -> Host:
    return np.ones(length, dtype)


class _Variant:
    """What this process knows of a kernel in one float type. No failure here is an error: the definition runs."""

    def __init__(self, name: str, arguments: str, itemsize: int) -> None:
        self._arguments, self._itemsize = arguments, itemsize
        self.build = Build(name, arguments, 8 * itemsize)
        self.loaded: Loaded | None = None
        self.failure = ""
        self._seconds_lost = 0.0

    def seek(self, saving: float) -> Loaded | None:
        """Load the code if it is stored. If not, wait for it only once doing without has cost as much."""
        if self.loaded is not None:
            return self.loaded
        with _lock:
            try:
                if self.loaded is None and not self.failure:
                    self._load_or_begin(saving)
            except Exception as error:
                self.failure = first_line(error)
        return self.loaded

    def _load_or_begin(self, saving: float) -> None:
        is_worth_waiting = self._seconds_lost + saving >= _WORTH_WAITING
        code = self.build.finish() if is_worth_waiting else self.build.stored()
        if code is None:
            self._seconds_lost += saving
            self.build.begin()
        else:
            self.loaded = Loaded(machine.link(code), self._arguments, self._itemsize)


class CpuKernel:
    """A function of `compiled`, named ``module.function``.

    `arguments` has a code for each: ``f`` for the data's float type, ``d`` for float64, ``i`` for int64 or
    ``b`` for a mask, followed for an array by its number of axes. `itemsizes` are the float types it is compiled for.
    Keep it at the top level of a module that `catalogue.MODULES` names.
    """

    def __init__(self, name: str, arguments: str, itemsizes: tuple[int, ...] = (8, 4)) -> None:
        self.name, self.arguments, self.itemsizes = name, arguments, itemsizes
        self._variants = {itemsize: _Variant(name, arguments, itemsize) for itemsize in itemsizes}

    def pays(self, space: Space, saving: float, *, paid: bool = False) -> bool:
        """Whether to use it for a whole call, in which it would save about `saving` seconds.

        `paid` says that another kernel of the same call has borne the cost of loading LLVM.
        Once the code is stored, the answer depends on the size of the work alone, so that a call
        gives the same digits each time.
        """
        if not self._may_run(space):
            return False
        if settings.kernels is True:
            return self.loaded(space) is not None
        return (paid or saving >= _WORTH_LOADING) and self._variants[space.itemsize].seek(saving) is not None

    def loaded(self, space: Space) -> Loaded | None:
        """For a block of work that `pays` accepted, perhaps in another process. None if it cannot run here."""
        return self._variants[space.itemsize].seek(math.inf) if self._may_run(space) else None

    def failure(self, space: Space) -> str:
        """Why it could not be compiled or loaded, if that was tried and failed."""
        return self._variants[space.itemsize].failure

    def build(self, itemsize: int) -> Build:
        return self._variants[itemsize].build

    def _may_run(self, space: Space) -> bool:
        return space.on_host and settings.kernels is not False and space.itemsize in self._variants
