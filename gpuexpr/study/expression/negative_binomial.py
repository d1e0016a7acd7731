"""Counts fitted as they are, by `glm`."""

import numpy as np

from gpuexpr.backend.aliases import Host
from gpuexpr.backend.space import to_host
from gpuexpr.counts.filtering import expressed_genes, filter_steps
from gpuexpr.counts.glm import fit_counts
from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.counts.size_factors import PRIOR_COUNT, library_sizes, with_prior
from gpuexpr.errors import InputError, counted
from gpuexpr.linear.inference import NOT_ESTIMABLE
from gpuexpr.stats.filtering import take_columns
from gpuexpr.stats.normalize import BETWEEN_SAMPLES
from gpuexpr.study.design.model import StudyDesign
from gpuexpr.study.expression.options import ExpressionOptions
from gpuexpr.study.expression.responses import GeneValues
from gpuexpr.study.inputs import on_workers
from gpuexpr.study.record import Record
from gpuexpr.study.scale.normalization import TMM, check_normalization, library_normalization, with_expected_counts
from gpuexpr.study.scale.outside_factors import OutsideFactors, libraries_under
from gpuexpr.table.containers import Labelled, Table, computing
from gpuexpr.table.steps import Step

_TESTS = {
    "ql": "quasi-likelihood F tests (Lund et al. 2012)",
    "lrt": "likelihood ratio tests (McCarthy et al. 2012)",
    "wald": "Wald tests with independent filtering (Love et al. 2014)",
}


class NegativeBinomialFitted(Step):
    """`how` the samples were scaled."""

    how: str
    test: str
    formula: str
    n_genes: int
    n_samples: int
    #: The median, as a coefficient of variation between replicates.
    variation: float
    OPTION = "--method"

    @property
    def scaled(self) -> str:
        ways = {"tmm": "by TMM", "ratios": "by the median of ratios", "total": "by their totals"}
        return ways.get(self.how, "by those factors")

    def note(self) -> str:
        return (
            f"The counts were normalised {self.scaled}, and fitted by a negative binomial model "
            f"({self.OPTION} {self.test}). Beyond counting, a typical gene varies by {self.variation:.0%} in a group."
        )

    def method(self) -> str:
        return (
            f"Counts were normalised {f'by {TMM}' if self.how == 'tmm' else self.scaled}. The negative binomial model "
            f"{self.formula} was fitted to {self.n_genes:,} genes in {self.n_samples} samples, with Cox-Reid "
            f"dispersions moderated across genes, for {_TESTS[self.test]}."
        )


def fit_negative_binomial(
    y: Labelled,
    transform: str,
    design: StudyDesign,
    outside: OutsideFactors | None,
    testing: ExpressionOptions,
    record: Record,
) -> tuple[GeneValues, GLMFit]:
    """The fit, and the log2 counts per million that figures and checks look at."""
    _refuse_what_is_for_voom(transform, design, testing)
    with computing(y, testing.device, "The table") as table:
        filled = with_expected_counts(table)
        left_out = np.zeros(y.shape[1], bool) if outside is None else outside.spike_ins.copy()
        is_incomplete = to_host(table.space.xp.any(table.space.xp.isnan(table.array()), axis=0))
        if is_incomplete.any():
            record.add(f"Left out for a missing count, which voom allows: {counted(int(is_incomplete.sum()), 'gene')}.")
        left_out |= is_incomplete
        kept = expressed_genes(filled, design.fixed, testing.min_reads) & ~left_out
        record.add(*filter_steps(kept, left_out, design.fixed, testing.min_reads))
        how, libraries = _libraries(filled, kept, outside, testing)
    notes: list[str] = []
    with computing(on_workers(y, testing.client, axis=1), testing.device, "The table") as table:
        offsets = None if libraries is None else np.log(libraries)
        fit = fit_counts(
            table, design.fixed, notes, test=testing.method, offsets=offsets, left_out=~kept, formula=design.formula
        )
    variation = float(np.sqrt(np.nanmedian(fit.dispersions)))
    n_fitted = int(np.count_nonzero(fit._status < NOT_ESTIMABLE))
    record.add(NegativeBinomialFitted(how, testing.method, design.formula, n_fitted, y.shape[0], variation))
    record.add(*design.notes, *notes, *fit.baselines())
    return GeneValues(_log_cpm(y, fit, testing.device), "counts"), fit


def _refuse_what_is_for_voom(transform: str, design: StudyDesign, testing: ExpressionOptions) -> None:
    if transform != "counts":
        raise InputError(
            f"--method {testing.method} needs read counts, but the transform is {transform!r}. Leave out --method; or, "
            "if these are counts, say --transform counts, and for single cells --pseudobulk."
        )
    others = {
        "a random term": design.is_mixed,
        "--sample-weights": testing.sample_weights,
        "--robust": testing.robust,
        "--trend": testing.trend,
        "--no-moderated": not testing.moderated,
        f"--normalize {testing.normalize}": testing.normalize in BETWEEN_SAMPLES,
    }
    if given := [name for name, is_given in others.items() if is_given]:
        raise InputError(f"--method {testing.method} does not take {given[0]}. Leave that out, or use --method voom.")
    check_normalization(testing.normalize, transform)


def _libraries(
    table: Table, kept: Host, outside: OutsideFactors | None, testing: ExpressionOptions
) -> tuple[str, Host | None]:
    """How the samples are scaled, and their library sizes unless those are the test's own."""
    if outside is not None:
        return "outside", libraries_under(outside, table)
    if testing.normalize == "auto":
        return "ratios" if testing.method == "wald" else "tmm", None
    how = library_normalization(testing.normalize)
    return how, to_host(library_sizes(table, take_columns(table, np.flatnonzero(kept)), how)).astype(np.float64)


def _log_cpm(y: Labelled, fit: GLMFit, device: str | None) -> Labelled:
    assert fit.offsets is not None
    with computing(y, device) as table:
        counts = table.array()
        mean_total = float(table.space.xp.sum(table.space.xp.where(counts > 0, counts, 0.0))) / y.shape[0]
        libraries = table.space.floats(mean_total * np.exp(fit.offsets) / np.exp(fit.offsets).mean())
        return Labelled(table.deliver(with_prior(counts, libraries, PRIOR_COUNT)), y.index, y.columns)
