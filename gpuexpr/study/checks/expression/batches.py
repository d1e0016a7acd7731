"""No condition went with the batches, unprotected, and was removed with them."""

import shlex

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.linear.batches import BatchModel
from gpuexpr.study import sheets
from gpuexpr.study.checks.finding import Finding, failed, passed
from gpuexpr.study.checks.stages import BatchRemoval

#: The shares of a factor's differences whose loss is worth a note, and fails the check.
_NOTABLE, _MOST = 0.1, 0.5


def check(removal: BatchRemoval) -> Finding:
    sheet = removal.sheet
    faults, notes = [], []
    for name in sheets.factors_of(sheet):
        is_of_no_interest = name in removal.batches or sheets.names_a_nuisance(name) or sheets.numbers_replicates(name)
        if is_of_no_interest or sheet[name].isna().any():
            continue
        loss, remedy = _loss_and_remedy(name, removal)
        remark = f"{name!r} goes with the batches, and {loss:.0%} of its differences were removed with them. {remedy}"
        if loss > _MOST and sheets.names_a_condition(name, sheet[name]):
            faults.append(remark)
        elif loss > _NOTABLE:
            notes.append(remark)
    return failed(*faults, notes=notes) if faults else passed("No condition was removed with the batches.", notes=notes)


def _loss_and_remedy(name: str, removal: BatchRemoval) -> tuple[float, str]:
    factor = removal.sheet[name]
    batches = [removal.sheet[batch] for batch in removal.batches]
    codes = factor.factorize()[0]
    if any(np.array_equal(codes, batch.factorize()[0]) for batch in batches):
        return 1.0, "The two group the samples alike, so their effects cannot be told apart."
    loss = _share_removed(codes, removal.model)
    if any(factor.groupby(batch.to_numpy()).nunique().max() == 1 for batch in batches):
        return loss, "Each batch has only one of its levels, so it cannot be protected."
    return loss, f"Try --protect {shlex.quote('~ ' + sheets.factor_term(removal.sheet, name))}."


def _share_removed(codes: Host, model: BatchModel) -> float:
    """How much of a difference between a factor's levels the removal takes away, on average."""
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    members -= members.mean(axis=0)
    removed = model.columns[:, model.n_kept :] @ (model.solver @ members)
    return float(np.sum(removed * members) / np.sum(members * members))
