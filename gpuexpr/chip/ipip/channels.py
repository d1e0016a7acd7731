"""From the columns of an experiment to two channels on the analysis scale."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.chip.counts import depth_and_dispersion, read_units, relative_depths, stabilise
from gpuexpr.chip.robust import at_most, core
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import InputError, counted
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Result

_ESTIMATION_ROWS = 100_000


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


def balance(tables: tuple[Table, Table], transform: str, normalize: bool, notes: list[str]) -> Channels:
    """Two samples with the same rows under ``"counts"``, ``"log2"`` or ``"none"``; see `prepare_channels`."""
    space, notes = tables[0].space, list(notes)
    with space.active():
        sides = checked_values(tables, transform, notes)
        if max(table.shape[1] for table in tables) > 1:
            how = "pooled" if transform == "counts" else "averaged on the log scale"
            notes.append(f"Replicates ({tables[0].shape[1]} and {tables[1].shape[1]} columns) were {how}.")
        convert = _from_counts if transform == "counts" else _from_logs
        values, ratio, dispersion, min_noise = convert(sides, normalize, notes)
        missing = space.xp.any(space.xp.isnan(values), axis=1, keepdims=True)
        channels = Channels(
            values=space.xp.where(missing, space.xp.nan, values),
            transform=transform,
            ratio=ratio,
            dispersion=dispersion,
            min_noise=min_noise,
            notes=tuple(dict.fromkeys(notes)),
            row_names=tables[0].row_names,
        )
        return tables[0].deliver(channels)


def rows_seen(array: Array) -> Host:
    """As many rows as an estimate needs, spread over the table, on the host."""
    return to_host(array[at_most(array.shape[0], _ESTIMATION_ROWS), ...]).astype(np.float64)


def checked_values(tables: tuple[Table, Table], transform: str, notes: list[str]) -> list[Array]:
    """Each side as reads, none of them negative, or as logs."""
    sides = [tables[0].space.floats(table.array()) for table in tables]
    if transform == "counts":
        for table, side in zip(tables, sides, strict=True):
            negative = positions(namespace(side).any(side < 0, axis=1))
            if negative.size:
                raise InputError(f"Counts cannot be negative; see {table.name_rows(negative)} of {table.argument}.")
    return [_logged(side, notes) for side in sides] if transform == "log2" else sides


def _logged(side: Array, notes: list[str]) -> Array:
    xp = namespace(side)
    if unusable := int(to_host(xp.count_nonzero(xp.any(side <= 0, axis=1)))):
        notes.append(f"{counted(unusable, 'row')} of a sample had an intensity of 0 or less, which has no log.")
    return xp.where(side > 0, xp.log2(side), xp.nan)


def _complete(values: Array) -> Host:
    rows = rows_seen(values)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) == 0:
        raise InputError("No row has a value in every column. Check the columns that were chosen.")
    return rows


def _from_logs(sides: list[Array], normalize: bool, notes: list[str]) -> tuple[Array, float, None, float]:
    """The `values`, `ratio`, `dispersion` and `min_noise` of `Channels`."""
    xp = namespace(sides[0])
    # A row that lacks one replicate stays missing: half of a dye swap would keep the dye's bias.
    first, second = (xp.mean(side, axis=1) for side in sides)
    rows = _complete(xp.stack([first, second], axis=1))
    if len(np.unique(rows[:, 0])) > 1:
        # A heap of rows at the minimum of both would pass for the unchanged ones.
        rows = rows[(rows > rows.min(axis=0)).any(axis=1)]
    bias = 0.0
    if normalize:
        bias = core(rows[:, 1] - rows[:, 0])[0]
        notes.append(f"The second sample was {bias:+.3f} from the first on the log scale; that bias was removed.")
    return xp.stack([first + bias / 2, second - bias / 2], axis=1), float(np.exp2(bias)), None, 0.0


def _from_counts(sides: list[Array], normalize: bool, notes: list[str]) -> tuple[Array, float, float, float]:
    """The `values`, `ratio`, `dispersion` and `min_noise` of `Channels`."""
    xp = namespace(sides[0])
    counts = xp.stack([xp.sum(side, axis=1) for side in sides], axis=1)
    rows = _complete(counts)
    require_reads(rows.sum(axis=0))
    unit = read_units(rows)
    ratio, dispersion = depth_and_dispersion(rows / unit, None if normalize else unit[0] / unit[1])
    # Both samples are brought to the depth at which counting noise has variance 1.
    depths = relative_depths(ratio)
    scaled = xp.stack([counts[:, j] / float(unit[j] * depths[j]) for j in range(2)], axis=1)
    ratio *= unit[1] / unit[0]
    if normalize:
        notes.append(f"The second sample has {ratio:.3f} times the depth of the first; both were scaled to match.")
    notes.append(f"The dispersion between the samples is {dispersion:.3g} (0 would be pure counting noise).")
    return stabilise(scaled, dispersion), float(ratio), dispersion, 1.0
