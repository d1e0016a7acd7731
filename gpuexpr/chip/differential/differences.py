"""Each row's difference between two sides, and how far it lies from any supposed fold change. All in log2."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuexpr.backend.space import Array, namespace

LN2 = math.log(2)
#: The first columns of `Differences.table`.
ESTIMATE, ERROR, DF = range(3)
#: Rows differ in their dispersion, which gives the noise beyond counting the tails of this t distribution. It kept
#: true replicates of H3K27ac peaks and of HeLa bins quiet.
UNREPLICATED_DF = 24.0
MOST_DF = 1e4
#: An array's background shrinks its ratios to about this share. It held on the Oct4 and swirl arrays.
ARRAY_COMPRESSION = 0.65
#: From a block of `Differences.table` and (K) supposed changes, to (rows, K) t statistics.
Residuals = Callable[[Array, Array], Array]


class Differences(NamedTuple):
    """`table` is (n, columns): the estimate, its standard error and df, then what `residuals` needs.

    ``residuals(block, changes)`` gives (rows, K) t statistics against K supposed changes. A row
    that tells nothing, for want of reads or values, has NaN as its estimate.
    """

    table: Array
    residuals: Residuals
    #: What is left of a change in the values.
    compression: float = 1.0


class CountPair(NamedTuple):
    """Reads of the reference and of the other side, what each would have per unit of signal, and their dispersions."""

    first: Array
    second: Array
    first_depth: Array
    second_depth: Array
    first_dispersion: Array
    second_dispersion: Array

    def common_means(self) -> tuple[Array, Array]:
        """The negative binomial's expected reads if both sides have one signal: the root of a quadratic."""
        xp = namespace(self.first)
        y1, y2, e1, e2, d1, d2 = self
        linear = e1 + e2 - y1 * d2 * e2 - y2 * d1 * e1
        square, total = e1 * e2 * (d1 + d2), y1 + y2
        root = xp.sqrt(linear * linear + 4 * square * total)
        # Each form of the root is used where it does not cancel.
        signal = xp.where(linear > 0, 2 * total / (root + xp.abs(linear)), (root - linear) / (2 * square))
        return signal * e1, signal * e2

    def residuals(self) -> Array:
        """Signed roots of the deviance, positive where the other side has more than its share."""
        xp = namespace(self.first)
        mean1, mean2 = self.common_means()
        deviance = _deviance(self.first, mean1, self.first_dispersion)
        deviance = deviance + _deviance(self.second, mean2, self.second_dispersion)
        size = xp.sqrt(xp.maximum(deviance, 0.0))
        return xp.where(self.second > mean2, size, -size)

    def variances(self) -> tuple[Array, Array]:
        """Of the natural log of the ratio: what counting causes, and what the dispersion adds."""
        xp, total = namespace(self.first), self.first + self.second
        share = self.second_depth / (self.first_depth + self.second_depth)
        counting = 1 / (xp.maximum(total, 1.0) * share * (1 - share))
        return counting, self.first_dispersion + self.second_dispersion

    def log_ratio(self) -> Array:
        """With half a read added at the mean depth, so that equal signals give 0 whatever the depths."""
        prior = 1 / (self.first_depth + self.second_depth)
        ratio = (self.second / self.second_depth + prior) / (self.first / self.first_depth + prior)
        return namespace(self.first).log2(ratio)


def _deviance(reads: Array, mean: Array, dispersion: Array) -> Array:
    xp = namespace(reads)
    own = xp.where(reads > 0, reads * xp.log(reads / mean), 0.0)
    return 2 * (own - (reads + 1 / dispersion) * xp.log1p(dispersion * (reads - mean) / (1 + dispersion * mean)))


def count_table(pair: CountPair) -> Array:
    """The table of `Differences` for two samples of counts."""
    xp = namespace(pair.first)
    estimate = xp.where(pair.first + pair.second > 0, pair.log_ratio(), xp.nan)
    counting, dispersed = pair.variances()
    # Only the dispersion's share of the variance is uncertain: counting noise is known.
    df = UNREPLICATED_DF / xp.maximum((dispersed / (counting + dispersed)) ** 2, UNREPLICATED_DF / MOST_DF)
    return xp.stack(xp.broadcast_arrays(estimate, xp.sqrt(counting + dispersed) / LN2, df, *pair), axis=1)


def count_residuals(block: Array, changes: Array) -> Array:
    pair = CountPair(*(block[:, j : j + 1] for j in range(DF + 1, block.shape[1])))
    return pair._replace(second_depth=pair.second_depth * 2.0**changes).residuals()


def log_residuals(block: Array, changes: Array) -> Array:
    return (block[:, ESTIMATE : ESTIMATE + 1] - changes) / block[:, ERROR : ERROR + 1]
