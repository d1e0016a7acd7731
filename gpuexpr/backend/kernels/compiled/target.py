"""What this process compiles for: one float type, on one processor."""

import os
from typing import TypeVar

import numba

from gpuexpr.backend.kernels.cache import processor
from gpuexpr.backend.kernels.machine import FLOAT_VARIABLE, REGISTERS_AT_ONCE

_Function = TypeVar("_Function")

BITS = int(os.environ.get(FLOAT_VARIABLE, "64"))
FLOAT = numba.float64 if BITS == 64 else numba.float32
#: Floats in one register.
REGISTER = 8 * processor().register_bytes // BITS
#: Floats in `lanes`.
WIDTH = REGISTERS_AT_ONCE * REGISTER

#: Compiled code allocates nothing and has no wrapper, so it needs nothing of Python or Numba when it runs.
STANDALONE = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """A kernel, or a step of one."""
    return numba.njit(forceinline=True, **STANDALONE)(function)
