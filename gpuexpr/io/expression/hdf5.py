"""HDF5 files: Cell Ranger's matrices, and the other formats that share the container."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from gpuexpr.backend.views import stored_sparse, transpose
from gpuexpr.errors import InputError, first_line
from gpuexpr.io.expression.annotated import loaded_if_small, open_hdf5, require_filters
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.expression.tenx import TEN_X_COUNTS
from gpuexpr.io.text.source import size_limit, too_large

if TYPE_CHECKING:
    import h5py

_SPARSE = ("data", "indices", "indptr", "shape", "barcodes")
#: Where Cell Ranger 3 and later, and Cell Ranger 2, keep what the features are.
_V3 = {"id": "features/id", "symbol": "features/name", "feature_type": "features/feature_type"}
_V2 = {"id": "genes", "symbol": "gene_names"}


@contextmanager
def _root(path: Path) -> Iterator["h5py.File"]:
    try:
        yield open_hdf5(path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is HDF5, but cut short or damaged ({first_line(error)}).") from None


def has_members(file: Opened, *names: str) -> bool:
    if file.kind != "h5ad":
        return False
    with _root(file.path) as root:
        return all(name in root for name in names)


def _matrices(root: "h5py.File") -> list["h5py.Group"]:
    """One group named ``matrix``, or before version 3 one for each genome."""
    return [root[name] for name in root if all(f"{name}/{member}" in root for member in _SPARSE)]


def is_ten_x_h5(file: Opened) -> bool:
    if file.kind != "h5ad":
        return False
    with _root(file.path) as root:
        return bool(_matrices(root))


def read_ten_x_h5(file: Opened) -> Matrix:
    from scipy import sparse

    with _root(file.path) as root:
        groups = _matrices(root)
        require_filters(groups, file.path)
        described = _V3 if "features" in groups[0] else _V2
        # One matrix stays in the file and is read by cells. Those of several genomes are joined in memory.
        is_streamed = len(groups) == 1 and groups[0]["data"].shape == groups[0]["indices"].shape
        loaded = ["indptr", "barcodes", *described.values()]
        if not is_streamed:
            loaded += ["data", "indices"]
        _check_size(file.path, [group[name] for group in groups for name in loaded])
        barcodes = _strings(groups[0]["barcodes"])
        if any(_strings(group["barcodes"]) != barcodes for group in groups[1:]):
            raise InputError(f"{file.path} has other cells for each of its genomes; give one genome's folder instead.")
        blocks, features = [], []
        for group in groups:
            features.append(pd.DataFrame({fact: _strings(group[name]) for fact, name in described.items()}))
            shape = (len(features[-1]), len(barcodes))
            if tuple(group["shape"][:]) != shape or 0 in shape:
                raise ValueError(f"its shape does not fit {shape[0]:,} features and {shape[1]:,} barcodes")
            blocks.append(stored_sparse(group, "csr", shape[::-1], str(file.path)))
        if len(blocks) == 1:
            cells = loaded_if_small(blocks[0])
        else:
            cells = sparse.hstack([block[:] for block in blocks], format="csr")
    facts = pd.concat(features, ignore_index=True)
    names = text_index(facts.pop("id"))
    return Matrix(
        transpose(cells), names, text_index(barcodes), row_facts=facts, samples_in="columns", stated=TEN_X_COUNTS
    )


def _check_size(path: Path, datasets: list["h5py.Dataset"]) -> None:
    """From what the file declares, before any of it is unpacked. A string costs far more in Python than there."""
    sizes = (
        max(dataset.dtype.itemsize, 4 if dataset.dtype.kind in "iuf" else 64) * dataset.size for dataset in datasets
    )
    if sum(sizes) > size_limit():
        raise too_large(path)


def _strings(dataset: "h5py.Dataset") -> list[str]:
    return [name.decode() for name in dataset[:]]
