"""Calls of reads that stand above their input."""

import numpy as np

from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import space_of
from gpuexpr.chip.differential.calls import Changes
from gpuexpr.chip.differential.differences import MOST_DF, Differences, log_residuals
from gpuexpr.chip.differential.offsets import Offsets
from gpuexpr.chip.differential.over_input import enrichment_over_input
from gpuexpr.mixture.chains import find_chains
from gpuexpr.study.binding import outcome
from gpuexpr.study.binding.genome import chain_arguments
from gpuexpr.study.binding.noise import NoiseModelled, errors_by_test
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import NO_REPLICATES, ChipOutcome, RowsCalled
from gpuexpr.study.binding.samples import measure
from gpuexpr.study.binding.scalings import SidesBalanced, step_of_scaling
from gpuexpr.study.checks.chip_replicates import check_chip_replicates
from gpuexpr.study.checks.findings import check_order_of_input
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Table, take_in


def call_over_input(tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, record: Record) -> ChipOutcome:
    """The background sets the scale, unless there are factors."""
    inputs, ips = plan.experiment.groups
    with tables[0].space.wide.active():
        measured = measure(tables, plan, record)
        reads, chains, scale = measured.samples.values, None, None
        is_tiled = plan.table.intervals is not None and not plan.table.are_peaks
        if is_tiled and (places := plan.chains or chain_arguments(plan.table, None, record)):
            chains = find_chains(take_in(reads), **places)
        if used := next((name for name in plan.factors if plan.scaling in (name, "auto")), None):
            depths = 2.0 ** measured.under(plan.factors_of(used)).flat
            scale = float(depths[ips].sum() / depths[inputs].sum())
        found = enrichment_over_input(
            reads[:, : len(inputs)],
            reads[:, len(inputs) :],
            chains=chains,
            scale=scale,
            are_peaks=bool(plan.table.are_peaks),
        )
        fold, error, z = fetch(found.log2_fold, found.error, found.z)
        changes = Changes(
            np.nan_to_num(found.probability), np.zeros(len(z)), found.q, (found.q < how.fdr).astype(np.int8)
        )
        if plan.chains is not None:
            table = np.column_stack([fold, errors_by_test(fold, z, error), np.full(len(z), MOST_DF)])
            differences = Differences(space_of(reads).floats(table), log_residuals)
            changes = outcome.calling_of(measured.samples, plan, how).bayesian(differences, viterbi=True)
        flat = np.log2([1 / len(inputs)] * len(inputs) + [found.scale / len(ips)] * len(ips))
        sides = outcome.TwoSides((inputs, ips), Offsets(flat), None)
        means = sides.means(measured.samples)
    record.add(
        *step_of_scaling(used, plan.factors, "") if used else [SidesBalanced("depth")], NoiseModelled("over_input")
    )
    record.add(
        RowsCalled("tested" if plan.chains is None else "bayesian", how.threshold, how.fdr, plan.chains is not None)
    )
    channels = outcome.corrected_channels(means, sides, measured.units, plan.transform, found.dispersion)
    called = outcome.row_calls(changes, np.zeros(len(z), bool), channels, plan, how, record)
    if not used:
        outcome.note_ratio(channels, sides, plan, record)
    if plan.experiment.has_replicates:
        check_chip_replicates(measured.seen, plan.experiment, record)
    else:
        record.add(NO_REPLICATES)
    check_order_of_input(z, record)
    return ChipOutcome("input", called, channels, means * measured.unit, fold)
