"""Read counts of two samples: their unit, depth and dispersion, and the transform that steadies their variance."""

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.chip.robust import core, distinct_rows
from gpuexpr.errors import InputError

#: Guards, not tuned: beyond this dispersion the transform is a log anyway; and the fit ends within these changes.
_MOST_DISPERSION, _MOST_ROUNDS, _SETTLED_DEPTH, _SETTLED_NOISE = 2.0, 40, 1e-4, 1e-3
#: The dispersion is estimated from rows with at least this many reads, if there are this many such rows.
_DEEP_READS, _FEWEST_DEEP_ROWS = 20.0, 200
#: Chosen to allow for rounding: scaled counts lie this near whole numbers, but for this share; and some are 1 to 3.
_OFF_LATTICE, _FEW_READS, _LEAST_WITH_FEW = 0.05, 3.5, 0.005


def stabilise(counts: Array, dispersion: float) -> Array:
    """Anscombe's ``2 sqrt(count + 3/8)``, bent towards a log by the dispersion at which differences have variance 1."""
    xp = namespace(counts)
    if dispersion == 0:
        return 2 * xp.sqrt(counts + 0.375)
    return 2 / dispersion**0.5 * xp.asinh(xp.sqrt(dispersion * (counts + 0.375)))


def read_units(rows: Host) -> Host:
    """What one read is worth in each column: 1, unless the counts were scaled, as to reads per million."""
    smallest = np.where(rows > 0, rows, np.inf).min(axis=0)
    whole = (rows == np.round(rows)).all(axis=0)
    units = np.where(whole, np.gcd.reduce(np.round(rows).astype(np.int64), axis=0), smallest)
    multiples = rows / units
    on_lattice = np.mean((np.abs(multiples - np.round(multiples)) < _OFF_LATTICE)[rows > 0]) > 1 - _OFF_LATTICE
    # Averaging over bins makes a fine lattice too, but one on which single steps hardly ever occur.
    has_single_steps = np.mean(multiples[rows > 0] < _FEW_READS) > _LEAST_WITH_FEW
    if whole.all() or (on_lattice and has_single_steps):
        return units
    return _units_from_noise(rows)


def _units_from_noise(rows: Host) -> Host:
    """Smoothed coverage has no lattice to read the unit from, but its noise among weak rows tells it."""
    both = rows[(rows > 0).all(axis=1)]
    if len(both) < 20:
        raise InputError("Fewer than 20 rows have a signal in both samples; use larger bins.")
    levels = np.median(both, axis=0)
    relative = both / levels
    strengths = relative.sum(axis=1)
    weak = relative[strengths <= np.median(strengths)]
    # The roots of two counts differ with a variance of half a read.
    deviation = core(np.sqrt(weak[:, 1]) - np.sqrt(weak[:, 0]))[1]
    return levels * max(2 * deviation**2, 1e-6)


def relative_depths(ratio: float) -> Host:
    """Each sample's depth over the harmonic mean of the two, when the second has `ratio` times the first's."""
    return np.array([1 + 1 / ratio, 1 + ratio]) / 2


def depth_and_dispersion(rows: Host, fixed_ratio: float | None) -> tuple[float, float]:
    """The depth ratio that centres the unchanged rows, and the dispersion that gives them variance 1."""
    totals = rows.sum(axis=1)
    ratio = fixed_ratio or float(rows[:, 1].sum() / rows[:, 0].sum())
    # Bins with few reads lie on a lattice and say little about either quantity.
    deep = totals >= max(_DEEP_READS, np.median(totals[totals > 0]))
    if deep.sum() < _FEWEST_DEEP_ROWS:
        return ratio, 0.0
    kept, weights = distinct_rows(rows[deep])
    rows, dispersion = rows[deep][kept], 0.0
    for _ in range(_MOST_ROUNDS):
        scaled = rows / relative_depths(ratio)
        stable = stabilise(scaled, dispersion)
        centre, deviation = core((stable[:, 1] - stable[:, 0]) / np.sqrt(2), weights)
        typical_reads = float(np.exp(weights @ np.log(scaled.mean(axis=1)) / weights.sum()))
        relative_variance = 1 / typical_reads + dispersion
        step = 0.0 if fixed_ratio else centre * np.sqrt(2 * relative_variance)
        updated = float(np.clip(relative_variance * deviation**2 - 1 / typical_reads, 0, _MOST_DISPERSION))
        settled = abs(step) < _SETTLED_DEPTH and abs(updated - dispersion) < _SETTLED_NOISE * relative_variance
        ratio *= float(np.exp(step))
        dispersion = updated
        if settled:
            break
    return ratio, dispersion
