"""What a call does when the GPU runs out of memory: stream its table from the host, then leave it to the CPU."""

import gc
import re
import sys
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import TypeVar

from gpuexpr.backend.devices import OutOfDeviceMemory, empty_pool, free_memory
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Space
from gpuexpr.errors import InputError, first_line, warn

_Output = TypeVar("_Output")
#: Outside CuPy's pool, each of CUDA's libraries reports a full card with an error of its own, under one of these names.
_FULL_CARD = re.compile(r"cudaErrorMemoryAllocation|(CUDA|NVRTC)_ERROR_OUT_OF_MEMORY|\bCU\w+_ALLOC(ATION)?_FAILED")


@dataclass
class _Attempt:
    must_stream: bool = False
    #: Where a table went up whole, if one did, so that streaming could still help.
    uploaded_to: Space | None = None


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def goes_up_whole(size: int, space: Space) -> bool:
    """Whether a host table of `size` bytes is kept on a device, rather than streamed to it on each pass."""
    attempt = _attempt.get() or _Attempt()
    whole = not attempt.must_stream and size <= free_memory(space) // 2
    if whole:
        attempt.uploaded_to = space
    return whole


def is_out_of_memory(error: BaseException) -> bool:
    """Whether it is a GPU, and not the host, that is out of memory."""
    if isinstance(error, InputError) or (cupy := sys.modules.get("cupy")) is None:
        return isinstance(error, OutOfDeviceMemory)
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError) or bool(_FULL_CARD.search(str(error)))


def fallback_reason(error: Exception) -> str:
    cause = error.shortage if isinstance(error, OutOfDeviceMemory) else first_line(error).rstrip(".")
    return f"The GPU has too little memory, so the CPU was used. {cause}."


def _streaming_if_needed(call: Callable[[], _Output]) -> _Output:
    attempt = _Attempt()
    token = _attempt.set(attempt)
    try:
        try:
            return call()
        except Exception as error:
            if attempt.uploaded_to is None or not is_out_of_memory(error):
                raise
        # Out of the handler, the traceback no longer holds the first attempt's arrays.
        gc.collect()
        empty_pool(attempt.uploaded_to)
        attempt.must_stream = True
        return call()
    finally:
        _attempt.reset(token)


def with_fallback(function: Callable[..., _Output]) -> Callable[..., _Output]:
    """A public function that takes `device`, made to show progress, and to start again when the GPU is full.

    Only the outermost call starts again, so that the steps of one analysis never disagree on where its arrays are.
    """

    @wraps(function)
    def guarded(*arguments: object, **options: object) -> _Output:
        with progress(function.__name__):
            return attempted(*arguments, **options)

    def attempted(*arguments: object, **options: object) -> _Output:
        if options.get("device") in (None, "cpu") or _attempt.get() is not None:
            return function(*arguments, **options)
        try:
            return _streaming_if_needed(lambda: function(*arguments, **options))
        except Exception as error:
            if options["device"] != "auto" or not is_out_of_memory(error):
                raise
            reason = fallback_reason(error)
        gc.collect()
        warn(reason)
        return function(*arguments, **options | {"device": "cpu"})

    # Pickle finds a function by its module and name.
    guarded.__module__ = "gpuexpr"
    return guarded
