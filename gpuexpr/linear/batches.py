"""`remove_batch`: a table without its batches' effects, for pictures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import positions, put
from gpuexpr.backend.space import Array, Host, map_arrays, space_of
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.design import Design, build_design, unit_columns
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.hypotheses import nested_basis
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.sheet import check_variables, could_be_levels, joined_sheet, with_factors
from gpuexpr.linear.squares import solve_block
from gpuexpr.stats.prepare import table_like
from gpuexpr.table.aliases import Data, Frame, Series, Sheet
from gpuexpr.table.containers import Table, computing


class BatchModel(NamedTuple):
    """(samples, m) independent columns: first those that are kept, then the batches'.

    A factor's sum to 0 over its levels, and a slope's over the samples.
    """

    columns: Array
    n_kept: int
    #: (batches' columns, samples) takes a complete gene to their coefficients.
    solver: Array
    #: The columns of the sheet that were taken as measurements, and not as labels.
    slopes: tuple[str, ...] = ()


def remove_batch(
    x: Data, batch: str | Sequence[str], samples: Sheet, *, protect: str | None = None, device: str | None = None
) -> Data:
    """Samples x genes `x`, on the log scale, without the effect of a batch, as limma's ``removeBatchEffect``.

    `batch` names one or more columns of `samples`. Text and codes such as 1, 2, 3 are factors. A measurement, whose
    numbers seldom repeat, gets a slope; make it categorical to have a factor. `protect`
    is a formula such as ``"~ condition"``: its effects are fitted with the batches', and stay. Missing
    values stay missing. The result is for pictures and clustering; to test genes, put the batch in the formula.
    """
    with computing(x, device) as table:
        model = batch_model(joined_sheet(table, samples, []), batch, protect)
        return table_like(table, subtract_batches(table, model))


def batch_model(sheet: Frame, batch: str | Sequence[str], protect: str | None) -> BatchModel:
    """On the host. A batch that cannot be told from what is protected is refused."""
    names = _batch_names(sheet, batch)
    check_variables(sheet, names)
    constant = np.ones((len(sheet), 1))
    protected = constant if protect is None else _protected(protect, sheet).basis
    kept = nested_basis(constant, protected)[0]
    slopes = tuple(name for name in names if _is_measured(sheet[name]))
    effects = _independent(
        constant, np.hstack([_centred(sheet, name) if name in slopes else _sum_coded(sheet, name) for name in names])
    )
    if protect is not None and _independent(kept, effects).shape[1] < effects.shape[1]:
        raise InputError(
            f"The batches of {name_some(names)} are confounded with {protect!r}: some difference between them is "
            "also one that is protected, so it can be neither removed nor kept. Protect less, or leave the batches in."
        )
    columns = np.hstack([kept, effects])
    if columns.shape[1] >= len(sheet):
        and_protected = f" and {protect!r}" if protect else ""
        raise InputError(
            f"The batches of {name_some(names)}{and_protected} take all {len(sheet)} degrees "
            "of freedom, so no variation would be left. A batch is a label that several samples share."
        )
    n_kept = kept.shape[1]
    return BatchModel(columns, n_kept, np.linalg.pinv(columns)[n_kept:], slopes)


def _batch_names(sheet: Frame, batch: str | Sequence[str]) -> list[str]:
    """The distinct columns that are named. Labels given in their place, as limma takes them, are refused."""
    is_several = isinstance(batch, list | tuple) or getattr(batch, "ndim", 0) == 1
    given = list(batch) if is_several else [batch]
    # Repeats are told by their text, since what was given need not be hashable.
    names = list({repr(name): name for name in given}.values())
    unknown = [name for name in names if not isinstance(name, str) or name not in sheet]
    if unknown or not names:
        raise InputError(
            f"The batch must be a column of the sample sheet, which has {name_some(sheet.columns, 20)}; "
            f"it has no {name_some(unknown or [''], 2)}."
        )
    return [str(name) for name in names]


def _protected(protect: str, sheet: Frame) -> Design:
    if not isinstance(protect, str):
        raise InputError(f"protect is {protect!r}; give a formula such as '~ condition'.")
    fixed, random = split_formula(protect)
    if random:
        raise InputError(f"Only fixed effects can be protected; leave the random term out of {protect!r}.")
    return build_design(fixed, sheet, [])


def _is_measured(column: Series) -> bool:
    """Whether these are numbers that neither repeat as codes do, nor count the batches one by one."""
    if column.dtype.kind not in "fiu":
        return False
    values = np.unique(column.to_numpy(float))
    return not (could_be_levels(column) or len(values) <= 2 or (np.diff(values) == 1).all())


def _centred(sheet: Frame, name: str) -> Host:
    """(samples, 1) a column of length 1. Removing its effect takes every sample to the covariate's mean."""
    values = sheet[[name]].to_numpy(float)
    return unit_columns(values - values.mean())[0]


def _sum_coded(sheet: Frame, name: str) -> Host:
    """(samples, levels - 1) columns of length 1: each level of a batch against the last."""
    labels = sheet[name].astype("category").to_frame()
    codes = with_factors(labels, [name], {}, last_first=False)[name].cat.codes.to_numpy()
    if not codes.max():
        raise InputError(f"{name!r} has a single level, so there is no batch to remove.")
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    return unit_columns(members[:, :-1] - members[:, -1:])[0]


def _independent(given: Host, added: Host) -> Host:
    """The added columns that are no combination of the given ones and of those before them, as in nested batches."""
    columns = unit_columns(np.hstack([given, added]))[0]
    gram = columns.T @ columns
    with np.errstate(all="ignore"):
        kept = linalg.skipping_cholesky(gram, np.full(len(gram), 1e-9 / linalg.pivot_floor(gram)))[1]
    return added[:, kept[given.shape[1] :]]


def subtract_batches(table: Table, model: BatchModel) -> Array:
    """(samples, genes) on the device."""
    placed = map_arrays(table.space.wide.floats, model)
    has_missing = table.has_missing()
    cost = 2 * table.shape[0]
    if has_missing:
        cost = max(cost, 4 * model.columns.shape[1] ** 2)
    if has_missing or not table.rows.in_memory:
        return table.rows.transposed().stack(_subtract_from_block, placed, cost=cost, least=400).T
    return _subtract_from_complete(table.array(), placed)


def _subtract_from_complete(values: Array, model: BatchModel) -> Array:
    """Of (samples, genes) values."""
    space = space_of(values)
    coefficients = model.solver @ space.wide.floats(values)
    corrected = space.floats(-model.columns[:, model.n_kept :]) @ space.floats(coefficients)
    corrected += values
    return corrected


def _subtract_from_block(y: Array, model: BatchModel) -> Array:
    """Of (genes, samples) values. A batch effect that a gene's samples do not determine is taken to be 0."""
    space = space_of(y)
    corrected = _subtract_from_complete(y.T, model).T
    holed = positions(space.xp.any(space.xp.isnan(y), axis=1))
    if not holed.size:
        return corrected
    y = take_rows(y, holed)
    basis = Basis(model.columns, roots=space.wide.ones(y.shape[1]), constant=None, weighted=False)
    solved = solve_block(y, None, basis, separately=True, residuals=False).solved
    effects = solved.coordinates[:, model.n_kept :] @ model.columns[:, model.n_kept :].T
    return put(corrected, holed, y - space.floats(effects))
