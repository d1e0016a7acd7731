"""Sums over the samples of the function in `scores`, and its Newton step, for each gene under one design.

A card's thread takes a whole gene while its information fits in registers, and so reads its counts only once.
"""

from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import numpy as np

from gpuexpr.backend.absorbed import LEAST_TOTAL, LOST_PIVOT, AbsorbedDesign
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.kernels.scores import CountCells, count_scores, trial_cells
from gpuexpr.backend.ops import column_sums, overwrite
from gpuexpr.backend.space import Array, Space, namespace

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")

_MOST_COEFFICIENTS = 8
#: Added to each weight, well above the fitted means of a group of zeros, so that these add a constant and no more.
_LEAST_WEIGHT = 1e-5
#: From the first, two terms of Stieltjes' continued fraction give log gamma to 2e-5. From the second, one gives 1e-6.
_STIRLING_FROM, _ONE_TERM_FROM = 2, 15


def routed(
    primitive: Primitive[_Arguments, _Output], space: Space, design: AbsorbedDesign
) -> Callable[_Arguments, _Output]:
    return primitive.route(space, size=design.n_levels + design.n_columns)


def predicted(design: AbsorbedDesign, coefficients: Array) -> tuple[Array, bool]:
    """The rates, and whether they are still logs. Plain groups need only one exponential for each level."""
    are_logs = design.n_columns > 0
    return design.predict(coefficients if are_logs else namespace(coefficients).exp(coefficients)), are_logs


@Primitive
def newton_step(
    coefficients: Array, design: AbsorbedDesign, cells: CountCells, held: Array | None, is_late: bool
) -> tuple[Array, Array]:
    """A step that is sure to gain, and about how much deviance will be left after it. It keeps the contrast `held`.

    A cell's curvature grows at most by the factor exp(d) when its predictor moves by d. So a step whose largest move
    is d gains if it is cut to 1 + log(d), and no likelihood need be computed.
    """
    xp = namespace(coefficients)
    slopes, curvatures, is_saturated = count_scores(*predicted(design, coefficients), cells, is_late)
    gradient, information = design.project(slopes), design.information(curvatures)
    step = information.solve(gradient)
    if held is not None:
        along = information.solve(held)
        step = step - along * ((held.T @ step) / (held.T @ along))
    moves = design.predict(step) if design.n_columns or is_late else step
    reach = largest = xp.max(xp.abs(moves), axis=0)
    if is_saturated is not None:
        # Below the size, a falling mean only loses curvature.
        reach = xp.max(xp.where(is_saturated, xp.abs(moves), moves), axis=0)
    reach = xp.maximum(reach, 1.0)
    left = xp.abs(xp.sum(step * gradient, axis=0)) * xp.minimum(largest, 1.0) ** 2
    return step * ((1 + xp.log(reach)) / reach), left


@Primitive
def likelihood_sums(means: Array, counts: Array, design: AbsorbedDesign, size: float) -> tuple[Array, Array]:
    """Per gene: `log_gamma_sums` of ``count + size``, less the sum of ``(count + size) log(mean + size)``; and the log
    determinant of the information under the weights ``mean / (mean + size)``."""
    shifted, total = counts + size, means + size
    log_determinants = design.information(overwrite("add", means / total, _LEAST_WEIGHT / size)).log_determinant()
    mixing = column_sums(overwrite("multiply", overwrite("log", total), shifted))
    return log_gamma_sums(shifted, size) - mixing, log_determinants


def log_gamma_sums(values: Array, least: float) -> Array:
    """(genes) the sums of ``log gamma(z) + z`` over the samples, less a constant. No z is under `least`.

    The array API has no log gamma, and Stirling's series costs one log.
    """
    xp = namespace(values)
    lifted, steps = values, 0.0
    if least < _STIRLING_FROM:
        lifted, steps = values + 2.0, column_sums(overwrite("log", overwrite("multiply", values + 1.0, values)))
    main = column_sums(overwrite("multiply", xp.log(lifted), lifted - 0.5))
    remainders = 1 / lifted if least > _ONE_TERM_FROM else lifted / overwrite("add", lifted * lifted, 1 / 30)
    return main + column_sums(remainders) / 12 - steps


def _trial(kernel: Compiled) -> Iterator[tuple[object, object]]:
    rng, size = np.random.default_rng(0), kernel.size
    for number, cells in enumerate(trial_cells(rng, samples=24)):
        (n, genes), k = cells.counts.shape, (size, (size + 1) // 2)[number]
        codes, columns = np.arange(n) % k, rng.normal(size=(n, size - k))
        members, pairs = np.eye(k)[codes], (columns.T[:, None] * columns.T).reshape(-1, n)
        design = AbsorbedDesign(codes, k, True, columns, pairs, np.hstack([members, columns]), None)
        coefficients, held = rng.normal(size=(size, genes)) / 3, rng.normal(size=(size, 1)) if k < size else None
        yield kernel.beside(_step_on_card, newton_step.definition, coefficients, design, cells, held, bool(number))
        for own in (0.5, 4.0, 20.0):
            yield kernel.beside(
                _sums_on_card, likelihood_sums.definition, cells.counts + 0.5, cells.counts, design, own
            )


_KERNEL = CudaKernel("newton.cu", _trial, sizes=range(1, _MOST_COEFFICIENTS + 1))


def _design_for_card(design: AbsorbedDesign) -> tuple[Array, int, bool, float, float]:
    return design.matrix, design.n_levels, design.has_levels, LEAST_TOTAL, LOST_PIVOT


@newton_step.on_card(_KERNEL)
def _step_on_card(
    kernel: Compiled, coefficients: Array, design: AbsorbedDesign, cells: CountCells, held: Array | None, is_late: bool
) -> tuple[Array, Array]:
    n, genes = cells.counts.shape
    step, left = kernel.space.empty(kernel.size, genes), kernel.space.empty(genes)
    given = *_design_for_card(design), *cells.for_card(), coefficients, held
    kernel.launch_over("newton_step", genes, *given, step, left, n, genes, is_late)
    return step, left


@likelihood_sums.on_card(_KERNEL)
def _sums_on_card(
    kernel: Compiled, means: Array, counts: Array, design: AbsorbedDesign, size: float
) -> tuple[Array, Array]:
    (n, genes), series = counts.shape, (size < _STIRLING_FROM, size > _ONE_TERM_FROM)
    sums, log_determinants = kernel.space.empty(2, genes)
    given = *_design_for_card(design), means, counts, size, _LEAST_WEIGHT / size, *series
    kernel.launch_over("likelihood_sums", genes, *given, sums, log_determinants, n, genes)
    return sums, log_determinants
