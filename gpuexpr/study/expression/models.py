"""`lm` and `lmm` as users get them: they do as they are told, and warn of values that should first be logged."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import ParamSpec, TypeVar

from gpuexpr.errors import warn
from gpuexpr.linear import mixed, ordinary
from gpuexpr.study.scale.kinds import LOGS, Undecided
from gpuexpr.study.scale.recogniser import recognise
from gpuexpr.study.subsample import spread_values

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit", bound=ordinary.LinearFit | mixed.MixedFit)

#: A small look costs a fit next to nothing, and fewer columns than this are seldom genes.
_CELLS, _FEWEST_GENES = 10_000, 20


def _minding_the_scale(fit_models: Callable[_Arguments, _Fit]) -> Callable[_Arguments, _Fit]:
    @wraps(fit_models)
    def fit_and_look(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Fit:
        fit = fit_models(*args, **options)
        table = fit._responses.table
        if table.shape[1] < _FEWEST_GENES or fit._responses.weights is not None:
            return fit
        try:
            with table.space.active():
                scale = recognise(spread_values(table, _CELLS))
        except Undecided:
            return fit
        if scale.kind == LOGS:
            return fit
        remark = (
            f"The values look like {scale.noun}, and were fitted as they are, with no log and no correction for "
            "depth. gpuexpr.differential_expression does both."
        )
        warn(remark)
        return replace(fit, notes=(*fit.notes, remark))

    return fit_and_look


lm = _minding_the_scale(ordinary.lm)
lmm = _minding_the_scale(mixed.lmm)
