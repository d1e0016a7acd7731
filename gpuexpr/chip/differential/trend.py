"""How the unchanged rows of two samples differ, and how widely, along the level of signal.

The curves are fitted on the host to a bounded number of rows per level, and applied on the device.
A kernel on the residuals follows the main mode, so that a minority of changed rows hardly counts.
"""

from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import interpolate
from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.chip.differential.differences import LN2, CountPair
from gpuexpr.chip.robust import at_most
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import InputError
from gpuexpr.stats.moments import SD_PER_MAD

# Unless a line says otherwise, these were tuned on the benchmarks' H3K27ac, HeLa and rat trials.
FEWEST_ROWS = 20
#: The range of levels is cut into this many bands, which are widened or thinned to hold a fit number of rows.
_BANDS, _FEWEST_PER_BAND, _MOST_PER_BAND = 24, 80, 2500
_ROUNDS = 40
#: In log2 per unit of level: how much a trend is expected to slope, and to bend.
_SLOPE, _BEND = 0.3, 0.1
#: The same for the log of the noise.
_NOISE_SLOPE, _NOISE_BEND = 0.5, 0.3
#: No band's offset is known better than this, however many rows it has, since the model is not exact.
_BEST_KNOWN = 0.02
#: In log2: rows of equal reads still differ in how far they stand above their own background.
_LEVEL_ERROR = 0.25
#: In log2: a trend whose `span` is more than this is steep.
_STEEP = 0.45
#: Another ruler must leave less than this share of the plain one's misfit.
_BETTER = 0.85
_LEAST_DISPERSION, _MOST_DISPERSION = 1e-4, 4.0
#: The log of a count's share is not informative of the dispersion below this many reads.
_TELLING_READS = 12
#: In log2. Samples that scatter more than this about their trend differ in biology, and so does the trend.
UNLIKE = 0.85
#: A steep trend also spans this many times its scatter, which the wandering of unlike samples does not.
_TIMES_SCATTER = 1.3
#: Rulers are compared on so many rows, at this dispersion, by residuals cut at this size.
_MOST_COMPARED, _SLIGHT_DISPERSION, _LARGEST_RESIDUAL = 50_000, 0.01, 4
#: A round moves an offset by at most this in log2, and a variance by this factor; it ends the fit below the last two.
_LONGEST_STEP, _LARGEST_FACTOR, _SETTLED_OFFSET, _SETTLED_NOISE = 0.5, 4, 2e-3, 0.02
#: Below this many reads in a typical row, ratios take too few values for their median to tell the depth.
_LATTICE_READS = 8
#: However many rows a band has, its dispersion is known to no better than one over the root of this.
_MOST_INFORMATION = 200
#: The quantiles of the level that stand for weak and for strong rows. One row in the last number is extreme.
_WEAK, _STRONG, _TRIMMED = 0.1, 0.99, 1000
#: A peak's level lies between its reads and its reads per base, so both ends are tried, and the middle.
_WIDTH_POWERS = (0.0, 0.5, 1.0)
#: Only where the fit starts: the dispersion's range, and the deviation's least share of the plain one, for ties.
_FIRST_DISPERSIONS, _FIRST_SPREAD = (0.01, 1.0), 0.25
#: The kernel's greatest width in deviations; and what a row under it tells of a log variance, half of the usual 1/2.
_WIDEST_KERNEL, _ROW_INFORMATION = 4.0, 0.25
#: A dispersion under this share of counting noise is drowned; and the least range of levels, as of reads in log2.
_DROWNED, _LEAST_RANGE = 0.1, 5
#: Guards, not tuned: the noise that is as good as none, beside the first guess and the median; and the least trust.
_NEGLIGIBLE, _LEAST_NOISE, _LEAST_TRUST = 1e-3, 1e-4, 1e-6


