"""The negative binomial model with a log link, for a block of genes: its fit, deviance and likelihood.

Arrays are (samples, genes). A count of mean mu has the variance ``mu + dispersion * mu^2``, and `size` is one over
the dispersion: a number, or one per gene.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.kernels.newton import newton_step, predicted, routed
from gpuexpr.backend.kernels.scores import CountCells
from gpuexpr.backend.ops import contiguous, overwrite
from gpuexpr.backend.space import Array, map_arrays, namespace, space_of, to_host

#: What a fit may leave of the deviance. A group of zeros, whose mean has no limit but 0, is fitted to below this.
DEVIANCE_TOLERANCE = 1e-7
#: The same where the coefficients are reported: they are then within 1e-5 of a standard error.
ESTIMATE_TOLERANCE = 1e-10
#: A zero that is fitted below this belongs to a group of zeros (Lun and Smyth 2017).
FITTED_ZERO = 1e-4
#: A group of zeros falls by one natural log a step, and needs some 20. Few other genes need 10.
_MOST_STEPS = 100
#: Most genes have settled by this step. Those left may have means that tend to 0, which should not slow the others.
_USUAL_STEPS = 4
#: The reads that a level without any is started from: already within the tolerance of none.
_NO_READS = 1e-12
#: Gives a zero a log, which it then multiplies.
_TINY = 1e-150


class Reads(NamedTuple):
    """A block of genes."""

    counts: Array
    #: The exponentials of the offsets: (samples, 1) or (samples, genes).
    exposures: Array

    @classmethod
    def of(cls, block: Array, offsets: Array | None, exposures: Array | None) -> "Reads":
        """From (genes, samples) counts, with offsets of that shape or else (samples, 1) exposures."""
        space = space_of(block).wide
        counts = contiguous(space.floats(block).T)
        return cls(counts, exposures if offsets is None else space.xp.exp(contiguous(offsets.T)))

    def size_factors(self) -> Array:
        """The exposures, scaled to a geometric mean of 1 for each gene."""
        xp = namespace(self.exposures)
        return self.exposures / xp.exp(xp.mean(xp.log(self.exposures), axis=0))

    def with_prior_count(self, prior_count: float) -> "Reads":
        """More reads in each sample, in proportion to its depth, so that they favour no sample."""
        relative = self.exposures / namespace(self.counts).mean(self.exposures, axis=0)
        return Reads(self.counts + prior_count * relative, self.exposures)


class NewtonFit(NamedTuple):
    coefficients: Array
    #: (genes)
    converged: Array


def means_of(reads: Reads, design: AbsorbedDesign, coefficients: Array) -> Array:
    rates, are_logs = predicted(design, coefficients)
    return overwrite("multiply", overwrite("exp", rates) if are_logs else rates, reads.exposures)


def starting_values(reads: Reads, design: AbsorbedDesign) -> Array:
    """Slopes by least squares on the logs, and then the levels that a Poisson model would give."""
    space = space_of(reads.counts)
    xp, exposures = space.xp, reads.exposures
    slopes = []
    if design.n_columns:
        slopes = [design.columns.T @ xp.log((reads.counts + 0.5) / exposures)]
        exposures = exposures * xp.exp(design.columns @ slopes[0])
    levels = xp.log((design.level_sums(reads.counts) + _NO_READS) / design.level_sums(exposures))
    return xp.concat([levels * float(design.has_levels), *slopes])


def without_empty_levels(reads: Reads, design: AbsorbedDesign, coefficients: Array, free: Array) -> Array:
    """A start in which the levels with no reads, among the (K, 1) `free` ones, are already next to 0."""
    space = space_of(coefficients)
    fall = math.log(_NO_READS) * space.floats((design.level_sums(reads.counts) == 0) & free)
    if design.n_columns:
        fall = space.xp.concat([fall, space.zeros(design.n_columns, fall.shape[1])])
    return coefficients + fall


def fit_coefficients(
    reads: Reads,
    design: AbsorbedDesign,
    size: Array | float,
    start: Array | None = None,
    *,
    tolerance: float = DEVIANCE_TOLERANCE,
    held: Array | None = None,
    floor: float = 0.0,
    steps_taken: int = 0,
) -> NewtonFit:
    """Maximum likelihood by Newton's method. The (K + q, 1) contrast `held` keeps the value that it has at the start.

    Below the mean `floor`, the log-likelihood goes on as a parabola.
    Each gene stops by its own progress, so its answer does not depend on the others in its block.
    """
    space = space_of(reads.counts)
    xp = space.xp
    coefficients = starting_values(reads, design) if start is None else start
    cells = CountCells(*reads, size, reads.counts + size, floor)
    n_genes = coefficients.shape[1]
    step_of, settled = routed(newton_step, space, design), np.zeros(n_genes, bool)
    for number in range(steps_taken, _MOST_STEPS):
        step, left = step_of(coefficients, design, cells, held, number >= _USUAL_STEPS)
        coefficients = coefficients + (xp.where(space.adopt(settled), 0.0, step) if settled.any() else step)
        settled = settled | to_host(left <= tolerance)
        if not (index := np.flatnonzero(~settled)).size:
            break
        if 2 * index.size <= n_genes:
            few, sizes, starts = _some_genes((reads, size, coefficients), space.index(index), n_genes)
            rest = fit_coefficients(
                few, design, sizes, starts, tolerance=tolerance, held=held, floor=floor, steps_taken=number + 1
            )
            source = np.arange(n_genes)
            source[index] = n_genes + np.arange(index.size)
            settled[index] = to_host(rest.converged)
            coefficients = xp.take(xp.concat([coefficients, rest.coefficients], axis=1), space.index(source), axis=1)
            break
    return NewtonFit(coefficients, space.adopt(settled))


def _some_genes(tree: tuple[Reads, Array, Array], index: Array, n_genes: int) -> tuple[Reads, Array, Array]:
    take = namespace(index).take
    return map_arrays(lambda x: take(x, index, axis=x.ndim - 1) if x.shape[-1] == n_genes else x, tree)


def fisher_weights(means: Array, size: Array | float) -> Array:
    return overwrite("multiply", means / (means + size), size)


def deviance(counts: Array, means: Array, size: Array | float) -> Array:
    """(genes) twice the log-likelihood that the means lose against the counts themselves."""
    xp = namespace(counts)
    poisson = overwrite("multiply", overwrite("log", (counts + _TINY) / (means + _TINY)), counts)
    # The log of (count + size) / (mean + size), in a form that keeps its digits whichever of the three is huge.
    gaps = counts - means
    logs = overwrite("log1p", overwrite("divide", xp.abs(gaps), overwrite("add", xp.minimum(counts, means), size)))
    excess = overwrite("multiply", overwrite("copysign", logs, gaps), counts + size)
    return xp.maximum(2 * xp.sum(overwrite("subtract", poisson, excess), axis=0), 0.0)


def residual_df(counts: Array, means: Array, design: AbsorbedDesign) -> Array:
    """(genes) less those of the zeros that are fitted exactly, which cannot vary (Lun and Smyth 2017)."""
    space = space_of(counts)
    varies = space.floats((counts >= FITTED_ZERO) | (means >= FITTED_ZERO))
    return space.xp.sum(varies, axis=0) - design.information(varies).rank()
