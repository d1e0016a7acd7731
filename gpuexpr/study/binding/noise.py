"""The model of a ChIP experiment with replicates: `fit_counts` for reads, and `lm` for arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import spans
from gpuexpr.backend.space import Host, space_of, to_host
from gpuexpr.chip.differential.differences import LN2, MOST_DF
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.counts.glm import fit_counts
from gpuexpr.counts.glm_fit import NullValues
from gpuexpr.linear.ordinary import lm
from gpuexpr.stats.tails import t_tail
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.binding.samples import Measured, slide_partners
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.design.sample_names import have_both_dyes
from gpuexpr.study.record import Record
from gpuexpr.table.containers import take_in
from gpuexpr.table.steps import Step, by_how

#: Errors of arrays are widened if most probes exceed them this many times. A dye swap has no bias of the dyes to guard
#: against, so more of its spread is taken to be real. These held on the Oct4 and swirl arrays.
_TOLERATED, _TOLERATED_IN_A_SWAP = 1.4, 2.0
#: The smallest of the statistics, up to this share, are taken to be those of unchanged rows.
_UNCHANGED = 0.4
#: Nearer to 0, the ratio of an estimate to its statistic is mostly rounding and prior counts.
_LEAST_T = 0.5
#: Rows times contrasts that are tested at once. Each takes about 100 bytes meanwhile.
_MOST_TESTED = 2**20


class NoiseModelled(Step):
    how: str
    METHOD = by_how(
        input="Only enrichment over the input was tested, with differences centred on the background.",
        over_input="Each row was tested for more reads than its input and its neighbourhood predict.",
        single="Without replicates, the noise was estimated from the main mode of the differences at each level of "
        "signal.",
        counts="Differences were tested against the replicates by quasi-likelihood F tests in a negative binomial "
        "model (Lund et al. 2012).",
        logs="Differences were tested against the replicates by moderated t tests (Smyth 2004).",
    )


class ComparisonAdjusted(Step):
    how: str
    terms: str = ""
    NOTE = by_how(
        slides="The samples come in pairs that share a slide, and were compared within those.",
        formula="The comparison is adjusted for {terms}.",
    )
    METHOD = by_how(
        slides="Samples that shared a slide were compared within it.",
        formula="The comparison was adjusted for {terms}.",
    )
    OPTION = "--formula"


class RowTests(NamedTuple):
    """(rows, tests) on the host: each estimate less its null value, its error, df and p."""

    estimate: Host
    error: Host
    df: Host
    p: Host


def model_of(plan: ChipPlan, partners: Host | None, record: Record) -> ChipExperiment:
    """The experiment, with a term for the slides if there are `partners` and it has no other."""
    experiment = plan.experiment
    if experiment.covariates:
        record.add(ComparisonAdjusted("formula", " + ".join(experiment.covariates)))
    elif partners is not None:
        record.add(ComparisonAdjusted("slides"))
        sheet = experiment.sheet.assign(_slide=np.append(np.arange(len(partners)), partners))
        return replace(experiment, sheet=sheet, formula=f"{experiment.formula} + C(_slide)")
    return experiment


def tests_of_counts(
    samples: Samples, offsets: Offsets, model: ChipExperiment, weights: Host, null: NullValues, record: Record
) -> RowTests:
    """Of rows that all have reads. `weights` is (samples, tests)."""
    logs = offsets.of(samples) * LN2
    logs = to_host(logs)[0] if logs.shape[0] == 1 else logs.T
    fit = fit_counts(take_in(samples.values.T), model.design, [], offsets=logs)
    strong = float(np.median(fit.dispersions[fit.means >= np.median(fit.means)]))
    record.add(f"The replicates' dispersion is {strong:.3g} in strong rows (0 would be pure counting noise).")
    contrasts, n = weights.T @ model.design.basis, samples.values.shape[0]
    estimates, errors, p = np.empty((3, len(contrasts), n)).transpose(0, 2, 1)
    for some in spans(0, len(contrasts), _MOST_TESTED // n):
        (estimate, error, df), t, p[:, some] = fit._against(contrasts[some], NullValues(*(v[:, some] for v in null)))
        estimates[:, some], errors[:, some] = estimate, errors_by_test(estimate, t, error)
    return RowTests(estimates, errors, np.broadcast_to(np.minimum(df[:, :1], MOST_DF), p.shape), p)


def errors_by_test(estimate: Host, t: Host, otherwise: Host) -> Host:
    """Those under which the estimates have these statistics. Unlike Wald's, they hold for a side without reads."""
    is_telling = (np.abs(t) > _LEAST_T) & (estimate * t > 0)
    return np.where(is_telling, estimate / np.where(is_telling, t, 1), otherwise)


def tests_of_logs(
    samples: Samples, offsets: Offsets, model: ChipExperiment, weights: Host, null: NullValues
) -> RowTests:
    """`weights` is (samples, tests)."""
    logs = samples.values - offsets.of(samples)
    fit = lm(logs.T, f"{model.formula} + 1", model.sheet.reset_index(drop=True), moderated=True, trend=True)
    estimate, error, df = fit._estimate(weights.T @ fit._design.basis)
    estimate, error = np.where(error > 0, estimate - null.centres, np.nan), np.sqrt(error**2 + null.variances)
    df = np.minimum(df, MOST_DF)
    return RowTests(estimate, error, df, t_tail(estimate / error, df))


def with_empirical_null(tests: RowTests, plan: ChipPlan, record: Record) -> RowTests:
    """The errors of arrays, widened until most rows fit them in the test where they differ least."""
    from scipy.special import stdtrit

    t = tests.estimate / tests.error
    sizes = np.abs(t) / stdtrit(np.nanmedian(tests.df), (1 + _UNCHANGED) / 2)
    factor = float(np.nanquantile(sizes, _UNCHANGED, axis=0).min())
    swaps_dyes = plan.dye_swap or have_both_dyes(*plan.experiment.conditions.values())
    if factor < (_TOLERATED_IN_A_SWAP if swaps_dyes else _TOLERATED):
        return tests
    record.add(
        f"Most probes differ between the sides {factor:.1f} times as much as the replicates predict, as when a "
        "slide or a dye goes with the sides. The noise was widened by as much."
    )
    return tests._replace(error=tests.error * factor, p=t_tail(t / factor, tests.df))


def errors_of_arrays(measured: Measured, plan: ChipPlan, record: Record) -> Host:
    """(n) of the difference between two sides, from their replicates."""
    model = model_of(plan, slide_partners(measured.seen, plan), record)
    offsets, nothing = Offsets(np.median(measured.seen.values, axis=0)), np.zeros((1, 1))
    with space_of(measured.samples.values).active():
        weights = model.contrasts[0].weights[:, None]
        return tests_of_logs(measured.samples, offsets, model, weights, NullValues(nothing, nothing)).error[:, 0]
