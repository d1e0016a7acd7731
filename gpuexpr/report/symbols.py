"""The names by which a reader knows genes, from the annotation that came with the table."""

from gpuexpr.study.expression.annotation import names_of_genes, symbols_of
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names, noun_of


def symbols_for(names: Names, annotation: Frame | None) -> Names:
    """The symbols of some of the annotation's genes. None if it has none, or if these are not its genes."""
    import pandas as pd

    if names is None or annotation is None or symbols_of(annotation) is None:
        return None
    # Samples and genes may both be numbered from 1.
    if noun_of(names, "gene") != "gene":
        return None
    if not annotation.index.equals(names):
        if not names.isin(annotation.index).all():
            return None
        annotation = annotation[~annotation.index.duplicated()].reindex(names)
    return pd.Index(names_of_genes(annotation, names), name=names.name)
