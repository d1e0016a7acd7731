"""What a study is given, as files or as objects, made into one `Expression`; and where its values are computed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.storage import PathLike
from gpuexpr.backend.views import Cast, by_sparse_rows, is_sparse
from gpuexpr.backend.workers import distribute
from gpuexpr.errors import InputError, check_choice, check_path
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Labelled, unlabel
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import has_names, is_pandas

if TYPE_CHECKING:
    from _typeshed import DataclassInstance
    from distributed import Client

    from gpuexpr.io.expression.matrix import Layer, Matrix
    from gpuexpr.io.expression.reading import Expression
    from gpuexpr.io.text.source import ReadOptions


_Options = TypeVar("_Options", bound="DataclassInstance")
_Table = TypeVar("_Table", bound=Labelled)


def options_among(kind: type[_Options], arguments: Mapping[str, Any]) -> _Options:
    """A dataclass of options, each taken from the argument of its name."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})


def are_paths(x: object) -> bool:
    listed = x if isinstance(x, list | tuple) and x else [x]
    return all(isinstance(path, str | os.PathLike) for path in listed)


def as_expression(
    x: Data,
    samples: Sheets,
    samples_in: str,
    exclude: str | Sequence[str],
    tx2gene: PathLike | None,
    options: "ReadOptions | None",
    layer: str | None = None,
) -> "Expression":
    """Files are read. A table in memory has its samples in rows, unless the sheet's names say otherwise."""
    from gpuexpr.io.expression.reading import Expression, in_layer, read_expression, with_sheets
    from gpuexpr.io.text.source import ReadOptions

    tx2gene = None if tx2gene is None else check_path("tx2gene", tx2gene)
    if are_paths(x):
        return read_expression(
            x, samples=samples, samples_in=samples_in, exclude=exclude, tx2gene=tx2gene, options=options, layer=layer
        )
    check_choice("samples_in", samples_in, ("auto", "rows", "columns"))
    if tx2gene is not None:
        raise InputError("tx2gene needs the quantifier's files, which hold the transcripts' lengths; give their paths.")
    if isinstance(x, Expression) and samples is None and samples_in != "columns" and not len(exclude):
        return in_layer(x, layer)
    options = options or ReadOptions()
    matrix = (None if isinstance(x, Expression) else _from_long(x, options)) or _as_matrix(x)
    return in_layer(with_sheets(matrix, samples, samples_in, exclude, options, usual_side="rows"), layer)


def _from_long(x: Data, options: "ReadOptions") -> "Matrix | None":
    """A DataFrame with a row for each gene and sample. One of numbers alone is so only if the options say it."""
    from gpuexpr.io.expression.long import read_long
    from gpuexpr.io.expression.long_columns import as_long, could_head
    from gpuexpr.io.text.tables import grid_of_frame

    is_asked = options.long is not None
    is_frame = is_pandas(x) and x.ndim == 2
    if is_asked and not is_frame:
        raise InputError(f"long names the columns of a file or a DataFrame, but x is of type {type(x).__name__}.")
    if not (
        is_asked
        or (is_frame and could_head([*map(str, x.columns)], options) and x.select_dtypes(exclude="number").size)
    ):
        return None
    table = as_long(grid_of_frame(x.reset_index(drop=x.index.names == [None]), "x"), options)
    return None if table is None else read_long([table], is_asked=is_asked)


def _as_matrix(x: Data) -> "Matrix":
    from gpuexpr.io.expression.matrix import Layer, Matrix
    from gpuexpr.io.expression.reading import Expression, TableRead

    table = Labelled(*unlabel(x, "x"))
    sample_facts, gene_facts = _facts_of(x)
    values = table.values if hasattr(table.values, "shape") else as_numbers(table.values, "x")
    if len(values.shape) != 2:
        raise InputError(f"x has shape {tuple(values.shape)}; give samples x genes, or the path of a table.")
    return Matrix(
        values=values,
        row_names=table.index if has_names(table.index) else None,
        column_names=table.columns if has_names(table.columns) else None,
        row_facts=sample_facts,
        column_facts=gene_facts,
        steps=[step for step in getattr(x, "_steps", ()) if not isinstance(step, TableRead)],
        stated=x._stated if isinstance(x, Expression) else None,
        layers=_layers_of(x, Layer(values, table.columns, gene_facts)),
    )


def _layers_of(x: Data, first: "Layer") -> dict[str, "Layer"]:
    from gpuexpr.io.expression.annotated import layers_of

    if hasattr(x, "obs_names"):
        return {"X": first} | layers_of(x)
    return dict(getattr(x, "_layers", {}))


def _facts_of(x: Data) -> tuple[Frame | None, Frame | None]:
    """What an `Expression` or an AnnData knows of its samples and of its genes."""

    def facts(attribute: str) -> Frame | None:
        frame = getattr(x, attribute, None)
        return None if frame is None or not frame.shape[1] else frame.reset_index(drop=True)

    if hasattr(x, "obs_names"):
        return facts("obs"), facts("var")
    if isinstance(x, Labelled):
        return facts("samples"), facts("genes")
    return None, None


def in_float_type(data: _Table, dtype: str | None) -> _Table:
    """The values as ``"float64"`` or ``"float32"``, without loading what is streamed. None leaves them."""
    if dtype is None:
        return data
    check_choice("dtype", dtype, ("float64", "float32"))
    values: Data = data.values.in_host_memory() if isinstance(data.values, Rows) else data.values
    if is_sparse(values):
        values = by_sparse_rows(Cast(values, np.dtype(dtype)))
    elif isinstance(values.dtype, np.dtype) and values.dtype != dtype:
        is_loaded = hasattr(values, "astype") and not isinstance(values, np.memmap) and hasattr(values, "flags")
        values = values.astype(dtype) if is_loaded else Cast(values, np.dtype(dtype))
    return replace(data, values=values)


def on_workers(data: Labelled, client: "Client | None", axis: int = 0) -> Labelled:
    """The table cut along `axis` and sent to the workers of a Dask client, if there is one."""
    return data if client is None else Labelled(distribute(data.values, client, axis), data.index, data.columns)
