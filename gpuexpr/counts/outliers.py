"""Genes whose fit rests on a single count, by Cook's distance (Love et al. 2014)."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.counts.negative_binomial import Reads, fisher_weights

#: From the paper: a count is judged only among three replicates or more, against this quantile of F.
_LEAST_REPLICATES, _QUANTILE = 3, 0.99
#: The least robust dispersion, and the share that is trimmed from each end of up to so many replicates. With these,
#: the distances are those that DESeq2 reports.
_LEAST_DISPERSION = 0.04
_TRIMS = ((3, 1 / 3), (23, 1 / 4), (np.inf, 1 / 8))
#: Between two groups, a count is no outlier if so many others exceed it, as DESeq2 documents.
_LARGER_COUNTS = 3


class _ReplicateCells(NamedTuple):
    """The cells of the design that have one number of replicates."""

    #: (cells, replicates) positions of samples.
    members: Array
    #: How many are trimmed from each end, and what makes the trimmed mean of squares estimate a variance.
    trimmed: int
    scale: float


class Replicates(NamedTuple):
    cells: tuple[_ReplicateCells, ...]
    #: (samples, 1) which are in those cells.
    judged: Array
    cutoff: float
    is_two_groups: bool


def replicates_of(codes: Host, rank: int) -> Replicates:
    """`codes` are equal for the samples that have the same row of the design."""
    from scipy.special import chdtr, chdtri, fdtri

    sizes = np.bincount(codes)
    cells = []
    for size in np.unique(sizes[sizes >= _LEAST_REPLICATES]):
        members = np.stack([np.flatnonzero(codes == code) for code in np.flatnonzero(sizes == size)])
        trim = next(share for most, share in _TRIMS if size <= most)
        # The mean of a chi-squared with 1 degree of freedom between two quantiles comes from that with 3.
        inner_mean = np.diff(chdtr(3, chdtri(1, [1 - trim, trim])))[0] / (1 - 2 * trim)
        cells.append(_ReplicateCells(members, int(size * trim + 1e-9), float(1 / inner_mean)))
    cutoff = float(fdtri(rank, len(codes) - rank, _QUANTILE))
    return Replicates(tuple(cells), (sizes[codes] >= _LEAST_REPLICATES)[:, None], cutoff, len(sizes) == rank == 2)


def has_outlier(
    reads: Reads, means: Array, floored: Array, sizes: Array, design: AbsorbedDesign, replicates: Replicates
) -> Array:
    """(genes) whether any judged count is beyond the cutoff. The leverages are those at the `floored` means."""
    space = space_of(means)
    xp, counts = space.xp, reads.counts
    if not replicates.cells:
        return xp.zeros(means.shape[1], dtype=xp.bool, device=space.device)
    weights = fisher_weights(floored, sizes)
    leverages = weights * design.information(weights).predictor_variances(design)
    variances = means * (1 + means * _robust_dispersions(counts / reads.size_factors(), replicates))
    distances = (counts - means) ** 2 / variances * leverages / ((1 - leverages) ** 2 * design.rank)
    distances = xp.where(replicates.judged, distances, 0.0)
    is_beyond = xp.max(distances, axis=0) > replicates.cutoff
    if not replicates.is_two_groups:
        return is_beyond
    worst = xp.take_along_axis(counts, xp.argmax(distances, axis=0, keepdims=True), axis=0)
    return is_beyond & (xp.count_nonzero(counts > worst, axis=0) < _LARGER_COUNTS)


def _robust_dispersions(normalised: Array, replicates: Replicates) -> Array:
    """(genes) by moments, from the largest trimmed variance of any cell. An outlier cannot hide itself in these."""
    xp = space_of(normalised).xp

    def trimmed_mean(values: Array, cut: int) -> Array:
        return xp.mean(xp.sort(values, axis=1, stable=False)[:, cut : values.shape[1] - cut, :], axis=1, keepdims=True)

    variances = []
    for members, cut, scale in replicates.cells:
        values = xp.reshape(xp.take(normalised, xp.reshape(members, (-1,)), axis=0), (*members.shape, -1))
        variances.append(scale * trimmed_mean((values - trimmed_mean(values, cut)) ** 2, cut)[:, 0, :])
    mean = xp.mean(normalised, axis=0)
    return xp.maximum((xp.max(xp.concat(variances), axis=0) - mean) / mean**2, _LEAST_DISPERSION)
