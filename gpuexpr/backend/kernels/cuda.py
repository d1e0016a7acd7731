"""CUDA kernels, compiled by CuPy and trusted only once they agree with their definition on the card at hand."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, to_host
from gpuexpr.errors import first_line, warn

#: A `cupy.RawKernel`. CuPy ships no types.
RawKernel: TypeAlias = Any
#: Given the compiled kernel and a space: its results on a small input, and those of the definition on the host.
Trial = Callable[[RawKernel, Space], tuple[Sequence[Array], Sequence[Host]]]

_lock = threading.Lock()


class CudaKernel:
    """The function `name` of a file beside this one."""

    def __init__(self, file: str, name: str, trial: Trial) -> None:
        self.file, self.name, self._trial = file, name, trial
        #: Per card and float type: the kernel or None, and why not.
        self._outcomes: dict[tuple[int, int], tuple[RawKernel | None, str]] = {}

    def source(self, itemsize: int) -> str:
        text = Path(__file__).with_name(self.file).read_text(encoding="utf-8")
        return f"typedef {'float' if itemsize == 4 else 'double'} real;\n{text}"

    def loaded(self, space: Space) -> RawKernel | None:
        """None if the definition must run."""
        if settings.kernels is False or space.on_host or not compat.is_cupy_namespace(space.xp):
            return None
        key = (space.device.id, space.itemsize)
        with _lock:
            if key not in self._outcomes:
                self._outcomes[key] = self._compile_and_try(space)
                if failure := self.failure(space):
                    warn(f"The CUDA kernel {self.name} {failure}. Slower array calls take its place.")
        return self._outcomes[key][0]

    def failure(self, space: Space) -> str:
        return self._outcomes[space.device.id, space.itemsize][1]

    def _compile_and_try(self, space: Space) -> tuple[RawKernel | None, str]:
        import cupy

        try:
            with space.active():
                kernel = cupy.RawKernel(self.source(space.itemsize), self.name)
                found, expected = self._trial(kernel, space)
                found = [to_host(array) for array in found]
        except MemoryError:
            raise
        except Exception as error:
            return None, f"does not compile or run ({first_line(error)})"
        tolerance = 1000 * space.eps
        for ours, defined in zip(found, expected, strict=True):
            largest = np.nanmax(np.abs(defined))
            if not np.allclose(ours, defined, rtol=tolerance, atol=tolerance * largest, equal_nan=True):
                return None, "disagrees with its definition on this card"
        return kernel, ""
