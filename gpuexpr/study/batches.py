"""Taking batches out of a table that is to be looked at."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.linear.batches import BatchModel, batch_model, subtract_batches
from gpuexpr.study import sheets
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.result import Frame

#: The shares of a factor's differences whose loss is worth a note, and fails the check.
_NOTABLE, _MOST = 0.1, 0.5


def without_batches(
    x: Labelled, sheet: Frame, batches: Sequence[str], protect: str | None, record: Record, device: str | None
) -> Labelled:
    """Samples x genes logs, whose rows are the `sheet`'s, less the effects of its columns `batches`.

    `protect` is a formula whose effects stay. Checks ``batches``, unless there are none to remove.
    """
    if not batches:
        if protect is not None:
            raise InputError("--protect names what --remove-batch must leave alone; give that option as well.")
        return x
    if not sheet.shape[1]:
        raise InputError("--remove-batch names a column of the sample sheet; give a sheet with --samples.")
    names = [batches] if isinstance(batches, str) else list(batches)
    model = batch_model(sheet, names, protect)
    with computing(x, device) as table:
        corrected = Labelled(table.deliver(subtract_batches(table, model)), x.index, x.columns)
    kept = "" if protect is None else f", keeping those of {protect!r}"
    record.notes.append(
        f"The effects of {name_some(names)} were removed{kept}. This is for pictures: "
        "to test genes, put the batch in the formula."
    )
    if protect is not None:
        record.notes.append("Protected groups can look further apart than they are, if the batches are unbalanced.")
    _check_losses(sheet, names, model, record)
    return corrected


def _check_losses(sheet: Frame, batches: list[str], model: BatchModel, record: Record) -> None:
    """A factor that goes with the batches, and is not protected, leaves with them."""
    faults = []
    for name in sheets.factors_of(sheet):
        is_of_no_interest = name in batches or sheets.names_a_nuisance(name) or sheets.numbers_replicates(name)
        if is_of_no_interest or sheet[name].isna().any():
            continue
        codes = sheet[name].factorize()[0]
        if any(np.array_equal(codes, sheet[batch].factorize()[0]) for batch in batches):
            loss, remedy = 1.0, "The two group the samples alike, so their effects cannot be told apart."
        else:
            loss, remedy = _share_removed(codes, model), f"Try --protect '~ {sheets.factor_term(sheet, name)}'."
            if any(sheet[name].groupby(sheet[batch].to_numpy()).nunique().max() == 1 for batch in batches):
                remedy = "Each batch has only one of its levels, so it cannot be protected."
        remark = f"{name!r} goes with the batches, and {loss:.0%} of its differences were removed with them. {remedy}"
        if loss > _MOST and sheets.names_a_condition(name, sheet[name]):
            faults.append(remark)
        elif loss > _NOTABLE:
            record.notes.append(remark)
    record.check("batches", faults, "No condition was removed with the batches.")


def _share_removed(codes: Host, model: BatchModel) -> float:
    """How much of a difference between a factor's levels the removal takes away, on average."""
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    members -= members.mean(axis=0)
    removed = model.columns[:, model.n_kept :] @ (model.solver @ members)
    return float(np.sum(removed * members) / np.sum(members * members))
