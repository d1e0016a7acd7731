"""A table with its annotation and results, as an .h5ad that is written a block at a time."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import to_host
from gpuexpr.backend.storage import PathLike, replacing
from gpuexpr.io.expression.annotated import import_anndata
from gpuexpr.table.aliases import AnnData, Frame
from gpuexpr.table.containers import Labelled, computing

if TYPE_CHECKING:
    import h5py

_CHUNK = 2**17


def require_anndata() -> ModuleType:
    return import_anndata("Writing .h5ad")


def annotated(samples: Frame, genes: Frame) -> AnnData:
    """An AnnData with this ``obs`` and ``var``, and no X."""
    return require_anndata().AnnData(obs=_storable(samples), var=_storable(genes))


def _storable(frame: Frame) -> Frame:
    """HDF5 takes a slash for a folder, and cannot hold a column of mixed objects."""
    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            column = column.astype(object).map(str, na_action="ignore").astype("category")
        columns[str(name).replace("/", "_")] = column
    names = pd.Index(np.asarray(frame.index.map(str), dtype=object), dtype=object)
    return pd.DataFrame(columns, index=range(len(frame))).set_axis(names)


def write_h5ad(adata: AnnData, x: Labelled, path: PathLike) -> None:
    """`adata`, with `x` as its X in float32. A sparse table stays sparse."""
    import h5py

    with replacing(path) as temporary, computing(x) as table:
        adata.write_h5ad(temporary, convert_strings_to_categoricals=False)
        with h5py.File(temporary, "r+") as root:
            root.pop("X", None)
            write = _write_sparse if table.rows.sparse else _write_dense
            write(root, table.rows)


def _write_dense(root: "h5py.File", rows: Rows) -> None:
    stored = root.create_dataset("X", rows.shape, np.float32)
    stored.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    start = 0
    for block in rows.blocks():
        stored[start : start + block.shape[0]] = to_host(block).astype(np.float32)
        start += block.shape[0]


def _write_sparse(root: "h5py.File", rows: Rows) -> None:
    group = root.create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": rows.shape})
    growing = {"maxshape": (None,), "chunks": (_CHUNK,)}
    values = group.create_dataset("data", (0,), np.float32, **growing)
    columns = group.create_dataset("indices", (0,), np.int32, **growing)
    lengths = [np.zeros(1, np.int64)]
    for block in rows.blocks():
        start = len(values)
        for stored, new in ((values, to_host(block.values)), (columns, to_host(block.columns))):
            stored.resize((start + len(new),))
            stored[start:] = new.astype(stored.dtype, copy=False)
        lengths.append(np.diff(to_host(block.offsets)))
    group["indptr"] = np.cumsum(np.concatenate(lengths))
