"""Agilent Feature Extraction's text file: one array, of one colour or two."""

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted
from gpuexpr.io.expression.matrix import Matrix, keep_rows, text_index
from gpuexpr.io.expression.measured import amounts_in, annotation_in, numbers_in
from gpuexpr.io.expression.opened import Opened, column_of, find_column
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.containers import Stated

_FEATURES = ("featurenum", "controltype", "probename")
_SIGNALS = ("processedsignal", "mediansignal", "meansignal")
_GREEN, _RED = (tuple(colour + signal for signal in _SIGNALS) for colour in "gr")


def is_agilent(file: Opened) -> bool:
    return file.has_columns("feparams") or any(file.has_columns(*_FEATURES, key) for key in (*_GREEN, "logratio"))


def read_agilent(file: Opened) -> Matrix:
    grid = _features(file)
    values, stated = _log_ratios(grid) if find_column(grid, "logratio", *_RED) is not None else _signal(grid)
    return _probes(grid, values, stated)


def read_agilent_channels(file: Opened) -> ChipChannels:
    """For ChIP, the green signal and the red. A tiling probe's systematic name is its place, counted from 1."""
    grid = _features(file)
    if find_column(grid, *_RED) is None:
        raise InputError(f"{file.path} is a scan of one colour, with no two channels to compare; use gpuexpr test.")
    columns = [column_of(grid, *_GREEN), column_of(grid, *_RED)]
    probes = _probes(grid, numbers_in(grid, columns), Stated("intensities", "Agilent's signals are intensities"))
    rows = pd.DataFrame({"probe": probes.row_names})
    facts = rows if probes.row_facts is None else probes.row_facts
    places = facts.iloc[:, -1].str.extract(r"^(?P<chrom>[\w.]+):(?P<start>\d{1,12})-(?P<end>\d{1,12})$")
    places = places.assign(start=pd.to_numeric(places["start"]) - 1, end=pd.to_numeric(places["end"]))
    places = places.astype({"start": "Int64", "end": "Int64"})
    is_placed = places["chrom"].notna().any()
    return ChipChannels(
        values={grid.names[j]: values for j, values in zip(columns, probes.values.T, strict=True)},
        rows=rows.join(places) if is_placed else rows,
        intervals=places if is_placed else None,
        stated=probes.stated,
    )


def _features(file: Opened) -> Grid:
    if not file.has_columns(*_FEATURES):
        raise InputError(
            f"{file.path} is from Agilent Feature Extraction, but has no FEATURES table; it may be cut short."
        )
    return file.table_under(*_FEATURES)


def _probes(grid: Grid, values: Host, stated: Stated) -> Matrix:
    matrix = Matrix(
        values=values,
        row_names=text_index(grid.text(column_of(grid, "probename")), "ProbeName"),
        row_facts=annotation_in(grid, "genename", "systematicname"),
        samples_in="columns",
        notes=grid.notes,
        stated=stated,
    )
    is_probe = numbers_in(grid, [column_of(grid, "controltype")])[:, 0] == 0
    if not is_probe.any():
        raise InputError(f"{grid.source} has control probes only; it may be cut short.")
    if not is_probe.all():
        grid.notes.append(f"Left out {counted(int((~is_probe).sum()), 'control probe')}.")
    # A probe may be printed several times, so its copies are told apart by their place on the array.
    order = np.argsort(amounts_in(grid, [column_of(grid, "featurenum")])[:, 0], kind="stable")
    return keep_rows(matrix, order[is_probe[order]])


def _signal(grid: Grid) -> tuple[Host, Stated]:
    column = column_of(grid, *_GREEN)
    grid.notes.append(f"Agilent's {grid.names[column]} was taken, which is not normalised between arrays.")
    return numbers_in(grid, [column]), Stated("intensities", "Agilent's one-colour signals are intensities")


def _log_ratios(grid: Grid) -> tuple[Host, Stated]:
    if (column := find_column(grid, "logratio")) is not None:
        values, origin = numbers_in(grid, [column]) * np.log2(10), "LogRatio, which is in base 10"
    else:
        columns = [column_of(grid, *_RED), column_of(grid, *_GREEN)]
        signals = numbers_in(grid, columns)
        logs = np.log2(np.where(signals > 0, signals, np.nan))
        values, origin = logs[:, :1] - logs[:, 1:], " and ".join(grid.names[j] for j in columns)
    grid.notes.append(
        f"Each two-colour array is one sample: log2 of red over green, from Agilent's {origin}. "
        "Dye swaps were not turned round."
    )
    return values, Stated("logs", "Agilent's two-colour arrays give log ratios")
