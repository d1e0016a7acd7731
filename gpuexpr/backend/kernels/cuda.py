"""CUDA kernels, compiled by CuPy and trusted only once they agree with their definition on the card at hand."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import array_api_compat as compat
import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, is_float, map_arrays, to_host
from gpuexpr.errors import first_line, warn

#: A `cupy.RawModule`. CuPy ships no types.
_Module: TypeAlias = Any
#: Given the compiled file: pairs of its results on small inputs and of the definition's on the host.
Trial: TypeAlias = Callable[["Compiled"], Iterable[tuple[Any, Any]]]

_FUNCTION = re.compile(r"^KERNEL\((\d+)\) (\w+)\((.*?)\)", re.MULTILINE | re.DOTALL)
_PARAMETER = re.compile(r"(const )?(long long|\w+)(\*?) \w+")
_TYPES = {"bool": np.bool_, "int": np.int32, "long long": np.int64, "double": np.float64}
#: Enough to fill the largest card. A trial has so few that each block must take several tiles.
_BLOCKS, _BLOCKS_IN_A_TRIAL = 4096, 4

_lock = threading.Lock()


class Function(NamedTuple):
    """What the source says of one ``KERNEL``."""

    threads: int
    #: For each: "const " if it is only read, its type, and "*" if it is an array.
    parameters: list[tuple[str, str, str]]


def functions_of(source: str) -> dict[str, Function]:
    return {
        name: Function(int(threads), _PARAMETER.findall(listed)) for threads, name, listed in _FUNCTION.findall(source)
    }


@dataclass(frozen=True)
class Compiled:
    """A file's functions on one card and in one float type. `size` is its constant ``SIZE``."""

    module: _Module
    functions: dict[str, Function]
    space: Space
    size: int
    #: How many blocks a launch aims at, where it has the choice.
    blocks: int = _BLOCKS

    def launch(self, name: str, blocks: int, *arguments: Array | float | None, shared: int = 0) -> None:
        """Numbers take the types that the function declares, and arrays must have them. None is a null pointer."""
        threads, parameters = self.functions[name]
        given = tuple(self._as_declared(value, *kind) for value, kind in zip(arguments, parameters, strict=True))
        if blocks:
            self.module.get_function(name)((blocks,), (threads,), given, shared_mem=shared)

    def launch_over(self, name: str, count: int, *arguments: Array | float | None) -> None:
        """With a thread for each of `count` items."""
        self.launch(name, ceil_div(count, self.functions[name].threads), *arguments)

    def parts(self, pieces: int, others: int) -> int:
        """How many blocks share out `pieces` of the rows, when each is repeated for so many `others`."""
        return min(pieces, ceil_div(self.blocks, others))

    def _as_declared(self, value: Array | float | None, constant: str, kind: str, pointer: str) -> object:
        dtype = self.space.host_dtype if kind == "real" else _TYPES[kind]
        if not pointer:
            return dtype(value)
        if value is None:
            return np.intp(0)
        array: Array = contiguous(value) if constant else value
        # A card would read such an array as garbage, without a word.
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"A kernel wants contiguous {np.dtype(dtype)}, not {array.shape} of {array.dtype}.")
        return array

    def beside(self, launcher: Callable[..., Any], definition: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """One case of a trial. `arguments` are on the host."""

        def place(array: Host) -> Array:
            return self.space.floats(array) if is_float(array) else self.space.adopt(array)

        return launcher(self, *map_arrays(place, arguments)), definition(*map_arrays(np.copy, arguments))


def added_up(partials: Array, space: Space) -> Array:
    """The sum of the blocks' results, along the first axis."""
    return partials[0] if len(partials) == 1 else space.xp.sum(partials, axis=0)


class CudaKernel:
    """A file beside this one. If it has `sizes`, it is compiled for each that is asked for, to keep it in registers."""

    def __init__(self, file: str, trial: Trial, sizes: Iterable[int] = (0,)) -> None:
        self.file, self._trial, self.sizes = file, trial, tuple(sizes)
        #: Per card, float type and size: the functions or None, and why not.
        self._outcomes: dict[tuple[int, int, int], tuple[Compiled | None, str]] = {}

    def source(self, itemsize: int, size: int = 0) -> str:
        texts = (Path(__file__).with_name(name).read_text(encoding="utf-8") for name in ("common.cuh", self.file))
        return f"typedef {'float' if itemsize == 4 else 'double'} real;\n#define SIZE {size}\n{''.join(texts)}"

    def loaded(self, space: Space, size: int = 0) -> Compiled | None:
        """None if the definition must run."""
        if settings.kernels is False or size not in self.sizes or not compat.is_cupy_namespace(space.xp):
            return None
        key = (space.device.id, space.itemsize, size)
        with _lock:
            if key not in self._outcomes:
                self._outcomes[key] = self._compile_and_try(space, size)
                if failure := self.failure(space, size):
                    warn(f"The CUDA kernel {self.file} {failure}. Slower array calls take its place.")
        return self._outcomes[key][0]

    def failure(self, space: Space, size: int = 0) -> str:
        return self._outcomes[space.device.id, space.itemsize, size][1]

    def _compile_and_try(self, space: Space, size: int) -> tuple[Compiled | None, str]:
        import cupy

        source = self.source(space.itemsize, size)
        try:
            with space.active():
                compiled = Compiled(cupy.RawModule(code=source), functions_of(source), space, size)
                cases = self._trial(replace(compiled, blocks=_BLOCKS_IN_A_TRIAL))
                agrees = all(_agree(*pair, 1000 * space.eps) for case in cases for pair in _arrays_of(*case))
        except MemoryError:
            raise
        except Exception as error:
            return None, f"does not compile or run ({first_line(error)})"
        return (compiled, "") if agrees else (None, "disagrees with its definition on this card")


def _arrays_of(found: object, expected: object) -> Iterator[tuple[Host, Host]]:
    ours: list[Array] = []
    defined: list[Host] = []
    map_arrays(ours.append, found), map_arrays(defined.append, expected)
    return zip(map(to_host, ours), defined, strict=True)


def _agree(ours: Host, defined: Host, tolerance: float) -> bool:
    """To a share of the typical value, since a few may be markers such as infinity."""
    if not is_float(defined):
        return bool(np.array_equal(ours, defined))
    typical = np.quantile(np.abs(defined[np.abs(defined) < 1e20]), 0.9)
    return ours.shape == defined.shape and bool(np.allclose(ours, defined, tolerance, tolerance * typical, True))
