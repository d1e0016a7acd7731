"""Redirects CuPy's calls of the CUDA runtime and driver to Python functions.

CuPy's Cython modules take these calls from capsules, each named by its C signature. A ctypes callback cannot raise,
and running out of memory must, so a C function with that signature is written for each.
"""

import ctypes
import re
from importlib import import_module

from tests.emulator.toolchain import build_library

_PRELUDE = """
#include <stddef.h>
#include <stdint.h>
struct PyObject;
extern "C" {
PyObject* PyObject_CallFunction(PyObject*, const char*, ...);
long long PyLong_AsLongLong(PyObject*);
void Py_DecRef(PyObject*);
}
template <class T> T returned(PyObject* result, T failure) {
  if (!result) return failure;
  T number = PyLong_AsLongLong(result);
  Py_DecRef(result);
  return number;
}
"""
#: By return type, the value on which Cython looks for an exception.
_FAILURES = {"int": "-1", "intptr_t": "0"}

_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_repoint = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
    ("PyCapsule_SetPointer", ctypes.pythonapi)
)


def _forwarder(name, signature):
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    # From Cython's own flag on, the parameters are not the caller's.
    kinds = [
        kind for kind in re.split(r",? ?int __pyx_skip_dispatch", listed)[0].split(", ") if kind not in ("", "void")
    ]
    parameters = ", ".join(f"{kind} a{i}" for i, kind in enumerate(kinds))
    letters = "".join("O" if kind == "PyObject *" else "L" for kind in kinds)
    values = "".join(f", a{i}" if letter == "O" else f", (long long)a{i}" for i, letter in enumerate(letters))
    call = f'PyObject_CallFunction({name}_handler, "({letters})"{values})'
    body = call if result == "PyObject *" else f"returned<{result}>({call}, {_FAILURES[result]})"
    function = f'extern "C" EXPORT {result} emulated_{name}({parameters}) {{ return {body}; }}'
    return f"EXPORT PyObject* {name}_handler;\n{function}\n"


def replace(entry_points):
    """Takes the functions for each module of `cupy_backends.cuda.api`, by name. Call it before CuPy is imported."""
    for module_name, handlers in entry_points.items():
        module = import_module(f"cupy_backends.cuda.api.{module_name}")
        capsules = {name: module.__pyx_capi__[name] for name in handlers}
        source = "".join(_forwarder(name, _signature_of(capsule).decode()) for name, capsule in capsules.items())
        library = ctypes.PyDLL(build_library(_PRELUDE + source))
        for name, handler in handlers.items():
            # Arrays are still being freed after the modules have gone, so the handler must never be.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(handler))
            ctypes.c_void_p.in_dll(library, f"{name}_handler").value = id(handler)
            _repoint(capsules[name], ctypes.cast(library[f"emulated_{name}"], ctypes.c_void_p))
            setattr(module, name, handler)
