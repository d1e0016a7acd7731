"""Puts the emulated cuBLAS, cuSOLVER and Thrust where CuPy looks for the real ones."""

import sys
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.emulator import activity, cublas, cusolver
from tests.emulator.cards import DeviceFault, current
from tests.emulator.matrices import TYPES, vector


def _counted(name, routine):
    def call(handle, *arguments):
        if handle != current.number + 1:
            raise DeviceFault(f"{name} runs on card {current.number} with a handle of card {handle - 1}")
        activity.note_call(name, current.number)
        with np.errstate(all="ignore"):
            routine(*arguments)

    return call


def _library(source):
    routines = source.ROUTINES | {
        letter + name: partial(routine, TYPES[letter])
        for name, routine in source.TYPED_ROUTINES.items()
        for letter in "sd"
    }
    return {
        **source.CONSTANTS,
        **{name: _counted(name, routine) for name, routine in routines.items()},
        **{f"{name}_bufferSize": lambda *_: 1 for name in routines},
        "create": lambda: current.number + 1,
        "destroy": lambda _: None,
    }


def _register(name, contents):
    sys.modules[name] = module = ModuleType(name)
    vars(module).update(contents)
    return module


def replace_before_import():
    from cupy_backends.cuda import libs

    libs.cublas = _register(f"{libs.__name__}.cublas", _library(cublas))
    extras = {"createParams": lambda: 1, "destroyParams": lambda _: None, "xsyevd_bufferSize": lambda *_: (1, 1)}
    libs.cusolver = _register(f"{libs.__name__}.cusolver", _library(cusolver) | extras)
    libs.nvrtc.getVersion = lambda: (13, 0)


def _rows(address, dtype, shape):
    return vector(address, dtype, int(np.prod(shape))).reshape(shape)


def _sort(dtype, data, _keys, shape):
    activity.note_call("sort", current.number)
    _rows(data, dtype, shape).sort(kind="stable")


def _argsort(dtype, order, data, _keys, shape):
    activity.note_call("argsort", current.number)
    _rows(order, np.int64, shape)[:] = _rows(data, dtype, shape).argsort(kind="stable")


def replace_after_import():
    import cupy
    import cupyx

    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = _sort, _argsort
    # CuPy's sparse matrices can be made and read; any routine of cuSPARSE is an AttributeError.
    cupyx.cusparse = _register("cupyx.cusparse", {"MatDescriptor": SimpleNamespace(create=lambda: None)})
    cupyx.cusolver = _register("cupyx.cusolver", {"check_availability": lambda _: True, "syevj": cusolver.syevj})
