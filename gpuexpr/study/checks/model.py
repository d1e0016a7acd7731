"""Checks on a model before it is fitted: that its terms do what was meant."""

import re
import shlex

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.linear import quoting
from gpuexpr.linear.batches import BatchModel
from gpuexpr.linear.design import Design
from gpuexpr.linear.sheet import could_be_levels
from gpuexpr.study.design.factors import factor_term, factors_of
from gpuexpr.study.design.model import StudyDesign, columns_in
from gpuexpr.study.design.vocabulary import names_a_condition, names_a_nuisance, names_a_person, numbers_replicates
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame, Series

_QUANTITY = re.compile(r"(?<![a-z])(age|weight|mass|dose|time|size|bmi|score|count)", re.IGNORECASE)
#: The shares of a factor's differences whose loss is worth a note, and fails the check.
_NOTABLE, _MOST = 0.1, 0.5


def check_slopes(design: Design, record: Record) -> None:
    """Numbers that name patients or batches have no order to fit a line to."""
    sheet = design.sheet
    in_model = {name for term in design.terms for name in term.factors}
    faults = [
        f"{name!r} is named like an identifier and holds {sheet[name].nunique()} repeated numbers, but was fitted "
        f"as a slope, which corrects for nothing. Write C({quoting.term(name)}) in the formula."
        for name in sheet
        if name in in_model and name not in design.categorical and _is_an_identifier(name, sheet[name])
    ]
    record.check("slopes", faults, "No identifier was fitted as a slope.")


def _is_an_identifier(name: str, column: Series) -> bool:
    is_named_so = (names_a_nuisance(name) or name.lower() == "group") and not _QUANTITY.search(name)
    return is_named_so and column.nunique() > 2 and could_be_levels(column)


def check_donors(design: StudyDesign, unit: str, type_column: str | None, record: Record) -> None:
    """A donor, or `unit`, that gives several sums of cells to one test is in the model."""
    sheet, in_formula = design.sheet, columns_in(design.formula, design.sheet)
    within = [] if type_column is None else [type_column]
    people = [name for name in sheet if names_a_person(name) and sheet[name].nunique() > 1]
    suspects = [unit] if any(name in in_formula for name in people) else [unit, *people]
    faults = [
        f"Some levels of {name!r} give several samples to one test, but the model takes them for independent. "
        f"Add + (1 | {quoting.term(name)}) to the formula."
        for name in suspects
        if name not in in_formula and sheet.duplicated([name, *within]).any()
    ]
    record.check("donors", faults[:1], f"The model accounts for each {unit}'s samples.")


def check_batches(sheet: Frame, batches: list[str], model: BatchModel, record: Record) -> None:
    """No condition went with the batches, unprotected, and was removed with them."""
    faults = []
    for name in factors_of(sheet):
        if name in batches or names_a_nuisance(name) or numbers_replicates(name) or sheet[name].isna().any():
            continue
        loss, remedy = _loss_and_remedy(name, sheet, [sheet[batch] for batch in batches], model)
        remark = f"{name!r} goes with the batches, and {loss:.0%} of its differences were removed with them. {remedy}"
        if loss > _MOST and names_a_condition(name, sheet[name]):
            faults.append(remark)
        elif loss > _NOTABLE:
            record.add(remark)
    record.check("batches", faults, "No condition was removed with the batches.")


def _loss_and_remedy(name: str, sheet: Frame, batches: list[Series], model: BatchModel) -> tuple[float, str]:
    factor = sheet[name]
    codes = factor.factorize()[0]
    if any(np.array_equal(codes, batch.factorize()[0]) for batch in batches):
        return 1.0, "The two group the samples alike, so their effects cannot be told apart."
    loss = _share_removed(codes, model)
    if any(factor.groupby(batch.to_numpy()).nunique().max() == 1 for batch in batches):
        return loss, "Each batch has only one of its levels, so it cannot be protected."
    return loss, f"Try --protect {shlex.quote('~ ' + factor_term(sheet, name))}."


def _share_removed(codes: Host, model: BatchModel) -> float:
    """How much of a difference between a factor's levels the removal takes away, on average."""
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    members -= members.mean(axis=0)
    removed = model.columns[:, model.n_kept :] @ (model.solver @ members)
    return float(np.sum(removed * members) / np.sum(members * members))
