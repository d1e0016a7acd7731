"""How a CPU kernel is loaded and called."""

import ctypes
import json
import math
import struct
import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gpuexpr.backend.forking import fork_safe
from gpuexpr.backend.kernels import machine
from gpuexpr.backend.kernels.cache import Build, processor
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, DType, Host, Space
from gpuexpr.errors import first_line

#: Seconds that calls must have lost before one waits for Numba.
_WORTH_WAITING = 4.0
_CACHE_LINE = 64

_lock = fork_safe(threading.RLock())


class Loaded:
    """A kernel in one float type, ready to be called. `parameters` has each one's name, type and number of axes."""

    def __init__(self, entry: Callable[[bytes], None], parameters: list[tuple[str, str, int]], itemsize: int) -> None:
        self._entry = entry
        self._dtype = np.dtype(f"f{itemsize}")
        self._kinds = [(name, np.dtype(element), ndim) for name, element, ndim in parameters]
        # An array is a pointer with its shape and strides, and a number a float64 or an int64.
        formats = (f"P{2 * ndim}q" if ndim else "d" if dtype.kind == "f" else "q" for _, dtype, ndim in self._kinds)
        self._pack = struct.Struct("".join(formats)).pack
        self._register = processor().register_bytes // itemsize
        #: How many floats the kernel works on at once.
        self.width = machine.REGISTERS_AT_ONCE * self._register

    def __call__(self, *arguments: Host | float) -> None:
        table: list[Host | float] = []
        for value, (name, dtype, ndim) in zip(arguments, self._kinds, strict=True):
            if not ndim:
                table.append(value)
            elif isinstance(value, np.ndarray) and value.dtype == dtype and value.ndim == ndim and _is_packed(value):
                table += (value.ctypes.data, *value.shape, *value.strides)
            else:
                given = f"{value.shape} of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
                raise TypeError(f"A kernel wants {ndim} axes of packed {dtype} for {name}, not {given}.")
        self._entry(self._pack(*table))

    def lanes(self, *shape: int) -> Host:
        """A buffer with lanes at each index of `shape`."""
        return self._aligned(np.empty, (*shape, self.width))

    def tallies(self, *shape: int) -> Host:
        """A register of zeros at each index of `shape`."""
        return self._aligned(np.zeros, (*shape, self._register))

    def _aligned(self, create: Callable[[int, DType], Array], shape: tuple[int, ...]) -> Host:
        raw = create(math.prod(shape) * self._dtype.itemsize + _CACHE_LINE, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(raw))
        return np.ndarray(shape, self._dtype, raw, -address % _CACHE_LINE)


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

    def __init__(self, name: str, itemsize: int) -> None:
        self._itemsize = itemsize
        self.build = Build(name, 8 * itemsize)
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
            parameters, _, code = code.partition(b"\n")
            self.loaded = Loaded(machine.link(code), json.loads(parameters), self._itemsize)


class CpuKernel:
    """A function of `compiled`, named ``module.function``, and the float types that it is compiled for."""

    def __init__(self, name: str, itemsizes: tuple[int, ...] = (8, 4)) -> None:
        self.name, self.itemsizes = name, itemsizes
        self._variants = {itemsize: _Variant(name, itemsize) for itemsize in itemsizes}

    def loaded(self, space: Space, saving: float = math.inf) -> Loaded | None:
        """None if it cannot run here, or is not stored and would save too few seconds to wait for."""
        may_run = space.on_host and settings.kernels is not False and space.itemsize in self._variants
        return self._variants[space.itemsize].seek(saving) if may_run else None

    def failure(self, space: Space) -> str:
        """Why it could not be compiled or loaded, if that was tried and failed."""
        return self._variants[space.itemsize].failure

    def build(self, itemsize: int) -> Build:
        return self._variants[itemsize].build
