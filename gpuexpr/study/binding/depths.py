"""With replicates: the offsets that the model is fitted with, and how far each scaling departs from them."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, map_arrays, namespace, space_of
from gpuexpr.chip.differential.offsets import Curve, Offsets, Samples, among_replicates
from gpuexpr.chip.differential.trend import FEWEST_ROWS, UNLIKE, fit_trend
from gpuexpr.counts.glm_fit import NullValues
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.binding.samples import Measured
from gpuexpr.study.binding.scalings import is_tiled, tmm_depths
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.subsample import evenly

#: Enough rows to tell a slope to about 1%.
_MOST_FOR_SLOPE = 20_000


class Depths(NamedTuple):
    """The model's `fitted` offsets, and by each scaling that applies its own, the one to call by first."""

    fitted: Offsets
    scalings: dict[str, Offsets]
    #: By the columns of its two sides, the trend of each simple contrast.
    trends: dict[tuple[int, ...], Curve]


def depths_of(measured: Measured, strong: Host, partners: Host | None, plan: ChipPlan) -> Depths:
    """`strong` has the reads of the rows that pass the filter. `partners` are those of arrays that share slides."""
    seen, experiment = measured.seen, plan.experiment
    groups = experiment.groups
    sides = [
        (experiment.columns_of(c.reference), experiment.columns_of(c.other))
        for c in experiment.contrasts
        if c.is_simple
    ]
    has_rows = all(_has_signal(seen, group) for group in groups)
    trends = {(*first, *second): Curve.fit(seen, first, second) for first, second in sides if has_rows}
    scalings = {name: measured.under(plan.factors_of(name)) for name in plan.factors}
    if is_tiled(plan.table, plan.transform):
        scalings.setdefault("background", Offsets(tmm_depths(seen.values)))
    scalings["peaks"] = fitted = Offsets(_by_the_rows(seen, strong, partners))
    if partners is not None:
        slides = (Curve.fit(seen, [int(partner)], [j]) for partner, j in zip(partners, groups[1], strict=True))
        scalings["trend"] = Offsets(fitted.flat, between=tuple(slides))
        fitted = scalings["trend"] if plan.follow_trend else fitted
    elif has_rows:
        within = tuple(among_replicates(seen, group) for group in groups if len(group) > 1)
        if trends:
            scalings["trend"] = Offsets(fitted.flat, within, tuple(trends.values()))
        fitted = Offsets(fitted.flat, within if plan.follow_trend else ())
    used = plan.scaling
    if used not in scalings:
        # On one slide, a trend is the dyes' and not the conditions'.
        on_slides = partners is not None and plan.follow_trend
        used = "trend" if on_slides else "background" if "background" in scalings else "peaks"
    return Depths(scalings[used] if used == "given" else fitted, {used: scalings[used]} | scalings, trends)


def _has_signal(seen: Samples, group: list[int]) -> bool:
    """In enough rows for a curve."""
    return (int(np.count_nonzero(seen.pooled(group))) if seen.are_counts else len(seen.values)) >= FEWEST_ROWS


def _by_the_rows(seen: Samples, strong: Host, partners: Host | None) -> Host:
    """(samples) log2 offsets: TMM's for reads, and for arrays the main mode of the difference from a fellow."""
    if seen.are_counts:
        return tmm_depths(strong if len(strong) >= FEWEST_ROWS and strong.any(axis=0).all() else seen.values)
    count = seen.values.shape[1]
    fellows = np.zeros(count, int) if partners is None else np.append(np.zeros(len(partners), int), partners)
    flat = np.zeros(count)
    for j in range(1, count):
        mode = fit_trend(seen.values[:, fellows[j]], seen.values[:, j], False, flat=True)
        flat[j] = flat[fellows[j]] + mode.typical_offset
    return flat


