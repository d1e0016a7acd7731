"""Names for what users pass in and get back. Their libraries are imported for type checkers only."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from gpuexpr.backend.storage import PathLike

if TYPE_CHECKING:
    import anndata
    import pandas as pd

    Frame: TypeAlias = pd.DataFrame
    Series: TypeAlias = pd.Series
    Index: TypeAlias = pd.Index
    AnnData: TypeAlias = anndata.AnnData
else:
    Frame = Series = Index = AnnData = Any

# These three are told by what they can do, in libraries that may be absent, so no static type covers them.

#: A table of numbers: an array of any library, nested lists, a DataFrame, an AnnData, a sparse matrix or a `Labelled`.
Data: TypeAlias = Any
#: One value for each row or column: a list, an array of any library, or a Series, which is matched by name.
Vector: TypeAlias = Any
#: A sample sheet: a DataFrame, or a dict of columns.
Sheet: TypeAlias = Any
#: One sample sheet, as a table or a path, or the paths of several.
Sheets: TypeAlias = Sheet | PathLike | Sequence[PathLike] | None
