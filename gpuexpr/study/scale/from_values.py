"""The scale that values show by themselves, whatever their format and their names say."""

import numpy as np

from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.kinds import CLEAR_OF_ZERO, COUNTS, INTENSITIES, LARGEST_LOG, LOGS, NORMALIZED, RATIOS, Scale
from gpuexpr.study.subsample import column_medians

#: Fewer columns are more often measurements of another kind, and are transformed on strong evidence only.
_FEWEST_GENES = 12
#: With this many genes, the values alone tell logs from the rest for certain.
PLENTY_OF_GENES = 200
_SCANNER_CEILING = 65_535

_COUNTS_CAVEAT = (
    "The values are fractional, and could be estimated counts or something else. The samples' medians or depths "
    "differ, so they were taken for counts and corrected. If that is right, say --transform counts; for "
    "intensities, --transform log2 --normalize median; for TPM or FPKM, --transform normalized."
)
_LOGS_CAVEAT = (
    "The values were taken for logs, but so few genes do not settle it, and the stronger ones vary more, as "
    "unlogged values do. If they are logs, say --transform none; if they are TPM or FPKM, --transform normalized."
)


def scale_of_values(evidence: Evidence, default: str) -> Scale:
    """`default` is that of `recognise`."""
    if evidence.has_negatives:
        if evidence.largest > LARGEST_LOG and max(evidence.skew(), evidence.skew(0.05)) > 2:
            return Scale(INTENSITIES, "they have a long upper tail, and negative values as after removing a background")
        return Scale(LOGS, "some are negative and none is far above the rest")
    if evidence.are_whole and _could_be_counted(evidence):
        return _of_whole_numbers(evidence, default)
    if _are_centred_on_one(evidence):
        return Scale(RATIOS, "they are positive and centred on 1")
    if _are_small_quantities(evidence):
        return Scale(RATIOS, "they are positive, mostly far below 1, and span orders of magnitude")
    if not _are_unlogged(evidence):
        reason = "their range is narrow and their spread does not grow with their level"
        if evidence.n_genes < _FEWEST_GENES and evidence.largest > LARGEST_LOG:
            reason = "so few variables do not show that they need a log"
        return Scale(LOGS, reason, _LOGS_CAVEAT if _could_be_an_unlogged_panel(evidence) else "")
    return _of_unlogged_values(evidence, default)


def _could_be_an_unlogged_panel(evidence: Evidence) -> bool:
    is_a_panel = _FEWEST_GENES <= evidence.n_genes < PLENTY_OF_GENES
    return is_a_panel and evidence.growth > 0.45 and not _is_a_composition(evidence)


def _could_be_counted(evidence: Evidence) -> bool:
    """Rounded logs, scores and sizes vary less than counting alone would."""
    if evidence.n_genes < _FEWEST_GENES:
        is_like_expression = evidence.skew() > 2 or (evidence.spread_grows and evidence.depths_differ)
        # Without replicates the dispersion is NaN, which rules nothing out.
        return is_like_expression and not evidence.least_dispersion.value < 0.7
    return evidence.zero_share > 0.5 or not evidence.vary_less_than_counts


def _are_centred_on_one(evidence: Evidence) -> bool:
    if evidence.zero_share > 0.005 or evidence.n_genes < _FEWEST_GENES:
        return False
    low, median, high = np.log([evidence.positive_quantile(share) for share in (0.02, 0.5, 0.98)])
    levels = np.log(np.maximum(column_medians(evidence.values), 1e-300))
    lower, upper = np.nanquantile(levels, [0.25, 0.75])
    skew = (np.exp(high) - np.exp(median)) / max(np.exp(median) - np.exp(low), 1e-300)
    is_centred = abs(median) < np.log(1.7 if skew > 2.5 else 1.25)
    is_skewed = skew > (0.9 if abs(median) < np.log(1.1) else 1.2)
    return bool(is_centred and upper - lower < 1.2 and is_skewed and high > np.log(1.2))


def _are_small_quantities(evidence: Evidence) -> bool:
    """As qPCR's 2^-dCt. Proportions of methylation are as small, but their noise does not grow with them."""
    median = evidence.positive_quantile(0.5)
    spans_decades = evidence.positive_quantile(0.95) > 100 * evidence.positive_quantile(0.05)
    return (
        evidence.zero_share == 0
        and evidence.n_genes >= _FEWEST_GENES
        and median < 0.1
        and spans_decades
        and evidence.growth > 0.7
    )


def _is_a_composition(evidence: Evidence) -> bool:
    """A short list of percentages, such as of fatty acids, is no expression table."""
    return bool(abs(np.median(evidence.totals) - 100) < 1 and evidence.n_genes < 50)


