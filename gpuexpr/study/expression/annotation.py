"""The genes' annotation in a study's results, and the ranked lists that enrichment tools take."""

from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, counted
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame, Series

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression
    from gpuexpr.io.text.source import ReadOptions

_LEAST_MATCHED = 0.5
_NO_NAME = ("", "---", "-", "NA", "nan", "None")


def annotated_genes(data: "Expression", genes: PathLike | None, options: "ReadOptions | None", record: Record) -> Frame:
    """The table's own annotation, and that of a file of `genes` if there is one. Checks ``annotation`` then."""
    if genes is None:
        return data.genes
    from gpuexpr.io.expression.gene_facts import read_gene_facts
    from gpuexpr.io.text.source import ReadOptions

    path = check_path("genes", genes)
    if data.columns is None:
        raise InputError(f"The table's genes have no names to look up in {path}; give a table with names.")
    notes: list[str] = []
    facts, n_matched = read_gene_facts(data.columns, path, options or ReadOptions(), notes)
    found = f"{path.name} annotates {n_matched:,} of the {counted(len(facts), 'gene')}."
    record.add(*notes, found)
    fault = f"{found} It may be of another species or release, or have another kind of identifiers; check --genes."
    record.check("annotation", [fault] if n_matched < _LEAST_MATCHED * len(facts) else [], found)
    merged = data.genes.copy()
    for name, values in facts.items():
        # Where both have a column, the table's own values stand and the file fills their gaps.
        if name in merged:
            own = merged[name].astype(object).mask(merged[name] == "")
            merged[name] = np.where(own.isna(), values, own)
        else:
            merged[name] = values.to_numpy()
    return merged


def symbols_of(annotation: Frame) -> str | None:
    from gpuexpr.io.expression.gene_facts import symbol_column

    return symbol_column(annotation)


def names_of_genes(genes: Frame, identifiers: Host) -> Host:
    """A name per row of the annotation: its symbol, or its identifier where it has none."""
    names = np.array([str(name) for name in identifiers], object)
    if (column := symbols_of(genes)) is None:
        return names
    return _named_by(next(values for name, values in genes.items() if str(name) == column), names)


def _named_by(column: Series, otherwise: Host) -> Host:
    texts = column.astype("string").str.strip().fillna("").to_numpy(object)
    return np.where(np.isin(texts, _NO_NAME), otherwise, texts)


def ranked_lists(
    effects: Frame, annotation: Frame, means: Host, by: str | None, *, has_threshold: bool
) -> dict[str, Series]:
    """For each term, the tested genes' t statistics in decreasing order, under names that do not repeat.

    `effects` has each row's gene as a ``position``. Names are from the column `by` where it has one.
    """
    import pandas as pd

    effects = effects[effects["p"].notna()]
    positions = effects["position"].to_numpy()
    names = effects["gene"].astype(str).to_numpy()
    if by is not None:
        names = _named_by(annotation[by].iloc[positions], names)
    # Against a threshold most t are 0, which would tie them, so the test against 0 is used.
    t = effects["estimate"] / effects["se"] if has_threshold or "estimate_shrunk" not in effects else effects["t"]
    rows = pd.DataFrame({"gene": names, "t": t.to_numpy(), "mean": means[positions]})
    lists = {}
    for term, own in rows.groupby(effects["term"].to_numpy(), sort=False):
        # Of rows with one name, the most significant would be a biased choice; the most expressed is not.
        distinct = own.sort_values("mean", ascending=False, kind="stable").drop_duplicates("gene")
        lists[term] = distinct.set_index("gene")["t"].sort_values(ascending=False, kind="stable")
    return lists
