"""Calls by the paper's mixture alone, and the fits of it that help the other way of calling."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.differential.differences import ARRAY_COMPRESSION, ESTIMATE, LN2, MOST_DF, Differences, log_residuals
from gpuexpr.chip.differential.effects import bayesian_q, log_density_of_logs
from gpuexpr.chip.ipip.calls import CALLS, IPComparison
from gpuexpr.chip.ipip.channels import Channels, balance
from gpuexpr.chip.ipip.compare import compare_ip
from gpuexpr.chip.ipip.levels import log_density_of_differences
from gpuexpr.chip.ipip.model import BACKGROUND, DEPLETED, ENRICHED, IDENTICAL
from gpuexpr.errors import DataWarning, InputError
from gpuexpr.study.binding.genome import ChainArguments
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import NO_REPLICATES, ChipOutcome, RowCalls, RowsCalled
from gpuexpr.study.binding.scalings import SidesBalanced, step_of_scaling
from gpuexpr.study.binding.unchanged import excludes_a_change
from gpuexpr.study.inputs import on_workers
from gpuexpr.study.record import Record
from gpuexpr.study.scale.outside_factors import multiplied
from gpuexpr.study.subsample import evenly
from gpuexpr.table.containers import Labelled, Table
from gpuexpr.table.steps import Step

_MOST_COMPARED = 20_000
#: The paper's mixture is tried as the judge only where it finds this share of the rows changed.
_WIDE_CHANGE = 0.1


class MixtureFitted(Step):
    n_starts: int
    METHOD = (
        "Replicates, if any, were pooled, and a constrained mixture of bivariate Gaussians (Bérard et al. 2009) was "
        "fitted by EM from {n_starts:#start}."
    )


def call_by_mixture(tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, record: Record) -> ChipOutcome:
    """The paper's model, on the sums or the mean logs of each side."""
    factors = plan.factors_of(plan.scaling) if plan.scaling in plan.factors else None
    if factors is None:
        record.add(SidesBalanced("depth" if plan.transform == "counts" else "bias"))
    elif (factors != 1).any():
        record.add(*step_of_scaling(plan.scaling, plan.factors, ""))
        own = np.split(factors, [tables[0].shape[1]])
        first, second = map(partial(multiplied, are_logs=plan.transform == "none"), tables, own)
        tables = first, second
    channels = balance(tables, plan.transform, factors is None, [])
    called = _calls_of_mixture(channels, plan.chains, how)
    assert called.fit is not None
    record.add(*channels.notes, *called.fit.notes, MixtureFitted(how.n_starts))
    record.add(RowsCalled("posterior", how.threshold, how.fdr, plan.chains is not None))
    if tables[0].shape[1] + tables[1].shape[1] == 2:
        record.add(NO_REPLICATES)
    if channels.transform != "counts":
        means = to_host(channels.values).astype(float)
        change = means[:, 1] - means[:, 0]
        if plan.table.are_peaks:
            called = _as_peaks(
                called, change, np.full(len(change), np.sqrt(2 * called.fit.noise)), ARRAY_COMPRESSION, how
            )
        return ChipOutcome("mixture", called, channels, means, change)
    with tables[0].space.active():
        reads = np.column_stack([to_host(table.space.xp.sum(table.array(), axis=1)) for table in tables])
    # Half a read of the input's own unit, which is no whole number once coverage has been scaled.
    prior = min(reads[reads > 0].min(), 1.0) / 2
    balanced = reads * channels.ratio ** np.array([0.5, -0.5])
    change = np.log2((balanced[:, 1] + prior) / (balanced[:, 0] + prior))
    means = balanced / np.sqrt(tables[0].shape[1] * tables[1].shape[1])
    if plan.table.are_peaks:
        error = np.sqrt(np.sum(1 / (reads / (2 * prior) + 0.5) + (channels.dispersion or 0), axis=1)) / LN2
        called = _as_peaks(called, change, error, 1.0, how)
    return ChipOutcome("mixture", called, channels, means, change)


def _as_peaks(called: RowCalls, change: Host, error: Host, compression: float, how: CallOptions) -> RowCalls:
    """The mixture's lowest group is of weak peaks, and no background. They are identical if their reads show it."""
    assert called.fit is not None
    posterior = called.posterior.copy()
    posterior[:, IDENTICAL] += posterior[:, BACKGROUND]
    posterior[:, BACKGROUND] *= 0
    codes = called.fit._codes(min(how.groups, 3), how.threshold).copy()
    table = np.column_stack([change, error, np.full(len(change), MOST_DF)])
    is_settled = excludes_a_change(Differences(table, log_residuals, compression))
    codes[(codes == IDENTICAL) & ~is_settled] = CALLS.index("unclassified")
    return called._replace(codes=codes, posterior=posterior)


def _calls_of_mixture(channels: Channels, chains: ChainArguments | None, how: CallOptions) -> RowCalls:
    """The paper's model on all rows, and its calls."""
    spread = replace(channels, values=on_workers(Labelled(channels.values, None, None), how.client).values)
    fit = compare_ip(
        spread,
        n_starts=how.n_starts,
        hmm=chains is not None,
        variant=how.variant,
        seed=how.seed,
        checkpoint=how.checkpoint,
        device=how.device,
        **chains or ChainArguments(sequences=None, positions=None, max_gap=None),
    )
    posterior = to_host(fit.posterior)
    q = bayesian_q(1 - posterior[:, ENRICHED:].max(axis=1).astype(float))
    path, transitions = (None if part is None else to_host(part) for part in (fit.path, fit.transitions))
    return RowCalls(fit._codes(how.groups, how.threshold), posterior, q, path, transitions, fit)


def fit_quietly(channels: Channels, values: Host, how: CallOptions, variant: str) -> IPComparison | None:
    """A fit that only helps to make the calls: its warnings are not the study's, and its failure stops nothing.

    It is short, so it runs on the host, and takes no checkpoint: one left by another fit would pass for such a failure.
    """
    part = replace(channels, values=values, row_names=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            return compare_ip(part, n_starts=how.n_starts, variant=variant, seed=how.seed, device="cpu")
        except InputError:
            return None


def mixture_fits_better(channels: Channels, differences: Differences, how: CallOptions) -> bool:
    """Whether the paper's model tells two arrays' differences, given their level, better than a trend with few changes.

    Where a third of the probes change, as in the paper, the unchanged ones are no longer the main mode at every level.
    """
    table = to_host(differences.table)
    told = np.flatnonzero(~np.isnan(table[:, ESTIMATE]))
    rows = told[evenly(len(told), _MOST_COMPARED)]
    ours = differences._replace(table=table[rows])
    del table
    values = to_host(channels.values)[rows]
    fit = fit_quietly(channels, values, how, "auto")
    if fit is None or not fit.n_structured_starts:
        return False
    if fit.proportions[ENRICHED] + fit.proportions[DEPLETED] < _WIDE_CHANGE:
        return False
    gains = log_density_of_differences(fit, values) - log_density_of_logs(ours)
    return bool(gains.mean() > 2 * gains.std() / np.sqrt(len(rows)))