def _are_unlogged(evidence: Evidence) -> bool:
    if evidence.n_genes < _FEWEST_GENES:
        return evidence.largest > 25 * LARGEST_LOG and evidence.spread_grows
    if _is_a_composition(evidence):
        return False
    if evidence.largest > LARGEST_LOG:
        is_beyond_logs = evidence.quantile(0.5) > LARGEST_LOG and evidence.n_genes >= 30
        return is_beyond_logs or evidence.skew() > 2 or evidence.spread_grows
    # Logs that heap on a floor, as GC-RMA's do, are skewed and vary more above it. But no unlogged values of so many
    # genes fit between 1 and the largest log.
    if evidence.n_genes >= PLENTY_OF_GENES and evidence.positive_quantile(0.05) >= 1:
        return False
    are_proportions = 0.8 < evidence.largest <= 1 and evidence.cells[-2] <= 1
    return not are_proportions and (evidence.spread_grows or evidence.positive_skew > 12)


def _sum_to_a_million(evidence: Evidence) -> bool:
    return bool(abs(np.median(evidence.totals) / 1e6 - 1) < 0.01 and _totals_are_equal(evidence))


def _totals_are_equal(evidence: Evidence) -> bool:
    totals = evidence.totals
    return bool(np.mean(np.abs(totals - np.median(totals)) < 0.005 * np.median(totals)) > 0.66)


def _are_ion_intensities(evidence: Evidence) -> bool:
    """Even the weakest are in the tens of thousands, or there is a gulf between the zeros and all else."""
    weakest = evidence.positive_quantile(0.02)
    return weakest > 20_000 or (evidence.zero_share > 0.002 and weakest > 100)


def _lack_counting_noise(evidence: Evidence) -> bool:
    noise, error = evidence.counting_noise
    return bool(evidence.vary_less_than_counts or (noise + 2 * error < 0.9 and evidence.n_genes >= 100))


def _surely_lack_counting_noise(evidence: Evidence) -> bool:
    return evidence.counting_noise.error < 0.2 and _lack_counting_noise(evidence)


def _shows_counting_noise(evidence: Evidence) -> bool:
    noise, error = evidence.counting_noise
    return bool(noise > max(0.7, 2 * error))


def _plain_scale(evidence: Evidence) -> Scale | None:
    """Of unlogged values, if it shows whether they are whole or not."""
    if _are_ion_intensities(evidence):
        return Scale(INTENSITIES, "none is anywhere near zero without being zero")
    if _sum_to_a_million(evidence):
        return Scale(NORMALIZED, "each sample sums to a million")
    return None


def _of_whole_numbers(evidence: Evidence, default: str) -> Scale:
    if (plain := _plain_scale(evidence)) is not None:
        return plain
    could_be_scanned = evidence.quantile(0.001) >= 20 and evidence.cells[-2] <= _SCANNER_CEILING
    is_ambiguous = default == INTENSITIES and not _shows_counting_noise(evidence)
    if could_be_scanned and (is_ambiguous or _surely_lack_counting_noise(evidence)):
        return Scale(INTENSITIES, "they lie in a scanner's range, and the weak ones lack the noise of counting")
    return Scale(COUNTS, "they are whole numbers that vary at least as much as counting does")


def _of_unlogged_values(evidence: Evidence, default: str) -> Scale:
    if (plain := _plain_scale(evidence)) is not None:
        return plain
    could_be_counts = (
        evidence.largest > LARGEST_LOG and evidence.missing_share < 0.001 and not evidence.vary_less_than_counts
    )
    if could_be_counts and evidence.whole_share > 0.25:
        return Scale(COUNTS, "many are whole numbers, as estimated counts are")
    reach_zero = evidence.zero_share > 0 or evidence.positive_quantile(0.05) < 1
    shows_counting = could_be_counts and _shows_counting_noise(evidence)
    is_ambiguous = could_be_counts and default == COUNTS and not _lack_counting_noise(evidence)
    is_a_panel = evidence.n_genes < PLENTY_OF_GENES
    if evidence.n_samples > 1 and (evidence.depths_are_equal or _totals_are_equal(evidence)):
        if reach_zero or (shows_counting and evidence.counting_noise.value < 5):
            return Scale(NORMALIZED, "they are fractional, and all samples have the same depth")
    elif shows_counting and (evidence.depths_differ or reach_zero):
        return Scale(COUNTS, "the weak ones vary as counts do, and the samples differ in depth")
    elif is_ambiguous and (evidence.depths_differ or (is_a_panel and reach_zero)):
        # Scaling intensities as if they were counts does no harm. Leaving counts unscaled makes false findings.
        # Only weak genes fare otherwise, by the filter and the offset, so without any the choice hardly matters.
        caveat = _COUNTS_CAVEAT if evidence.quantile(0.01) < CLEAR_OF_ZERO else ""
        return Scale(COUNTS, "the samples differ in depth, and nothing rules counts out", caveat)
    if reach_zero:
        return Scale(NORMALIZED, "they are fractional, come near zero, and do not vary there as counts do")
    return Scale(INTENSITIES, "they stay clear of zero, have a long upper tail, and show no noise of counting")
