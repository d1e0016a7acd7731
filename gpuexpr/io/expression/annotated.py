"""AnnData, as .h5ad, as Zarr or in memory. The matrices stay where they are, and are read by rows."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpuexpr.backend.settings import host_memory
from gpuexpr.backend.views import by_sparse_rows, is_sparse, stored_sparse
from gpuexpr.errors import InputError, first_line, missing_extra
from gpuexpr.io.expression.arrays import import_zarr, is_zarr
from gpuexpr.io.expression.matrix import Layer, Matrix, text_index
from gpuexpr.io.expression.opened import Opened
from gpuexpr.table.aliases import AnnData, Data, Frame, Vector

#: A group or an array of h5py or of Zarr, which behave alike but share no type.
_Node: TypeAlias = Any
_FILTERS = {32001: "Blosc", 32004: "LZ4", 32015: "Zstandard", 32026: "Blosc2"}


def is_anndata_zarr(file: Opened) -> bool:
    return is_zarr(file) and all((file.path / name).is_dir() for name in ("obs", "var"))


def import_anndata(purpose: str) -> ModuleType:
    try:
        import anndata
    except ImportError:
        raise missing_extra(purpose, "anndata") from None
    return anndata


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable AnnData; it may be damaged ({first_line(error)}).") from None


def open_hdf5(path: Path) -> _Node:
    """The file closes once none of its datasets is in use."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES) or "already open" in str(error):
            raise InputError(
                f"{path} is held by a program that is writing to it. Close it there, or give a copy."
            ) from None
        if "lock" not in str(error).replace(str(path), "").replace("block", ""):
            raise
    # Some network file systems have no locks at all.
    return h5py.File(path, "r", locking=False)