class Ruler(NamedTuple):
    """How a row's level of signal is measured.

    For logs it is their mean. For counts it is the log2 of their sum, or with `geometric` of twice
    their geometric mean, less `width_power` times the log2 of the row's relative width.
    """

    are_counts: bool
    geometric: bool = False
    width_power: float = 0.0

    def level(self, first: Array, second: Array, widths: Array | None) -> Array:
        if not self.are_counts:
            return (first + second) / 2
        xp = namespace(first)
        # Given their sum, two counts of one signal split binomially, so the sum selects no bias.
        level = 1 + xp.log2((first + 0.5) * (second + 0.5)) / 2 if self.geometric else xp.log2(first + second + 1)
        return level if widths is None or not self.width_power else level - self.width_power * widths


@dataclass(frozen=True)
class Trend:
    """At each of `levels`: the log2 of the second sample over the first, and the `noise`.

    The noise is a negative binomial dispersion for counts, and the variance of the difference for logs.
    """

    ruler: Ruler
    levels: Host
    offsets: Host
    noise: Host
    #: The share of the rows at each level.
    shares: Host

    @property
    def are_counts(self) -> bool:
        return self.ruler.are_counts

    def offset_at(self, level: Array) -> Array:
        return interpolate(level, self.levels, self.offsets)

    def noise_at(self, level: Array) -> Array:
        return namespace(level).exp(interpolate(level, self.levels, np.log(self.noise)))

    def blur_at(self, level: Array) -> Array:
        """For counts, how far the offset may be off in log2, since a row's reads tell its level only roughly."""
        slopes = np.abs(np.gradient(self.offsets, self.levels)) if len(self.levels) > 1 else np.zeros(1)
        level_errors = np.sqrt(2.0**-self.levels / LN2**2 + _LEVEL_ERROR**2)
        return interpolate(level, self.levels, slopes * level_errors)

    @property
    def typical_offset(self) -> float:
        return float(self.shares @ self.offsets)

    def offsets_of(self, quantiles: list[float] | Host) -> Host:
        return np.interp(quantiles, np.cumsum(self.shares) - self.shares / 2, self.offsets)

    @property
    def span(self) -> float:
        """How far the offset moves from the weakest tenth of the rows to the strongest hundredth."""
        weak, strong = self.offsets_of([_WEAK, _STRONG])
        return float(strong - weak)

    @property
    def is_steep(self) -> bool:
        """Whether the trend is one that a weaker IP makes, and not the wandering of samples that differ."""
        return abs(self.span) > max(_STEEP, _TIMES_SCATTER * self.scatter)

    @property
    def scatter(self) -> float:
        """The log2 deviation of a difference, beyond counting, among the stronger half of the levels."""
        noise = float(np.median(self.noise[len(self.noise) // 2 :]))
        return float(np.sqrt(2 * noise) / LN2 if self.are_counts else np.sqrt(noise))

    def flat(self, offset: float) -> "Trend":
        return replace(self, offsets=np.full(len(self.levels), offset))


def _level_bands(level: Host) -> tuple[Host, Host, Host]:
    """Positions of the rows to fit on, the band of each, and each band's share of all rows."""
    order = np.argsort(level, kind="stable")
    ordered, n = level[order], len(level)
    trimmed = n // _TRIMMED
    step = max((ordered[-1 - trimmed] - ordered[trimmed]) / _BANDS, 1e-12)
    edges = [0]
    while edges[-1] < n:
        reach = max(ordered[edges[-1]] + step, ordered[min(edges[-1] + _FEWEST_PER_BAND, n) - 1])
        stop = int(np.searchsorted(ordered, reach, side="right"))
        edges.append(n if n - stop < _FEWEST_PER_BAND else stop)
    kept = [order[start:stop][at_most(stop - start, _MOST_PER_BAND)] for start, stop in pairwise(edges)]
    bands = np.repeat(np.arange(len(kept)), [len(rows) for rows in kept])
    return np.concatenate(kept), bands, np.diff(edges) / n


@np.errstate(all="ignore")
def fit_trend(first: Host, second: Host, are_counts: bool, *, flat: bool = False, widths: Host | None = None) -> Trend:
    """With `flat`, one offset serves all levels. `widths` are log2 relative widths of rows of counts.

    A weak IP dilutes a peak by its reads per base rather than by its reads, and if it is mostly
    background, the sum of the two no longer tells weak rows apart. So a steep trend is fitted
    along several rulers, and the one that leaves the least scatter is taken.
    """
    usable = np.isfinite(first + second)
    if are_counts:
        usable &= first + second > 0
    if np.count_nonzero(usable) < FEWEST_ROWS:
        raise InputError(f"Only {np.count_nonzero(usable)} rows have a signal; at least {FEWEST_ROWS} are needed.")
    first, second = first[usable], second[usable]
    if are_counts:
        require_reads(np.array([first.sum(), second.sum()]))
    plain = _fit(first, second, None, Ruler(are_counts), flat)
    if not are_counts or abs(plain.span) < _STEEP:
        return plain
    widths = None if widths is None else widths[usable]
    powers = (0.0,) if widths is None else _WIDTH_POWERS
    rulers = [Ruler(are_counts, geometric, power) for geometric, power in product((False, True), powers)]
    fits = [plain, *(_fit(first, second, widths, ruler, flat=False) for ruler in rulers if ruler != plain.ruler)]
    misfits = [_misfit(fit, first, second, widths) for fit in fits]
    return fits[int(np.argmin(misfits))] if min(misfits) < _BETTER * misfits[0] else plain


def _misfit(trend: Trend, first: Host, second: Host, widths: Host | None) -> float:
    """The typical residual, in units of counting noise and a little more."""
    rows = at_most(len(first), _MOST_COMPARED)
    first, second = first[rows], second[rows]
    widths = None if widths is None else widths[rows]
    slight = np.full(1, _SLIGHT_DISPERSION)
    depth = 2.0 ** trend.offset_at(trend.ruler.level(first, second, widths))
    residuals = CountPair(first, second, np.ones(1), depth, slight, slight).residuals()
    return float(np.mean(np.minimum(np.abs(residuals), _LARGEST_RESIDUAL)))


def _fit(first: Host, second: Host, widths: Host | None, ruler: Ruler, flat: bool) -> Trend:
    level = ruler.level(first, second, widths)
    rows, bands, shares = _level_bands(level)
    first, second, level = first[rows], second[rows], level[rows]
    levels = np.bincount(bands, level) / np.bincount(bands)
    offset, noise = _first_guess(first, second, ruler.are_counts)
    trend = Trend(ruler, levels, np.full(len(levels), offset), np.full(len(levels), noise), shares)
    negligible = _NEGLIGIBLE * noise
    for _ in range(_ROUNDS):
        updated = _improved(trend, first, second, level, bands, flat)
        offset_change = np.abs(updated.offsets - trend.offsets).max()
        noise_change = np.abs(np.log((updated.noise + negligible) / (trend.noise + negligible))).max()
        trend = updated
        if offset_change < _SETTLED_OFFSET and noise_change < _SETTLED_NOISE:
            break
    return trend


def _first_guess(first: Host, second: Host, are_counts: bool) -> tuple[float, float]:
    """One offset and one noise for all levels."""
    ratios = np.log2((second + 0.5) / (first + 0.5)) if are_counts else second - first
    offset = np.median(ratios)
    spread = max(float(np.median(np.abs(ratios - offset))) * SD_PER_MAD, _FIRST_SPREAD * float(np.std(ratios)))
    if spread == 0:
        raise InputError("The two samples are copies of each other. Check the columns that were chosen.")
    if not are_counts:
        return offset, spread**2
    if np.median(first + second) < _LATTICE_READS:
        offset = np.log2(second.sum() / first.sum())
    return offset, np.clip(spread**2 * LN2**2 / 2, *_FIRST_DISPERSIONS)


def _improved(trend: Trend, first: Host, second: Host, level: Host, bands: Host, flat: bool) -> Trend:
    """One step towards the mode and its width, band by band, then smoothed. Gaps from the trend are in log2."""
    offset, variance = trend.offset_at(level), trend.noise_at(level)
    if trend.are_counts:
        pair = CountPair(first, second, np.ones(1), 2.0**offset, variance, variance)
        variance, expected, standard = sum(pair.variances()) / LN2**2, pair.common_means()[1], pair.residuals()
        # A count's gap is its score over its information, which unlike a log ratio has no bias at few reads.
        gaps = (second - expected) / (1 + pair.second_dispersion * expected) * variance * LN2
        # Few reads lie on a lattice that has no mode to follow, and hide their changes anyway.
        reach = np.clip(_TELLING_READS / (first + second), 1.0, _WIDEST_KERNEL)
    else:
        gaps, reach = second - first - offset, np.ones(1)
        standard = gaps / np.sqrt(variance)
    near = np.exp(-((standard / reach) ** 2) / 2)
    # Under the kernel, a normal core shows this share of its shift and of its variance.
    shown = reach**2 / (1 + reach**2)

    def summed(values: Host | float) -> Host:
        return np.maximum(np.bincount(bands, near * values), 1e-300)

    precisions = summed(shown / variance)
    steps = np.bincount(bands, near * gaps / variance) / precisions
    targets = trend.offsets + np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP)
    if flat:
        # Bands were thinned, so each is given back its share of all rows.
        band_weights = precisions * trend.shares / np.bincount(bands)
        offsets = np.full(len(targets), np.average(targets, weights=band_weights))
    else:
        trust = 1 / (1 / precisions + _BEST_KNOWN**2)
        offsets = _smoothed(trend.levels, targets, trust, _SLOPE, _BEND)

    excess = np.clip(summed(gaps**2 / variance) / summed(shown), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    information = _ROW_INFORMATION * np.bincount(bands, near)
    if trend.are_counts:
        # One sample's relative variance, from counting and dispersion together.
        totals = summed(1.0) / summed(1 / variance) * LN2**2 / 2
        noise = _dispersions(trend.levels, trend.noise + (excess - 1) * totals, totals, information)
    else:
        logs = np.log(np.maximum(trend.noise * excess, _LEAST_NOISE * np.median(trend.noise)))
        noise = np.exp(_smoothed(trend.levels, logs, information, _NOISE_SLOPE, _NOISE_BEND))
    return replace(trend, offsets=offsets, noise=noise)


def _dispersions(levels: Host, estimates: Host, totals: Host, information: Host) -> Host:
    """Smooth estimates of a dispersion, each known to a share of the `totals` of counting noise and itself."""
    # This scale is logarithmic where the dispersion matters, and linear where counting drowns it.
    floor = _DROWNED * np.maximum(totals - np.maximum(estimates, 0), 0) + _LEAST_DISPERSION / _DROWNED
    shifted = np.clip(estimates, 0, _MOST_DISPERSION) + floor
    trust = information / (1 + information / _MOST_INFORMATION) * (shifted / np.maximum(totals, shifted)) ** 2
    found = np.exp(_smoothed(levels, np.log(shifted), trust, _NOISE_SLOPE, _NOISE_BEND)) - floor
    return np.clip(found, _LEAST_DISPERSION, _MOST_DISPERSION)


def _smoothed(levels: Host, targets: Host, trust: Host, slope: float, bend: float) -> Host:
    """The curve nearest to `targets` of these precisions, given the slope and the bending that are expected."""
    if len(levels) < 2:
        return targets
    # Logs in another base, or standardised, must not be held stiffer than reads are.
    levels = levels * max(1.0, _LEAST_RANGE / np.ptp(levels))
    gaps = np.diff(levels)[:, None]
    slopes = np.diff(np.eye(len(levels)), axis=0) / gaps
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
    stiffness = slopes.T @ (slopes * gaps) / slope**2 + bends.T @ bends / bend**2
    trust = np.maximum(trust, _LEAST_TRUST)
    return np.linalg.solve(np.diag(trust) + stiffness, trust * targets)
