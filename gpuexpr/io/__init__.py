"""Files to labelled tables, and back. Formats are recognised by content, never by extension."""

from typing import TYPE_CHECKING

from gpuexpr.io.expression.distances import read_distances
from gpuexpr.io.expression.reading import Expression, read_expression, read_samples
from gpuexpr.io.genome.annotation import read_annotation
from gpuexpr.io.results import read_summary
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.io.writing import write_table

if TYPE_CHECKING:
    from gpuexpr.study.binding.table import ChipTable, read_chip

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


def __getattr__(name: str) -> object:
    # Two public names that are no readers: they choose a comparison's sides, which is a study's decision.
    if name not in ("ChipTable", "read_chip"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from gpuexpr.study.binding import table

    return getattr(table, name)
