"""From a table as it was read to one that the exploratory methods can take, saying what was done."""

import re
from dataclasses import replace
from typing import Any

from gpuexpr.backend.space import to_host
from gpuexpr.backend.table import Labelled, computing
from gpuexpr.errors import check_choice
from gpuexpr.factor.impute import impute
from gpuexpr.stats.counts import PRIOR_COUNT, library_sizes, with_prior
from gpuexpr.stats.filtering import filter_variables
from gpuexpr.stats.scales import COUNTS, INTENSITIES, LOGS, table_scale

TRANSFORMS = {"none": LOGS, "log2": INTENSITIES, "counts": COUNTS}
MISSING = ("mean", "pca", "drop", "keep")
#: Fewer columns are more likely measurements of some other kind than an expression table.
_FEWEST_GENES = 30


def expression_scale(x: Any, transform: str, notes: list[str]) -> str:
    """The transform to apply: the one asked for, or for ``"auto"`` the one that the values call for."""
    check_choice("transform", transform, ("auto", *TRANSFORMS))
    with computing(x) as table:
        scale = table_scale(table) if table.shape[1] >= _FEWEST_GENES else LOGS
    if transform == "auto":
        transform = next(name for name, kind in TRANSFORMS.items() if kind == scale)
        notes.append(f"The values look like {scale}." if scale != LOGS else "The values were used as they are.")
    elif transform == "none" and scale != LOGS:
        notes.append(f"The values look like {scale} but were used as they are; see --transform.")
    return transform


def on_log_scale(x: Labelled, transform: str, notes: list[str], device: str | None) -> Labelled:
    if transform == "none":
        return x
    with computing(x, device) as table:
        xp, values = table.space.xp, table.array()
        if transform == "counts":
            notes.append("They were turned into log2 counts per million, with TMM library sizes.")
            logs = with_prior(values, library_sizes(table, values, "tmm"), PRIOR_COUNT)
        else:
            low = int(to_host(xp.count_nonzero(values <= 0)))
            notes.append(
                "Their log2 was taken"
                + (f", after raising all below 1 to 1, as {low:,} were not positive." if low else ".")
            )
            logs = xp.log2(xp.where(values < 1, 1.0, values) if low else values)
        return Labelled(table.deliver(logs), x.index, x.columns)


def filtered(x: Labelled, notes: list[str], device: str | None, **rules: Any) -> Labelled:
    found = filter_variables(x, device=device, **rules)
    notes += [_of_genes(note) for note in found.notes]
    with computing(found.values) as table:
        return Labelled(table.array(), x.index, None if x.columns is None else x.columns[found.kept])


def _of_genes(note: str) -> str:
    return re.sub(r"(?<!most )\b(variable|column)(?=s?\b)(?!\w*')", "gene", note.replace("column's", "gene's"))


def completed(x: Labelled, missing: str, notes: list[str], device: str | None) -> Labelled:
    """Without missing values: their genes dropped, or the cells filled by `impute`. ``"keep"`` leaves them."""
    check_choice("missing", missing, MISSING)
    with computing(x) as table:
        if missing == "keep" or not table.has_missing():
            return x
    x = filtered(x, notes, device, max_missing=0.0 if missing == "drop" else 0.5)
    if missing == "drop":
        return x
    found = impute(x.values, method=missing, device=device)
    notes += [_of_genes(note) for note in found.notes]
    return replace(x, values=found.values)