class _SampleMaps(NamedTuple):
    """Matrices that act on a row's samples."""

    #: (samples, contrasts); and (contrasts) for each curve between conditions, the square of its weight in them.
    weights: Array
    moved: list[Array]
    #: (samples, samples) to residuals whose squares sum to their variance, and to the means of their conditions.
    residuals: Array
    averages: Array
    #: Of the curves' variance about flat offsets, the share that the rows lost by their correction.
    share: float


def null_values(samples: Samples, depths: Depths, model: ChipExperiment) -> NullValues:
    """(n, scalings x contrasts) in log2: what a contrast is under a scaling if nothing changes, and its variance.

    A scaling that fits replicates less well than their own trend does is as unsure between the conditions. The model
    does not see that once the trend is corrected, so the variance that the correction took away is given back here.
    It is no more than the square of the shift that is seen between them: IPs that differ alike on both sides cancel.
    """
    space, basis = space_of(samples.values), model.design.basis
    weights, n = np.column_stack([contrast.weights for contrast in model.contrasts]), len(basis)
    averages = np.zeros((n, n))
    for group in model.groups:
        averages[np.ix_(group, group)] = 1 / len(group)
    moved = [weights[curve.second].sum(axis=0) ** 2 for curve in depths.scalings.get("trend", depths.fitted).between]
    residuals = (np.eye(n) - basis @ basis.T) / np.sqrt(n - basis.shape[1])
    layout = _SampleMaps(weights, moved, residuals, averages, _share_lost(samples, depths, residuals))
    arguments = samples.are_counts, depths, map_arrays(space.floats, layout)
    return NullValues(
        *map(
            np.array, fetch(*Rows(samples.values).stack(_null_values, *arguments, beside=(samples.widths,), cost=8 * n))
        )
    )


def _share_lost(samples: Samples, depths: Depths, residuals: Host) -> float:
    """Rows that follow the curves with a slope b, which is 1 if those are right, lose 2b - 1 of their variance."""
    seen = on_host(samples.take(evenly(samples.values.shape[0], _MOST_FOR_SLOPE)))
    flat = depths.scalings["peaks"].of(seen)
    logs = (np.log2(seen.values + 0.5) if seen.are_counts else seen.values) - flat
    curves = np.broadcast_to(depths.fitted.of(seen) - flat, logs.shape) @ residuals
    squares = np.sum(curves**2)
    return float(np.clip(2 * np.sum(curves * (logs @ residuals)) / squares - 1, 0, 1)) if squares else 1.0


def _null_values(
    block: Array, widths: Array | None, are_counts: bool, depths: Depths, maps: _SampleMaps
) -> tuple[Array, Array]:
    xp, samples = namespace(block), Samples(block, are_counts, widths)
    fitted, centres, variances = depths.fitted.of(samples), {}, {}
    for name, offsets in depths.scalings.items():
        gaps = xp.broadcast_to(fitted - offsets.of(samples), block.shape)
        variances[name] = xp.sum((gaps @ maps.residuals) ** 2, axis=1, keepdims=True) * xp.sum(maps.weights**2, axis=0)
        if are_counts:
            # The negative binomial averages reads, and not their logs.
            gaps = gaps + xp.log2(2.0**gaps @ maps.averages) - gaps @ maps.averages
        centres[name] = -gaps @ maps.weights
    variances["peaks"] = variances["peaks"] * maps.share
    between = depths.scalings.get("trend", depths.fitted).between
    for curve, square in zip(between, maps.moved, strict=True) if are_counts else ():
        variances["trend"] = variances["trend"] + curve.trend.blur_at(curve.level(samples))[:, None] ** 2 * square
    # The trend of unlike conditions is their own, and says nothing of their IPs.
    are_alike = all(curve.trend.scatter < UNLIKE for curve in depths.trends.values())
    if between and (are_alike or next(iter(depths.scalings)) == "trend"):
        for name in variances:
            variances[name] = xp.minimum(variances[name], (centres[name] - centres["trend"]) ** 2 + variances["trend"])
    return xp.concat(list(centres.values()), axis=1), xp.concat(list(variances.values()), axis=1)
