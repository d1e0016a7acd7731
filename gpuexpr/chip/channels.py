"""From the columns of an experiment to two channels on the analysis scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuexpr.backend.result import Result
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.backend.table import Names, Table, take_in
from gpuexpr.chip.robust import core
from gpuexpr.errors import InputError, check_choice, counted
from gpuexpr.stats.scales import COUNTS, INTENSITIES, LOGS, recognise_scale

TRANSFORMS = {"counts": COUNTS, "log2": INTENSITIES, "none": LOGS}
_ESTIMATION_ROWS = 100_000
_MOST_DISPERSION = 2.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Channels(Result):
    """Two samples ready for `compare_ip`. `notes` say in words what was done.

    `values` is (n, 2), reference first, with NaN in rows that cannot be used. `ratio` is the depth,
    or the intensity, of the second sample over the first, which has been removed. `dispersion` is
    the negative binomial's, for counts. `min_noise` is the variance that counting alone causes.
    """

    values: Array
    transform: str
    ratio: float
    dispersion: float | None
    min_noise: float
    notes: tuple[str, ...]
    row_names: Names = None

    def _headline(self) -> str:
        return f"of {self.values.shape[0]:,} rows, transform {self.transform!r}"


def prepare_channels(
    reference: Any, other: Any, *, transform: str = "auto", normalize: bool = True, device: str | None = None
) -> Channels:
    """Transform, average and balance two samples, each (n) or (n, replicates).

    `transform` is ``"counts"`` (a variance-stabilising transform), ``"log2"`` for raw intensities,
    ``"none"`` for values that are already logs, or ``"auto"``. Replicates, dye swaps included, are
    averaged on the log scale; counts are pooled. `normalize` removes the difference in depth or the
    channel bias, which assumes that unchanged rows are the largest group.
    """
    check_choice("transform", transform, ("auto", *TRANSFORMS))
    tables = take_in(reference, device, "reference"), take_in(other, device, "other")
    if tables[0].shape[0] != tables[1].shape[0]:
        raise InputError(f"reference has {tables[0].shape[0]:,} rows and other has {tables[1].shape[0]:,}.")
    space = tables[0].space
    with space.active():
        for table in tables:
            table.reject_non_finite(allow_missing=True)
        sides = [space.floats(table.array()) for table in tables]
        chosen, note = _choose_transform(transform, tables, sides)
        notes = [note]
        if max(table.shape[1] for table in tables) > 1:
            how = "pooled" if chosen == "counts" else "averaged on the log scale"
            notes.append(f"Replicates ({tables[0].shape[1]} and {tables[1].shape[1]} columns) were {how}.")
        convert = _from_counts if chosen == "counts" else _from_logs
        sides = [_logged(side, notes) for side in sides] if chosen == "log2" else sides
        values, ratio, dispersion, min_noise = convert(sides, normalize, notes)
        missing = space.xp.any(space.xp.isnan(values), axis=1, keepdims=True)
        channels = Channels(
            values=space.xp.where(missing, space.xp.nan, values),
            transform=chosen,
            ratio=ratio,
            dispersion=dispersion,
            min_noise=min_noise,
            notes=tuple(dict.fromkeys(notes)),
            row_names=tables[0].row_names,
        )
        return tables[0].deliver(channels)


def _glimpse(array: Array) -> Host:
    return to_host(array[:: -(-array.shape[0] // _ESTIMATION_ROWS), ...]).astype(np.float64)


def _choose_transform(asked: str, tables: tuple[Table, Table], sides: list[Array]) -> tuple[str, str]:
    if asked == "auto":
        found = [recognise_scale(_glimpse(side), sequencing=True) for side in sides]
        scale = recognise_scale(np.hstack([_glimpse(side) for side in sides]), sequencing=True)
        if sorted(found) == sorted([INTENSITIES, LOGS]) and _levels_differ(sides):
            raise InputError(
                f"The reference looks like {found[0]} and the other sample like {found[1]}. Check the "
                "columns, or name the transform."
            )
        chosen = next(name for name, kind in TRANSFORMS.items() if kind == scale)
    else:
        chosen = asked
    if chosen == "counts":
        for table, side in zip(tables, sides, strict=True):
            if (negative := np.flatnonzero(to_host(namespace(side).any(side < 0, axis=1)))).size:
                raise InputError(f"Counts cannot be negative; see {table.name_rows(negative)} of {table.argument}.")
    done = {"counts": "their variance was stabilised", "log2": "log2 was taken", "none": "they were used as they are"}
    verb = "look like" if asked == "auto" else "were declared to be"
    return chosen, f"The values {verb} {TRANSFORMS[chosen]}, so {done[chosen]} (transform '{chosen}')."


def _levels_differ(sides: list[Array]) -> bool:
    low, high = sorted(float(np.nanmedian(np.abs(_glimpse(side)))) for side in sides)
    return high > 30 and high > 10 * low


def _logged(side: Array, notes: list[str]) -> Array:
    xp = namespace(side)
    if unusable := int(to_host(xp.count_nonzero(xp.any(side <= 0, axis=1)))):
        notes.append(f"{counted(unusable, 'row')} of a sample had an intensity of 0 or less, which has no log.")
    return xp.where(side > 0, xp.log2(side), xp.nan)


def _complete(values: Array) -> Host:
    rows = _glimpse(values)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) == 0:
        raise InputError("No row has a value in every column. Check the columns that were chosen.")
    return rows


def _from_logs(sides: list[Array], normalize: bool, notes: list[str]) -> tuple[Array, float, None, float]:
    xp = namespace(sides[0])
    # A row that lacks one replicate stays missing: half of a dye swap would keep the dye's bias.
    first, second = (xp.mean(side, axis=1) for side in sides)
    rows = _complete(xp.stack([first, second], axis=1))
    rows = rows[(rows > rows.min(axis=0)).any(axis=1)] if len(np.unique(rows[:, 0])) > 1 else rows
    bias = core(rows[:, 1] - rows[:, 0])[0] if normalize else 0.0
    if normalize:
        notes.append(f"The second sample was {bias:+.3f} from the first on the log scale; that bias was removed.")
    return xp.stack([first + bias / 2, second - bias / 2], axis=1), float(np.exp2(bias)), None, 0.0


def stabilise(counts: Array, dispersion: float) -> Array:
    """Anscombe's transform, ``2 sqrt(count + 3/8)``, bent towards a log by overdispersion."""
    xp = namespace(counts)
    if dispersion == 0:
        return 2 * xp.sqrt(counts + 0.375)
    return 2 / dispersion**0.5 * xp.asinh(xp.sqrt(dispersion * (counts + 0.375)))


