"""Enrichment of an IP over its input, for counts.

Against an input, a row's background is predicted from the input's reads in that row and in the ten rows on either side,
so that a change of copy number is not a finding and a chance dip of the input is not a peak. The IP's scale and noise
are fitted to the bulk of the background and its upper side, since rows that the IP left empty say nothing against a
peak. Each row is tested for more reads than predicted, and replicates that disagree about it weaken its call.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import column_sums, fetch, positions
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture.chains import Chains
from gpuexpr.stats.pvalues import adjust_pvalues

#: Rows on each side that make a neighbourhood: at 500 bp, the 10 kb of MACS's widest window.
_REACH = 10
#: The least squared CV of the input about its neighbourhood, which therefore never counts for over ten reads. A choice.
_LEAST_RAGGEDNESS = 0.1
#: Reads beyond this many times the neighbourhood's, as in repeats, do not say how ragged the rest is. A choice.
_TOWER = 5
#: The background's squared CV beyond counting. FNR has 0.03, and K562's marks from 0.14 to the cap.
_LEAST_DISPERSION, _MOST_DISPERSION = 0.02, 0.5
#: Where the fit starts, and what peaks get, having no background to fit: between FNR's and K562's.
_USUAL_DISPERSION = 0.1
#: The fit starts at this quantile of the ratios: above a tenth of empty rows, and below a mark on two thirds.
_START_SHARE = 0.25
#: Standard deviations below and above its mean between which the background is fitted: 16% to 98% of it.
_BELOW, _ABOVE = 1.0, 2.0
#: A row whose neighbours have this many times the background is in a marked domain, and is not fitted. A choice.
_DOMAIN = 2.0
#: Counting leaves the scale uncertain by 1% with this many rows of one read, so the rounds stop at that change.
_MOST_FITTED, _MOST_ROUNDS, _SETTLED = 10_000, 12, 0.01
#: As good as 200 steps, to 1e-4 in z, for one IP with up to 100,000 reads over as few as 0.01.
_NEWTON_STEPS = 6


class InputEnrichment(NamedTuple):
    """(n) arrays, NaN for a missing row. The first three are on the reads' device, in float64; the rest on the host."""

    #: Over the predicted background, and its standard error. With few reads, `z` is more exact than their ratio.
    log2_fold: Array
    error: Array
    #: The signed root of the likelihood ratio: about standard normal in the upper tail of the background.
    z: Array
    #: One-sided, and adjusted by Benjamini and Hochberg's method. A row with no read in any sample has q = 1.
    p: Host
    q: Host
    #: Of enrichment: 1 less the local false discovery rate. It errs low when much of the genome is marked.
    probability: Host
    #: The background's reads in all IPs together, for each read in all inputs together.
    scale: float
    dispersion: float


def enrichment_over_input(
    inputs: Array, ips: Array, *, chains: Chains | None = None, scale: float | None = None, are_peaks: bool = False
) -> InputEnrichment:
    """Test (n, samples) raw reads of IPs against those of inputs. Call ``q < fdr``. Run it in the arrays' active space.

    Give `chains` for bins with positions, with or without an HMM, and not for peaks. A row with a NaN is missing.
    Outside evidence gives `scale`: the IPs' summed depths over the inputs', where a depth is 1 over a scale factor.
    Without it, the lowest large group of rows is the background, even among peaks.
    """
    space = space_of(ips).wide
    xp, n_inputs = space.xp, inputs.shape[1]
    reads = xp.concat([space.floats(inputs), space.floats(ips)], axis=1)
    is_seen = ~xp.any(xp.isnan(reads), axis=1)
    reads = xp.where(is_seen[:, None], reads, 0.0)
    totals = column_sums(reads)
    if min(map(np.sum, np.split(to_host(totals), [n_inputs]))) <= 0:
        raise InputError("The IP or the input has no reads in the rows that all samples have. Check the columns.")
    control, ip = xp.sum(reads[:, :n_inputs], axis=1), xp.sum(reads[:, n_inputs:], axis=1)
    tested = positions(control + ip > 0)
    typical = float(to_host(xp.sum(control))) / len(tested)
    around, ratio, fitted = space.full(typical, reads.shape[0]), space.zeros(reads.shape[0]), tested
    if chains is not None:
        around, ratio, has_reads = _neighbourhood(control, ip, space.floats(is_seen), chains, typical)
        fitted = positions(is_seen & (has_reads | (control + ip > 0)))
    some = space.index(fitted[:: math.ceil(len(fitted) / _MOST_FITTED)])
    x, y, near, near_ratio = fetch(*(xp.take(values, some) for values in (control, ip, around, ratio)))
    capped = np.minimum(x, _TOWER * (near + 1))
    excess = np.average(((capped - near) ** 2 - capped) / near**2, weights=(near / (near + 1)) ** 2)
    raggedness, dispersion = max(float(excess), _LEAST_RAGGEDNESS), _USUAL_DISPERSION
    if scale is None or not are_peaks:
        found, dispersion = _fit_background(np.round(y), near_ratio, *_input_level(x, near, raggedness))
        scale = found if scale is None else scale
    judged = Rows(reads).stack(_judge, totals, n_inputs, raggedness, scale, dispersion, beside=(around,), cost=24)
    fold, error, z = (xp.where(is_seen, values, xp.nan) for values in judged)
    return InputEnrichment(fold, error, z, *_significance(to_host(z), tested), scale, dispersion)


