"""Polars and Arrow tables, turned into pandas ones. Neither library is imported unless it is in use."""

import sys
from typing import Any, TypeAlias

from gpuexpr.table.aliases import Data, Frame, Index, Series

#: Neither library need be installed, so their types are not checked.
_PolarsFrame: TypeAlias = Any
_ArrowTable: TypeAlias = Any


def as_pandas(value: Data) -> Data:
    """A DataFrame for a Polars or Arrow table, a Series for one of their columns, and anything else as it is.

    Every column stays a column, as a sample sheet needs.
    """
    if _is_instance(value, "polars", "LazyFrame"):
        value = value.collect()
    if _is_instance(value, "polars", "Series"):
        return as_pandas(value.to_frame()).iloc[:, 0].rename(value.name or None)
    if _is_instance(value, "polars", "DataFrame"):
        return _from_polars(value)
    if _is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(sys.modules["pyarrow"].table({"values": value})).iloc[:, 0].rename(None)
    if _is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return _from_arrow(sys.modules["pyarrow"].table(value))
    return value


def with_named_rows(value: Data) -> Data:
    """`as_pandas` for data. These tables have no index, so a leading column of text names the rows."""
    frame = as_pandas(value)
    if frame is value or frame.ndim == 1 or frame.shape[1] < 2:
        return frame
    # An Arrow table that was made from a DataFrame remembers that one's index.
    if _holds_text(frame.index) or not _holds_text(frame.iloc[:, 0]):
        return frame
    return frame.iloc[:, 1:].set_index(frame.iloc[:, 0].astype(object).infer_objects())


def _is_instance(value: object, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return any(isinstance(value, getattr(module, name, ())) for name in classes)


def _holds_text(column: Series | Index) -> bool:
    from pandas.api.types import infer_dtype

    return bool(infer_dtype(getattr(column.dtype, "categories", column)) == "string")


def _from_polars(table: _PolarsFrame) -> Frame:
    frame = _from_arrow(table.to_arrow())
    for name, dtype in table.schema.items():
        # Only an Enum's order is chosen. A Categorical's is that of first appearance, and would set the baseline.
        if type(dtype).__name__ == "Categorical":
            frame[name] = frame[name].astype(object).astype("category")
    return frame


def _from_arrow(table: _ArrowTable) -> Frame:
    import pandas as pd
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type) or pa.types.is_null(field.type):
            # pandas would hold these numbers as Python objects.
            table = table.set_column(place, field.name, table.column(place).cast(pa.float64()))
        elif pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(field.type.index_type):
            # Polars numbers its categories without a sign, which older releases of PyArrow cannot give to pandas.
            signed = pa.dictionary(pa.int64(), field.type.value_type, field.type.ordered)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    has_gaps = any(pa.types.is_boolean(column.type) and column.null_count for column in table.columns)
    return table.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get if has_gaps else None)
