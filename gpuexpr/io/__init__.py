"""Files to labelled tables, and back. Formats are recognised by content, never by extension."""

from gpuexpr.io.annotation import read_annotation
from gpuexpr.io.chip import ChipTable, read_chip
from gpuexpr.io.distances import read_distances
from gpuexpr.io.expression import Expression, read_expression, read_samples
from gpuexpr.io.results import read_summary
from gpuexpr.io.source import ReadOptions
from gpuexpr.io.writing import write_table

__all__ = [
    "ChipTable",
    "Expression",
    "ReadOptions",
    "read_annotation",
    "read_chip",
    "read_distances",
    "read_expression",
    "read_samples",
    "read_summary",
    "write_table",
]