def _from_counts(sides: list[Array], normalize: bool, notes: list[str]) -> tuple[Array, float, float, float]:
    xp = namespace(sides[0])
    counts = xp.stack([xp.sum(side, axis=1) for side in sides], axis=1)
    rows = _complete(counts)
    if not rows.any(axis=0).all():
        raise InputError("One of the two samples has no reads. Check the columns that were chosen.")
    unit = _read_units(rows)
    ratio, dispersion = _depth_and_dispersion(rows / unit, None if normalize else unit[0] / unit[1])
    # Both samples are brought to the depth at which counting noise has variance 1.
    depths = np.array([1 + 1 / ratio, 1 + ratio]) / 2
    scaled = xp.stack([counts[:, j] / float(unit[j] * depths[j]) for j in range(2)], axis=1)
    ratio *= unit[1] / unit[0]
    if normalize:
        notes.append(f"The second sample has {ratio:.3f} times the depth of the first; both were scaled to match.")
    notes.append(f"The dispersion between the samples is {dispersion:.3g} (0 would be pure counting noise).")
    return stabilise(scaled, dispersion), float(ratio), dispersion, 1.0


def _read_units(rows: Host) -> Host:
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


def _depth_and_dispersion(rows: Host, fixed_ratio: float | None) -> tuple[float, float]:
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
