"""Arrays on disk, which are read a block at a time: .npy and Zarr."""

from pathlib import Path
from tokenize import TokenError
from types import ModuleType

import numpy as np

from gpuexpr.errors import InputError, missing_extra
from gpuexpr.io.expression.matrix import Matrix
from gpuexpr.io.expression.opened import Opened
from gpuexpr.table.aliases import Data


def _checked_array(array: Data, path: Path) -> Matrix:
    if len(array.shape) != 2 or array.dtype.kind not in "fiub" or 0 in array.shape:
        raise InputError(f"{path} holds {array.dtype} values of shape {array.shape}; a matrix of numbers is needed.")
    return Matrix(array)


def read_npy(path: Path) -> Matrix:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError, SyntaxError, TokenError, TypeError, OverflowError) as error:
        raise InputError(f"{path} is not a readable array of numbers: {error}") from None
    return _checked_array(array[:, None] if array.ndim == 1 else array, path)


def is_zarr(file: Opened) -> bool:
    return file.kind == "folder" and any((file.path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def import_zarr() -> ModuleType:
    try:
        import zarr
    except ImportError:
        raise missing_extra("Reading Zarr", "zarr") from None
    return zarr


def read_zarr(path: Path) -> Matrix:
    zarr = import_zarr()
    try:
        return _checked_array(zarr.open_array(str(path), mode="r"), path)
    except InputError:
        raise
    except (ValueError, OSError, KeyError) as error:
        raise InputError(f"{path} is not a Zarr array ({error}); for a group, give the array's own folder.") from None
