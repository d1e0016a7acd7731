"""Calls without replicates, and of arrays over an input: by each row's difference, against the noise of most rows."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, namespace, space_of, to_host
from gpuexpr.chip.differential.differences import DF, ERROR, ESTIMATE, Differences
from gpuexpr.chip.differential.offsets import Curve, Offsets, Samples
from gpuexpr.chip.differential.single import unreplicated
from gpuexpr.chip.differential.trend import UNLIKE, Trend, fit_trend
from gpuexpr.chip.ipip.channels import balance
from gpuexpr.study.binding import outcome
from gpuexpr.study.binding.by_mixture import call_by_mixture, mixture_fits_better
from gpuexpr.study.binding.copy_number import input_differences
from gpuexpr.study.binding.noise import NoiseModelled, errors_of_arrays
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import NO_REPLICATES, ChipOutcome, RowsCalled
from gpuexpr.study.binding.samples import Measured, measure
from gpuexpr.study.binding.scalings import step_of_scaling, tmm_depths
from gpuexpr.study.binding.unchanged import excludes_a_change
from gpuexpr.study.checks.chip_replicates import check_chip_replicates, check_likeness
from gpuexpr.study.checks.chip_scaling import check_efficiency
from gpuexpr.study.checks.findings import check_order_of_input
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Table

#: In log2: a row whose offset is unsure by more than a typical drift has no say in the HMM.
_MOST_BLUR = 0.35


class _PairScale(NamedTuple):
    """The offsets of the two pooled sides, and the noise about them."""

    offsets: Offsets
    noise: Trend


def call_by_differences(tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, record: Record) -> ChipOutcome:
    """Or by the paper's model, for two arrays that it describes better."""
    with tables[0].space.wide.active():
        tentative = Record()
        measured = measure(tables, plan, tentative)
        pair, seen = _pooled(measured.samples, plan), _pooled(measured.seen, plan)
        trend = Curve.fit(seen, [0], [1]).trend
        (used, scale), *others = _scales(seen, trend, measured, plan).items()
        expected = input_differences(plan, plan.experiment.contrasts[0], record)
        expected = None if expected is None else space_of(pair.values).floats(expected)
        differences = unreplicated(pair, *scale, expected)
        is_plain = not (plan.are_counts or plan.table.are_peaks or plan.against_input) and expected is None
        may_mix = is_plain and plan.scaling == "auto"
        if may_mix and mixture_fits_better(balance(tables, plan.transform, True, []), differences, how):
            record.add("Many probes change, and the paper's mixture describes these two arrays best.")
            return call_by_mixture(tables, plan, how, record)
        record.add(*tentative.steps, *step_of_scaling(used, plan.factors, "depth" if plan.are_counts else "bias"))
        record.add(NoiseModelled("input" if plan.against_input else "single"))
        if plan.experiment.has_replicates:
            differences = _at_least_as_noisy(differences, errors_of_arrays(measured, plan, record))
        calling = outcome.calling_of(pair, plan, how)
        changes = calling.bayesian(differences, _blurred(pair, trend) if used == "trend" else None, viterbi=True)
        record.add(RowsCalled("bayesian", how.threshold, how.fdr, plan.chains is not None))
        directions = {used: changes.direction}
        directions |= {name: calling.bayesian(unreplicated(pair, *own, expected)).direction for name, own in others}
        sides = outcome.TwoSides(([0], [1]), scale.offsets, scale.noise)
        means, is_settled = sides.means(pair), excludes_a_change(differences)
        estimate, error, df = (to_host(differences.table[:, j]) for j in (ESTIMATE, ERROR, DF))
        _check(differences, measured, trend, used, plan, record)
    channels = outcome.corrected_channels(means, sides, measured.units, plan.transform)
    called = outcome.row_calls(changes, is_settled, channels, plan, how, record)
    if used not in plan.factors:
        outcome.note_ratio(channels, sides, plan, record)
    change = np.where(np.isnan(estimate), means[:, 1] - means[:, 0], estimate)
    curve = outcome.trend_table(sides._replace(trend=trend), measured, used == "trend")
    method = "input" if plan.against_input else "single"
    return ChipOutcome(
        method, called, channels, means * measured.unit, change, curve, directions, error, df, trend.scatter
    )


