"""The names by which a reader knows genes, from the annotation that came with the table."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.io.expression.gene_facts import symbol_column
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Frame

_NO_SYMBOL = ("", "---", "-", "NA", "nan", "None")


def symbols_for(names: Names, annotation: Frame | None) -> Names:
    """The symbols of some of the annotation's genes. None if it has none, or if these are not its genes."""
    import pandas as pd

    if names is None or annotation is None or symbol_column(annotation) is None:
        return None
    if not annotation.index.equals(names):
        if not names.isin(annotation.index).all():
            return None
        annotation = annotation[~annotation.index.duplicated()].reindex(names)
    return pd.Index(symbols_of(annotation, names), name=names.name)


def symbols_of(genes: Frame, identifiers: Host) -> Host:
    """A name per row of the annotation: its symbol, or its identifier where it has none."""
    names = np.array([str(name) for name in identifiers], object)
    if (column := symbol_column(genes)) is None:
        return names
    values = next(values for name, values in genes.items() if str(name) == column)
    texts = values.astype(object).where(values.notna(), "").map(str).str.strip()
    return np.where(texts.isin(_NO_SYMBOL), names, texts.to_numpy(object))
