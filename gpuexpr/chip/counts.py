"""Read counts of two samples: their unit, depth and dispersion, and the transform that steadies their variance."""

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace
from gpuexpr.chip.robust import core
from gpuexpr.errors import InputError

_MOST_DISPERSION = 2.0


def stabilise(counts: Array, dispersion: float) -> Array:
    """Anscombe's transform, ``2 sqrt(count + 3/8)``, bent towards a log by overdispersion."""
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
    on_lattice = np.mean((np.abs(multiples - np.round(multiples)) < 0.05)[rows > 0]) > 0.95
    # Averaging over bins makes a fine lattice too, but one on which single steps hardly ever occur.
    if whole.all() or (on_lattice and np.mean(multiples[rows > 0] < 3.5) > 0.005):
        return units
    # Smoothed coverage has no lattice to read the unit from, but its noise among weak rows tells it.
    both = rows[(rows > 0).all(axis=1)]
    if len(both) < 20:
        raise InputError("Fewer than 20 rows have a signal in both samples; use larger bins.")
    levels = np.median(both, axis=0)
    weak = both[(both / levels).sum(axis=1) <= np.median((both / levels).sum(axis=1))] / levels
    return levels * max(2 * core(np.sqrt(weak[:, 1]) - np.sqrt(weak[:, 0]))[1] ** 2, 1e-6)


def depth_and_dispersion(rows: Host, fixed_ratio: float | None) -> tuple[float, float]:
    """The depth ratio that centres the unchanged rows, and the dispersion that gives them variance 1."""
    totals = rows.sum(axis=1)
    ratio = fixed_ratio or float(rows[:, 1].sum() / rows[:, 0].sum())
    # Bins with few reads lie on a lattice and say little about either quantity.
    deep = totals >= max(20.0, np.median(totals[totals > 0]))
    if deep.sum() < 200:
        return ratio, 0.0
    rows, weights = np.unique(rows[deep] @ np.array([1, 1j]), return_counts=True)
    rows, dispersion = np.stack([rows.real, rows.imag], axis=1), 0.0
    for _ in range(40):
        scaled = rows / (np.array([1 + 1 / ratio, 1 + ratio]) / 2)
        stable, level = stabilise(scaled, dispersion), scaled.mean(axis=1)
        centre, deviation = core((stable[:, 1] - stable[:, 0]) / np.sqrt(2), weights)
        typical = float(np.exp(weights @ np.log(level) / weights.sum()))
        step = 0.0 if fixed_ratio else centre * np.sqrt(2 * (1 / typical + dispersion))
        updated = float(np.clip((1 / typical + dispersion) * deviation**2 - 1 / typical, 0, _MOST_DISPERSION))
        settled = abs(step) < 1e-4 and abs(updated - dispersion) * typical < 1e-3 * (1 + dispersion * typical)
        ratio, dispersion = ratio * float(np.exp(step)), updated
        if settled:
            break
    return ratio, dispersion