def _neighbourhood(control: Array, ip: Array, seen: Array, chains: Chains, typical: float) -> tuple[Array, ...]:
    """Of the rows beside each row in its chain: the input's level, the IP's ratio to it, and whether it has reads."""
    space, n = space_of(control), control.shape[0]
    xp, order, places = space.xp, space.index(chains.order), np.empty(n, np.int64)
    places[chains.order] = np.arange(n)
    edges, chain = np.append(np.flatnonzero(chains.begins), n), (np.cumsum(chains.begins) - 1)[places]
    first, stop = np.maximum(places - _REACH, edges[chain]), np.minimum(places + 1 + _REACH, edges[chain + 1])
    ends = [space.index(end) for end in (first, places, places + 1, stop)]

    def sides(values: Array) -> list[Array]:
        running = xp.cumulative_sum(xp.take(values, order), include_initial=True)
        return [xp.take(running, ends[k + 1]) - xp.take(running, ends[k]) for k in (0, 2)]

    reads = sides(control)
    # The higher side, as at the edge of a gain. One typical row more keeps its mean above 0.
    around = xp.maximum(*((total + typical) / (rows + 1) for total, rows in zip(reads, sides(seen), strict=True)))
    return around, sum(sides(ip)) / (sum(reads) + 1), sum(reads) > 0


def _input_level(control: Array, around: Array, raggedness: float) -> tuple[Array, Array]:
    """The mean and squared CV of the input's true level, under a gamma prior that a tower of reads overrules."""
    xp = namespace(control)
    prior, shape = xp.maximum(around, control - xp.sqrt(control)), control + 1 / raggedness
    return shape / (1 + 1 / (raggedness * prior)), 1 / shape


def _fit_background(ip: Host, near_ratio: Host, level: Host, input_noise: Host) -> tuple[float, float]:
    """The scale and dispersion of a negative binomial that is cut off on both sides, afresh until it settles."""
    from scipy.optimize import minimize
    from scipy.special import betainc, betaln

    def loss(logs: Host, y: Host, level: Host, input_noise: Host, low: Host, high: Host) -> float:
        size = 1 / (np.exp(logs[1]) + input_noise)
        share = size / (size + np.exp(logs[0]) * level)
        inside = betainc(size, high + 1, share) - np.where(low > 0, betainc(size, np.maximum(low, 1), share), 0)
        density = size * np.log(share) + y * np.log1p(-share) - betaln(size, y + 1) - np.log(size + y)
        return float(np.mean(np.log(np.maximum(inside, 1e-300)) - density))

    logs = np.log([np.quantile((ip + 0.5) / level, _START_SHARE), _USUAL_DISPERSION])
    for _ in range(_MOST_ROUNDS):
        mean = np.exp(logs[0]) * level
        # Deviations are taken on the scale of roots, where counts are about symmetric.
        step = np.sqrt(1 / mean + np.exp(logs[1]) + input_noise) / 2
        low, high = np.floor(mean * np.maximum(1 - _BELOW * step, 0) ** 2), np.ceil(mean * (1 + _ABOVE * step) ** 2)
        if not (kept := (low <= ip) & (ip <= high) & (near_ratio <= _DOMAIN * np.exp(logs[0]))).any():
            break
        limits = (logs[0] - 1, logs[0] + 1), np.log([_LEAST_DISPERSION, _MOST_DISPERSION])
        rows = tuple(values[kept] for values in (ip, level, input_noise, low, high))
        before, logs = logs, minimize(loss, logs, rows, method="L-BFGS-B", bounds=limits, tol=1e-7).x
        if abs(logs[0] - before[0]) < _SETTLED and np.ptp(np.exp([logs[1], before[1]])) < _SETTLED:
            break
    return math.exp(logs[0]), math.exp(logs[1])


