"""Calls with replicates: one fit, and every contrast tested under every scaling."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Host, namespace, space_of, to_host
from gpuexpr.chip.differential.calls import Calling, Changes
from gpuexpr.chip.differential.differences import ARRAY_COMPRESSION, Differences, log_residuals
from gpuexpr.chip.differential.offsets import Samples
from gpuexpr.counts.filtering import MIN_COUNT, MIN_TOTAL, expressed_genes, samples_needed
from gpuexpr.errors import InputError
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.study.binding import noise, outcome
from gpuexpr.study.binding.copy_number import input_differences
from gpuexpr.study.binding.depths import Depths, depths_of, null_values
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import ChipOutcome, RowsCalled
from gpuexpr.study.binding.samples import Measured, measure, slide_partners
from gpuexpr.study.binding.scalings import step_of_scaling
from gpuexpr.study.binding.unchanged import excludes_a_change
from gpuexpr.study.checks.chip_replicates import check_chip_replicates, refuse_copies
from gpuexpr.study.checks.chip_scaling import check_efficiency
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Table, take_in
from gpuexpr.table.steps import Step


class WeakRowsLeftOut(Step):
    count: int
    n_samples: int
    NOTE = (
        f"{{count:#row}} with too few reads were not tested: a row needs {MIN_COUNT}, at the median depth, in "
        f"{{n_samples:#sample}}, and {MIN_TOTAL} in all. In bins, {{OPTION}} hears them too."
    )
    METHOD = f"We did not test {{count:#row}} with under {MIN_COUNT} reads in {{n_samples:#sample}} (Chen et al. 2016)."
    OPTION = "--hmm"


class ReplicatesAligned(Step):
    METHOD = (
        "Trends along the level of signal were removed among each condition's replicates, and their variance was added "
        "to that of the differences."
    )
    OPTION = "--no-trend"


@dataclass(frozen=True)
class _Modelled:
    """`tests` are of the rows at the positions `rows`: a column for each contrast, under each scaling in turn."""

    measured: Measured
    depths: Depths
    rows: Host
    tests: noise.RowTests
    calling: Calling

    def spread(self, values: Host, other: float = np.nan) -> Host:
        """For all rows, from those of the tested ones."""
        found = np.full(len(self.calling.level), other, values.dtype)
        found[self.rows] = values
        return found

    def differences(self, column: int) -> Differences:
        """Of the tested rows; or of all for the HMM, whose chains run through the others."""
        parts = [part[:, column] for part in self.tests[:3]]
        table = np.column_stack(parts if self.calling.chains is None else [self.spread(part) for part in parts])
        samples = self.measured.samples
        compression = 1.0 if samples.are_counts else ARRAY_COMPRESSION
        return Differences(space_of(samples.values).floats(table), log_residuals, compression)

    def changes(self, column: int, are_peaks: bool) -> tuple[Changes, Host]:
        """And the mask of the rows that exclude a change."""
        differences = self.differences(column)
        if self.calling.chains is not None:
            changes = self.calling.bayesian(differences, proven=self._by_test(column), viterbi=True)
            return changes, excludes_a_change(differences)
        tested = self.calling._replace(level=self.calling.level[self.rows])
        up, down, q, direction, _, _ = tested.tested(differences, self._q(column))
        is_settled = excludes_a_change(differences) if len(self.rows) else np.zeros(0, bool)
        # A peak that was not tested is as likely to have changed as any other. Such a bin is background.
        up, down = (self.spread(side, side.mean() if are_peaks and len(side) else 0) for side in (up, down))
        changes = Changes(up, down, self.spread(q, 1), self.spread(direction, 0))
        return changes, self.spread(is_settled, False)

    def direction(self, column: int) -> Host:
        if self.calling.chains is None:
            return self._by_test(column)
        return self.calling.bayesian(self.differences(column), proven=self._by_test(column)).direction

    def _by_test(self, column: int) -> Host:
        signs = np.where(self._q(column) < self.calling.fdr, np.sign(self.tests.estimate[:, column]), 0)
        return self.spread(signs.astype(np.int8), 0)

    def _q(self, column: int) -> Host:
        return np.nan_to_num(adjust_pvalues(self.tests.p[:, column]), nan=1)


def call_by_model(
    tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, record: Record, parts: list[Record]
) -> list[ChipOutcome]:
    """The outcome of each contrast, whose own steps and checks go to its record among the `parts`."""
    with tables[0].space.wide.active():
        measured = measure(tables, plan, record)
        refuse_copies(measured.seen, plan.experiment.samples)
        modelled = _fit(measured, plan, how, record)
        record.add(RowsCalled("bayesian" if plan.chains else "tested", how.threshold, how.fdr, bool(plan.chains)))
        check_chip_replicates(measured.seen, plan.experiment, record)
        return [_outcome(modelled, k, plan, how, own) for k, own in enumerate(parts)]


def _fit(measured: Measured, plan: ChipPlan, how: CallOptions, record: Record) -> _Modelled:
    partners = slide_partners(measured.seen, plan)
    model = noise.model_of(plan, partners, record)
    if model.design.basis.shape[1] == len(model.sheet):
        raise InputError("The model has a coefficient for each sample, so no replicates are left. Drop a term.")
    calling = outcome.calling_of(measured.samples, plan, how)
    rows, strong = _tested_rows(measured.samples, calling, model, bool(plan.factors), record)
    depths = depths_of(measured, strong, partners, plan)
    used = next(iter(depths.scalings))
    record.add(*step_of_scaling(used, plan.factors, "peaks" if plan.are_counts else "bias"))
    record.add(*[ReplicatesAligned()] * bool(depths.fitted.within))
    record.add(noise.NoiseModelled("counts" if plan.are_counts else "logs"))
    weights = np.column_stack([contrast.weights for contrast in model.contrasts])
    count, n_scalings = weights.shape[1], len(depths.scalings)
    if not len(rows):
        return _Modelled(measured, depths, rows, noise.RowTests(*np.zeros((4, 0, count * n_scalings))), calling)
    samples = measured.samples.take(rows)
    null = null_values(samples, depths, model)
    for k, contrast in enumerate(model.contrasts):
        if (expected := input_differences(plan, contrast, record)) is not None:
            null.centres[:, k::count] += expected[rows, :1]
            null.variances[:, k::count] += expected[rows, 1:]
    arguments = samples, depths.fitted, model, np.tile(weights, n_scalings), null
    tests = noise.tests_of_counts(*arguments, record) if plan.are_counts else noise.tests_of_logs(*arguments)
    if not plan.are_counts and used not in plan.factors:
        tests = noise.with_empirical_null(tests, plan, record)
    return _Modelled(measured, depths, rows, tests, calling)


def _tested_rows(
    samples: Samples, calling: Calling, model: ChipExperiment, has_factors: bool, record: Record
) -> tuple[Host, Host]:
    """Their positions, and the reads of those that pass the filter. Neighbours can make up for a row's few reads."""
    if not samples.are_counts:
        return np.flatnonzero(~np.isnan(calling.level)), np.zeros(0)
    xp, is_complete = namespace(samples.values), ~np.isnan(calling.level)
    reads = samples.values if is_complete.all() else xp.where(xp.isnan(samples.values), 0.0, samples.values)
    is_strong = expressed_genes(take_in(reads.T), model.design) & is_complete
    passing = strong = np.flatnonzero(is_strong)
    if has_factors:
        # After a global gain the totals of the rows are no depths, and would ask most of the side that gained.
        has_reads = to_host(xp.count_nonzero(reads >= MIN_COUNT, axis=1)) >= samples_needed(model.design)
        passing = np.flatnonzero(is_strong | (has_reads & is_complete))
    # No dispersion can be estimated from one row.
    rows = passing[:0] if len(passing) < 2 else passing if calling.chains is None else np.flatnonzero(calling.level > 0)
    if weak := int(np.count_nonzero(calling.level > 0)) - len(rows):
        record.add(WeakRowsLeftOut(weak, samples_needed(model.design)))
    return rows, to_host(take_rows(reads, strong))