def _pooled(samples: Samples, plan: ChipPlan) -> Samples:
    if samples.values.shape[1] == 2:
        return samples
    sides = [samples.pooled(group) for group in plan.experiment.groups]
    return samples._replace(values=namespace(samples.values).stack(sides, axis=1))


def _scales(seen: Samples, trend: Trend, measured: Measured, plan: ChipPlan) -> dict[str, _PairScale]:
    """By each scaling that applies, the one to call by first. Nothing tells a weaker IP from a trend, so that goes."""
    found = {}
    for name in plan.factors:
        flat = measured.under(plan.factors_of(name)).flat
        found[name] = _PairScale(Offsets(np.array([flat[group].mean() for group in plan.experiment.groups])), trend)
    if plan.against_input:
        return found or {"peaks": _flat(_from_the_lower_half(*seen.values.T))}
    are_alike = trend.scatter < UNLIKE
    found["trend"] = _PairScale(Offsets(np.zeros(2), between=(Curve([0], [1], trend),)), trend)
    by_tmm = _flat(trend.flat(float(np.diff(tmm_depths(seen.values))[0]))) if seen.are_counts else None
    if by_tmm and plan.scaling == "background":
        found.setdefault("background", by_tmm)
    # Unlike samples have no main mode. The noise about the trend stays: a trend that is kept is a change and no noise.
    mode = fit_trend(seen.values[:, 0], seen.values[:, 1], seen.are_counts, flat=True).typical_offset
    found["peaks"] = by_tmm if by_tmm and not are_alike else _flat(trend.flat(mode))
    used = plan.scaling if plan.scaling != "auto" else "trend" if are_alike and plan.follow_trend else "peaks"
    return {used: found[used]} | found


def _flat(trend: Trend) -> _PairScale:
    return _PairScale(Offsets(np.array([0, trend.typical_offset])), trend)


def _from_the_lower_half(first: Host, second: Host) -> Trend:
    """The background of two arrays. Enrichment lies above its mode, so the rows below, mirrored, show its noise."""
    mode = fit_trend(first, second, False, flat=True).typical_offset
    below = second - first <= mode
    level = np.tile((first + second)[below] / 2, 2)
    half_deviation = (second - first - mode)[below] / 2
    half_gap = np.append(half_deviation, -half_deviation) + mode / 2
    return fit_trend(level - half_gap, level + half_gap, False, flat=True)


def _at_least_as_noisy(background: Differences, errors: Host) -> Differences:
    """The background's noise, which holds the dyes' bias too; or a probe's own, where its replicates disagree more."""
    table = np.array(to_host(background.table))
    table[:, ERROR] = np.fmax(table[:, ERROR], errors)
    return background._replace(table=space_of(background.table).floats(table))


def _blurred(pair: Samples, trend: Trend) -> Host | None:
    """The rows whose offset is unsure, if this trend is removed."""
    if not (pair.are_counts and trend.is_steep):
        return None
    return to_host(trend.blur_at(Curve([0], [1], trend).level(pair)) > _MOST_BLUR)


def _check(
    differences: Differences, measured: Measured, trend: Trend, used: str, plan: ChipPlan, record: Record
) -> None:
    expects_a_trend = plan.against_input or used in plan.factors
    check_efficiency(trend, plan.experiment.contrasts[0].names, None if expects_a_trend else used, record)
    if plan.experiment.has_replicates:
        check_chip_replicates(measured.seen, plan.experiment, record)
    else:
        record.add(NO_REPLICATES)
    if plan.against_input:
        check_order_of_input(to_host(differences.table[:, ESTIMATE] / differences.table[:, ERROR]), record)
    else:
        check_likeness(trend.scatter, record)