def _disagreement(reads: Array, totals: Array) -> Array:
    """The variance of the log of the replicates' sum, beyond counting."""
    xp, count = namespace(reads), reads.shape[1]
    if count == 1:
        return xp.zeros_like(reads[:, 0])
    shares = totals / xp.sum(totals)
    logs = xp.log(reads / xp.where(shares > 0, shares, 1.0) + count / 2)
    spread = (logs - (logs @ shares)[:, None]) ** 2 @ shares / (count - 1)
    return xp.maximum(spread - 1 / (xp.sum(reads, axis=1) + count / 2), 0.0)


def _judge(
    reads: Array, around: Array, totals: Array, n_inputs: int, raggedness: float, scale: float, dispersion: float
) -> tuple[Array, Array, Array]:
    xp, inputs, ips = namespace(reads), reads[:, :n_inputs], reads[:, n_inputs:]
    level, input_noise = _input_level(xp.sum(inputs, axis=1), around, raggedness)
    y, mean = xp.sum(ips, axis=1), scale * level
    between = _disagreement(inputs, totals[:n_inputs]) + _disagreement(ips, totals[n_inputs:])
    # Half of the noise is the IP's, a gamma. The rest is log-normal: a second gamma's tail is too short for q to hold.
    own = xp.maximum(between, dispersion) / 2
    variance = input_noise + own
    # Newton's steps to the likeliest log factor on the background, were there no enrichment.
    shift = xp.log((y + 0.5) / (mean + 0.5)) * variance / (variance + own + 1 / (y + 0.5))
    for _ in range(_NEWTON_STEPS):
        fit = mean * xp.exp(shift)
        damping = 1 + own * fit
        step = ((fit - y) / damping + shift / variance) / (fit * (1 + own * y) / damping**2 + 1 / variance)
        # A full step overshoots where there are many reads and next to none were predicted.
        shift = shift - step / xp.maximum(xp.abs(step), 1.0)
    fit = mean * xp.exp(shift)
    deviance = y * xp.log(xp.where(y > 0, y, 1.0) / fit) - (y + 1 / own) * xp.log1p(own * (y - fit) / (1 + own * fit))
    size = xp.sqrt(xp.maximum(2 * deviance + shift * shift / variance, 0.0))
    error = xp.sqrt(2 / (y + mean + 1) + variance + own) / math.log(2)
    return xp.log2((y + 0.5) / (mean + 0.5)), error, xp.where(y > mean, size, -size)


def _significance(z: Host, tested: Host) -> tuple[Host, Host, Host]:
    """p, q, and the probability of enrichment from Grenander's falling density of the p-values."""
    from scipy.optimize import isotonic_regression
    from scipy.special import ndtr

    p, q, probability = ndtr(-z), np.where(np.isnan(z), np.nan, 1.0), np.where(np.isnan(z), np.nan, 0.0)
    q[tested] = adjust_pvalues(p[tested])
    raised = tested[z[tested] > 0]
    values, rank, ties = np.unique(p[raised], return_inverse=True, return_counts=True)
    false = isotonic_regression(np.diff(values, prepend=0) * len(tested) / ties, weights=ties).x
    probability[raised] = 1 - np.minimum(false, 1)[rank]
    return p, q, probability