def require_filters(nodes: list[_Node], path: Path) -> None:
    """HDF5 has only gzip built in. Without the others, it fails as if the data were damaged, and only on reading."""
    import h5py

    for node in nodes:
        if isinstance(node, h5py.Group):
            require_filters(list(node.values()), path)
        if not isinstance(node, h5py.Dataset):
            continue
        stored = node.id.get_create_plist()
        for code, *_ in map(stored.get_filter, range(stored.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                with suppress(ImportError):
                    import_module("hdf5plugin")
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{path} is compressed with {_FILTERS.get(code, f'filter {code}')}, for which HDF5 needs a plugin. "
                    "Run: pip install hdf5plugin"
                )


def read_h5ad(path: Path) -> Matrix:
    import h5py

    with _reading(path):
        root = open_hdf5(path)
        require_filters([root.get(name) for name in ("X", "obs", "var", "layers", "raw")], path)
        if "obs" not in root or "var" not in root:
            raise InputError(f"{path} is HDF5, but not a readable AnnData with an X: it lacks obs or var.")
        if isinstance(root["obs"], h5py.Group):
            return _from_store(root, path)
        # Before version 0.7 the tables were records, which only AnnData's own reader joins to their categories.
        old = import_anndata("Reading an old .h5ad").read_h5ad(path, backed="r")
        return _matrix({"X": _layer(old.X, old.var)} | layers_of(old), old.obs, path)


def read_anndata_zarr(path: Path) -> Matrix:
    zarr = import_zarr()
    with _reading(path):
        return _from_store(zarr.open_group(str(path), mode="r"), path)


def _text(value: object) -> str:
    """R and Julia write strings of a fixed length, which h5py gives as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)


def _told(node: _Node, attribute: str) -> str:
    return "".join(map(_text, np.ravel(node.attrs.get(attribute, ""))))


def _numbered(group: _Node, attribute: str, array: str, prefix: str) -> list[tuple[str, _Node]]:
    """From version 0.14, members may be stored by number, with their names in an attribute or an array."""
    names = group.attrs[attribute] if attribute in group.attrs else _column(group[array])
    return [(_text(name), group[f"{prefix}_{i}"]) for i, name in enumerate(names)]


def _members(group: _Node) -> dict[str, _Node]:
    if _told(group, "encoding-version") == "0.2.0":
        return dict(_numbered(group, "dict:keys", "keys", "item"))
    return {name: group[name] for name in group}


def _frame(group: _Node) -> Frame:
    """The usual columns are read here, since importing AnnData takes longer than a pass over 50,000 cells."""
    version = _told(group, "encoding-version")
    if version == "0.2.0":
        columns = [(name, group[name]) for name in map(_text, np.ravel(group.attrs["column-order"]))]
        index = _column(group[_told(group, "_index")])
    elif version == "0.3.0":
        columns, at = _numbered(group, "df:columns", "columns", "column"), group.attrs.get("df:index")
        index = np.arange(group.attrs["df:shape"][0]).astype(str) if at is None else _column(columns.pop(int(at))[1])
    else:
        return _by_anndata(group)
    return pd.DataFrame({name: _column(element) for name, element in columns}, pd.Index(index))


def _column(element: _Node) -> Vector:
    encoding = _told(element, "encoding-type")
    if encoding == "categorical":
        return pd.Categorical.from_codes(
            element["codes"][:], _column(element["categories"]), bool(element.attrs["ordered"])
        )
    if encoding == "string-array":
        return np.asarray((element.asstr("utf-8") if hasattr(element, "asstr") else element)[:], dtype=object)
    if encoding == "nullable-string-array":
        return np.where(element["mask"][:], np.array(None), _column(element["values"]))
    if encoding in ("nullable-integer", "nullable-boolean"):
        masked = pd.arrays.IntegerArray if encoding == "nullable-integer" else pd.arrays.BooleanArray
        return masked(element["values"][:], element["mask"][:].astype(bool))
    return element[:] if encoding == "array" else _by_anndata(element)


def _by_anndata(element: _Node) -> Frame | Vector:
    return import_anndata("Reading this AnnData").io.read_elem(element)


def _from_store(root: _Node, path: Path) -> Matrix:
    obs, var = _frame(root["obs"]), _frame(root["var"])
    held = _members(root["layers"]) if "layers" in root else {}
    layers = {name: _layer(_stored(held[name], f"layers/{name} of {path}"), var) for name in sorted(held)}
    if "X" in root and _told(root["X"], "encoding-type") != "null":
        layers = {"X": _layer(_stored(root["X"], f"X of {path}"), var)} | layers
    if "raw" in root and hasattr(root["raw"], "keys") and "X" in root["raw"]:
        raw = _layer(_stored(root["raw/X"], f"raw of {path}"), _frame(root["raw/var"]))
        layers["raw.X" if "raw" in layers else "raw"] = raw
    return _matrix(layers, obs, path)


def _stored(element: _Node, name: str) -> Data:
    if hasattr(element, "dtype"):
        return element
    told = element.attrs
    layout = (_told(element, "encoding-type") or _told(element, "h5sparse_format"))[:3]
    if layout not in ("csr", "csc"):
        raise InputError(f"{name} is neither an array nor a sparse matrix.")
    height, width = told.get("shape", told.get("h5sparse_shape"))
    return stored_sparse(element, layout, (int(height), int(width)), name)


def _facts(frame: Frame) -> Frame | None:
    return frame.reset_index(drop=True) if frame.shape[1] else None


def _layer(values: Data, var: Frame) -> Layer:
    return Layer(values, text_index(var.index), _facts(var))


def layers_of(adata: AnnData) -> dict[str, Layer]:
    """The matrices of an AnnData object, other than X."""
    layers = {name: _layer(adata.layers[name], adata.var) for name in adata.layers if name is not None}
    if getattr(adata, "raw", None) is not None:
        layers["raw.X" if "raw" in layers else "raw"] = _layer(adata.raw.X, adata.raw.var)
    return layers


def _matrix(layers: Mapping[str, Layer], obs: Frame, path: Path) -> Matrix:
    if not layers:
        raise InputError(f"{path} is an AnnData with neither an X nor a layer.")
    for name, (values, genes, _) in layers.items():
        if tuple(values.shape) != (len(obs), len(genes)) or values.dtype.kind not in "fiub" or 0 in values.shape:
            raise InputError(
                f"{name} of {path} holds {values.dtype} values of shape {tuple(values.shape)}, for {len(obs):,} "
                f"observations and {len(genes):,} variables."
            )
    name, first = next(iter(layers.items()))
    notes = [] if name == "X" else [f"The file has no X, so its layer {name!r} was read; see --layer."]
    return Matrix(
        values=loaded_if_small(first.values),
        row_names=text_index(obs.index),
        column_names=first.genes,
        row_facts=_facts(obs),
        column_facts=first.facts,
        samples_in="rows",
        notes=notes,
        layers=dict(layers),
    )


def loaded_if_small(values: Data) -> Data:
    """A small table is read once, rather than on each pass."""
    bytes_as_doubles = 8 * values.shape[0] * values.shape[1]
    if bytes_as_doubles >= host_memory() // 8:
        return values
    return by_sparse_rows(values)[:] if is_sparse(values) else np.asarray(values[:])
