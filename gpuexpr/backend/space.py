"""Where arrays live, and the transfers between the host and a device."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, TypeVar

import array_api_compat as compat
import numpy as np

from gpuexpr.backend.aliases import Array as Array
from gpuexpr.backend.aliases import ArrayDevice, Namespace
from gpuexpr.backend.aliases import ArrayLike as ArrayLike
from gpuexpr.backend.aliases import DType as DType
from gpuexpr.backend.aliases import Host as Host
from gpuexpr.backend.cupy_namespace import cupy_namespace
from gpuexpr.backend.lean import lean_numpy
from gpuexpr.backend.settings import under_routes
from gpuexpr.backend.tensors import is_plain, is_tensor, shareable, tensor_to_host
from gpuexpr.backend.threads import single_threaded_blas

Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Space:
    """An array library, one of its devices and a float type. Every new array comes from one."""

    xp: Namespace
    device: ArrayDevice
    dtype: DType

    def __reduce__(self) -> tuple[Callable[[Array], "Space"], tuple[Array]]:
        """A module cannot be pickled, so a space is rebuilt from an empty array of its own."""
        with self.active():
            return space_of, (self.empty(0),)

    @cached_property
    def on_host(self) -> bool:
        return bool(compat.is_numpy_namespace(self.xp))

    @cached_property
    def itemsize(self) -> int:
        return 4 if self.dtype == self.xp.float32 else 8

    @property
    def host_dtype(self) -> DType:
        return np.float32 if self.itemsize == 4 else np.float64

    @cached_property
    def eps(self) -> float:
        return float(np.finfo(self.host_dtype).eps)

    @property
    def tiny(self) -> float:
        return float(np.finfo(self.host_dtype).tiny)

    @property
    def wide(self) -> "Space":
        """The same place in float64, for sums and small systems, if the device has that type."""
        if self.itemsize == 8 or not _has_float64(self.xp, self.device):
            return self
        return Space(self.xp, self.device, self.xp.float64)

    @property
    def narrow(self) -> "Space":
        return Space(self.xp, self.device, self.xp.float32)

    def floats(self, values: ArrayLike) -> Array:
        """Bring numbers here, in this float type. No copy is made if they already are."""
        if not self._holds(values):
            values = self.adopt(np.asarray(to_host(values), dtype=self.host_dtype))
        return values if values.dtype == self.dtype else self.xp.astype(values, self.dtype)

    def adopt(self, values: ArrayLike) -> Array:
        """Bring an array here, keeping its type."""
        if self._holds(values):
            return values
        if not compat.is_cupy_array(values) or self.on_host:
            values = to_host(values)
        if compat.is_torch_namespace(self.xp):
            values = shareable(to_host(values))
        return values if self.on_host else self.xp.asarray(values, device=self.device)

    def index(self, values: ArrayLike) -> Array:
        return self.adopt(np.asarray(values, dtype=np.int64))

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, dtype=self.dtype, device=self.device)

    def full(self, value: float, *shape: int) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def ones(self, *shape: int) -> Array:
        return self.full(1.0, *shape)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.dtype, device=self.device)

    def arange(self, start: int, stop: int | None = None) -> Array:
        return self.xp.arange(start, stop, dtype=self.xp.int64, device=self.device)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Enclose a computation: CuPy computes on the current device, wherever its operands are.

        Floating-point warnings are off, because validity is carried by masks. Kernels are chosen afresh.
        """
        entered = hasattr(self.device, "__enter__") and not compat.is_torch_namespace(self.xp)
        current = self.device if entered else nullcontext()
        with current, np.errstate(all="ignore"), single_threaded_blas(), under_routes({}):
            yield

    def _holds(self, values: ArrayLike) -> bool:
        if self.on_host or isinstance(values, np.ndarray):
            return self.on_host and type(values) is np.ndarray
        here = is_array(values) and _library(values) is self.xp and compat.device(values) == self.device
        return here and is_plain(values)


def _library(array: Array) -> Namespace:
    return cupy_namespace() if compat.is_cupy_array(array) else compat.array_namespace(array)


def _has_float64(xp: Namespace, device: ArrayDevice) -> bool:
    if compat.is_numpy_namespace(xp) or compat.is_cupy_namespace(xp):
        return True
    return "float64" in xp.__array_namespace_info__().dtypes(device=device)


_NUMPY = lean_numpy()
_HOST_SPACES = {4: Space(_NUMPY, "cpu", np.float32), 8: Space(_NUMPY, "cpu", np.float64)}


def host_space(itemsize: int = 8) -> Space:
    return _HOST_SPACES[itemsize]


def is_array(value: object) -> bool:
    return bool(compat.is_array_api_obj(value)) and not isinstance(value, np.generic)


def space_of(array: Array) -> Space:
    """The space of an array. Anything but float32 computes in float64."""
    if isinstance(array, (np.ndarray, np.generic)):
        return _HOST_SPACES[4 if array.dtype.char == "f" else 8]
    xp = _library(array)
    single = Space(xp, compat.device(array), xp.float32)
    return single if array.dtype == xp.float32 else single.wide


def namespace(array: Array) -> Namespace:
    return _NUMPY if type(array) is np.ndarray else space_of(array).xp


def unmasked(values: ArrayLike) -> ArrayLike:
    """A masked array, or a list of them, with missing values for what is masked. Anything else is left as it is."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, list | tuple):
        if not any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
            return values
        items = [None if item is np.ma.masked else unmasked(item) for item in values]
        has_text = any(isinstance(item, str) for item in items)
        return items if has_text else [np.nan if item is None else item for item in items]
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    if values.dtype.kind in "fiub":
        return np.where(values.mask, np.nan, values.data)
    return np.where(values.mask, np.array(None), values.data.astype(object))


def to_host(array: ArrayLike) -> Host:
    """The one way from a device to the host. On a GPU it waits for the queued work.

    Masked entries come back as missing values: NaN, or None among labels.
    """
    if isinstance(array, np.ndarray) or not is_array(array):
        return np.asarray(unmasked(array))
    if compat.is_cupy_array(array):
        return array.get()
    return tensor_to_host(array) if is_tensor(array) else np.from_dlpack(array, device="cpu")


def map_arrays(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """Apply a function to each array within tuples, lists, dicts and dataclasses."""
    node: Any = tree
    if type(node) is np.ndarray or (not isinstance(node, tuple) and is_array(node)):
        node = function(node)
    elif isinstance(node, tuple) and hasattr(node, "_fields"):
        node = type(node)(*(map_arrays(function, item) for item in node))
    elif isinstance(node, tuple | list):
        node = type(node)(map_arrays(function, item) for item in node)
    elif isinstance(node, dict):
        node = {key: map_arrays(function, item) for key, item in node.items()}
    elif dataclasses.is_dataclass(node) and not isinstance(node, type | Space):
        names = (field.name for field in dataclasses.fields(node))
        node = dataclasses.replace(node, **{name: map_arrays(function, getattr(node, name)) for name in names})
    mapped: Tree = node
    return mapped


def is_float(array: Array) -> bool:
    if isinstance(array, np.ndarray):
        return bool(array.dtype.kind == "f")
    return bool(namespace(array).isdtype(array.dtype, "real floating"))