def _outcome(modelled: _Modelled, k: int, plan: ChipPlan, how: CallOptions, record: Record) -> ChipOutcome:
    """Of the contrast at position `k`."""
    measured, depths, experiment = modelled.measured, modelled.depths, plan.experiment
    contrast, (used, *others) = experiment.contrasts[k], depths.scalings
    changes, is_settled = modelled.changes(k, bool(plan.table.are_peaks))
    directions = {used: changes.direction}
    directions |= {name: modelled.direction(k + j * len(experiment.contrasts)) for j, name in enumerate(others, 1)}
    columns = experiment.columns_of(contrast.reference), experiment.columns_of(contrast.other)
    curve = depths.trends.get((*columns[0], *columns[1]))
    sides = outcome.TwoSides(columns, depths.scalings[used], curve and curve.trend)
    means = sides.means(measured.samples)
    change, estimate = outcome.plain_change(means, plan.are_counts), modelled.tests.estimate[:, k]
    change[modelled.rows] = np.where(np.isnan(estimate), change[modelled.rows], estimate)
    channels = outcome.corrected_channels(means, sides, measured.units, plan.transform)
    called = outcome.row_calls(changes, is_settled, channels, plan, how, record)
    if len(experiment.contrasts) == 1 and used not in plan.factors:
        outcome.note_ratio(channels, sides, plan, record)
    if curve is not None:
        check_efficiency(curve.trend, contrast.names, None if used in plan.factors else used, record)
    means *= measured.unit
    trend = outcome.trend_table(sides, measured, used == "trend")
    # Only patterns across several contrasts need the errors.
    error, df = (modelled.spread(part[:, k]) if experiment.contrasts[1:] else None for part in modelled.tests[1:3])
    scatter = 0.0 if curve is None else curve.trend.scatter
    return ChipOutcome("replicates", called, channels, means, change, trend, directions, error, df, scatter)
