"""What a table's values show of their own kind, by medians, shares and quantiles, so that no one cell decides."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.stats.moments import SD_PER_MAD
from gpuexpr.study.subsample import column_medians

#: The standard error of a median over that of a mean.
_MEDIAN_ERROR = 1.2533
#: Of more cells than this, the least and the greatest are not trusted.
_FEW_CELLS = 8


class Estimate(NamedTuple):
    value: float
    error: float


def sample_offsets(logs: Host) -> tuple[Host, float]:
    """Each sample's median distance from the genes' typical values, and the standard error of one of them."""
    gaps = logs - column_medians(logs)
    offsets = column_medians(gaps.T)
    left = np.abs(gaps - offsets[:, None])
    left = left[left > 0]
    if not left.size:
        return offsets, 0.0
    genes = max(np.count_nonzero(~np.isnan(gaps)) / len(gaps), 1)
    return offsets, float(_MEDIAN_ERROR * SD_PER_MAD * np.median(left) / np.sqrt(genes))


def _median_and_error(values: Host) -> Estimate:
    centre = float(np.median(values))
    return Estimate(
        centre, float(_MEDIAN_ERROR * SD_PER_MAD * np.median(np.abs(values - centre)) / np.sqrt(len(values)))
    )


class Evidence:
    """Measures of (samples, genes) values on the host, each computed when it is first asked for."""

    def __init__(self, values: Host) -> None:
        self.values = np.where(np.isfinite(values), values, np.nan)
        self.n_samples, self.n_genes = values.shape
        self.totals = np.nansum(self.values, axis=1)
        self.cells = np.sort(values[np.isfinite(values)])
        if len(self.cells) > _FEW_CELLS:
            # One wild cell must not carry its gene's mean with it.
            self.values = np.clip(self.values, self.cells[1], self.cells[-2])
        self.positive = self.cells[np.searchsorted(self.cells, 0, side="right") :]

    @staticmethod
    def _at(ordered: Host, share: float) -> float:
        """A quantile that, in any table of more than a few cells, is never the first cell or the last."""
        margin = int(len(ordered) > _FEW_CELLS)
        last = len(ordered) - 1
        return float(ordered[np.clip(round(share * last), margin, last - margin)])

    def quantile(self, share: float) -> float:
        return self._at(self.cells, share)

    def positive_quantile(self, share: float) -> float:
        return self._at(self.positive, share)

    @property
    def largest(self) -> float:
        return self.quantile(0.999)

    @property
    def has_negatives(self) -> bool:
        return self.quantile(0.0005) < 0

    @property
    def zero_share(self) -> float:
        """Less one cell, which may be a slip."""
        return max(int(np.count_nonzero(self.cells == 0)) - 1, 0) / len(self.cells)

    @property
    def missing_share(self) -> float:
        return max(self.values.size - len(self.cells) - 1, 0) / self.values.size

    def skew(self, tail: float = 0.001) -> float:
        """How much further the values reach above their median than below it, less this share at each end."""
        low, median, high = (self.quantile(share) for share in (tail, 0.5, 1 - tail))
        if median > low:
            return (high - median) / (median - low)
        return np.inf if high > median else 0.0

    @property
    def positive_skew(self) -> float:
        """`skew` without the zeros, of which a sparse table of logs has a heap too."""
        low, median, high = (self.positive_quantile(share) for share in (0.001, 0.5, 0.999))
        return (high - median) / max(median - low, 1e-300)

    @cached_property
    def are_whole(self) -> bool:
        """But for one cell, or 2% of them."""
        fractional = np.count_nonzero(self.positive % 1)
        return bool(fractional <= max(1, 0.02 * len(self.positive)) and fractional < len(self.positive))

    @cached_property
    def whole_share(self) -> float:
        """Of the positive values; not those at a floor, nor those so large that their decimals were cut off."""
        fractional = self.positive[self.positive % 1 != 0]
        if not fractional.size:
            return 1.0
        comparable = self.positive[(self.positive > self.positive[0]) & (self.positive <= self._at(fractional, 0.9))]
        return float(np.mean(comparable % 1 == 0)) if comparable.size else 0.0

    @cached_property
    def _depths(self) -> tuple[Host, float]:
        """Logs of each sample's depth, from the stronger of the genes that most samples have, and their error."""
        usable = self.values[:, np.mean(self.values > 0, axis=0) > 0.75]
        if usable.shape[1] < 5:
            return np.log(np.maximum(self.totals, 1e-300) / max(np.median(self.totals), 1e-300)), np.inf
        logs = np.log(np.where(usable > 0, usable, np.nan))
        levels = column_medians(logs)
        offsets, error = sample_offsets(logs[:, levels >= np.median(levels)] if len(levels) > 200 else logs)
        return np.nan_to_num(offsets), error

    @property
    def depths_are_equal(self) -> bool:
        """As after scaling by size factors. Sequencing never delivers libraries that alike."""
        offsets, error = self._depths
        return self.n_samples > 2 and bool(np.std(offsets) < max(0.015, min(1.3 * error, 0.06)))

    @property
    def depths_differ(self) -> bool:
        """By more than the composition of samples that were scaled alike would explain."""
        offsets, error = self._depths
        return bool(np.std(offsets) > max(0.07, 1.5 * error))

    @cached_property
    def _moments(self) -> tuple[Host, Host]:
        """Means and variances at one depth, weakest gene first. A variance is scaled so that its median is right."""
        from scipy.special import chdtri

        depths = np.exp(np.clip(self._depths[0], -3, 3))
        complete = self.values[:, ~np.isnan(self.values).any(axis=0)]
        if self.n_samples < 2 or not complete.size:
            return np.empty(0), np.empty(0)
        means = complete.sum(axis=0) / depths.sum()
        df = self.n_samples - 1
        # Pearson's statistic: under pure counting noise the variance equals the mean, whatever the depths.
        variances = ((complete - depths[:, None] * means) ** 2 / depths[:, None]).sum(axis=0) / chdtri(df, 0.5)
        order = np.argsort(means)
        order = order[(means[order] > 0) & (variances[order] > 0)]
        return means[order], variances[order]

    @cached_property
    def least_dispersion(self) -> Estimate:
        """Variance over mean among the weakest genes, and the standard error of its log. NaN without replicates."""
        means, variances = self._moments
        if len(means) < 4:
            return Estimate(np.nan, np.inf)
        # Estimated counts hold fractions of a read, which vary less than whole reads do.
        first = int(np.searchsorted(means, 1.0))
        n_counted = len(means) - first
        weakest = slice(first, first + max(8, n_counted // 5)) if n_counted >= 8 else slice(None)
        ratios = variances[weakest] / means[weakest]
        return Estimate(float(np.median(ratios)), float(2.2 / np.sqrt((self.n_samples - 1) * len(ratios))))

    @property
    def vary_less_than_counts(self) -> bool:
        """Counting alone makes a variance as large as its mean."""
        dispersion, error = self.least_dispersion
        return bool(dispersion < min(0.55, 0.8 * np.exp(-2.5 * error)))

    @cached_property
    def counting_noise(self) -> Estimate:
        """The a of ``variance = a mean + b mean^2``, and its standard error. It is 1 or more for counts."""
        means, variances = self._moments
        means, variances = means[means >= 1], variances[means >= 1]
        if len(means) < 12:
            return Estimate(np.nan, np.inf)
        relative = variances / means**2
        fifth = max(6, len(means) // 5)
        weakest, strongest = slice(fifth), slice(-2 * fifth, None)
        weak, strong = _median_and_error(relative[weakest]), _median_and_error(relative[strongest])
        # The relative variance is a / mean + b, so b cancels between the two.
        expected = max(float(1 / np.median(means[weakest]) - 1 / np.median(means[strongest])), 1e-300)
        return Estimate((weak.value - strong.value) / expected, float(np.hypot(weak.error, strong.error)) / expected)

    @cached_property
    def spread_grows(self) -> bool:
        return self.growth > (0.55 if self.n_genes >= 100 else 0.7)

    @cached_property
    def growth(self) -> float:
        """The power of the level by which strong genes vary more than middling ones: 0 for logs, up to 1 for others."""
        if self.n_samples < 2:
            return 0.0
        complete = self.values[:, ~np.isnan(self.values).any(axis=0)]
        means, deviations = complete.mean(axis=0), complete.std(axis=0, ddof=1)
        # Below 1, log(1 + x) is nearly x, so only the genes above can tell the two apart.
        above = means >= 1 if np.count_nonzero(means >= 1) >= 6 else means > 0
        means, deviations = means[above & (deviations > 0)], deviations[above & (deviations > 0)]
        if len(means) < 6:
            return 0.0
        order = np.argsort(means)
        n_strong = max(3, len(means) // 10)
        middling, strong = order[: max(n_strong, len(means) * 2 // 3)], order[-n_strong:]
        rise = np.log(np.median(means[strong]) / np.median(means[middling]))
        growth = np.log(np.median(deviations[strong]) / np.median(deviations[middling]))
        least_share = 0.06 if len(means) >= 100 else 0.09
        is_telling = rise > np.log(1.8) and np.median((deviations / means)[strong]) > least_share
        return float(growth / rise) if is_telling else 0.0
