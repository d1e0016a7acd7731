"""Columns that are no samples after all: those that are excluded, and annotation that a sheet does not name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host, is_array
from gpuexpr.backend.views import Picked, by_sparse_rows, is_sparse
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Labelled, load_rows
from gpuexpr.table.labels import Names
from gpuexpr.table.matching import SampleSheet, match_names
from gpuexpr.table.patterns import named_by

#: About this many genes, evenly spaced, are enough to judge a column by.
_MOST_GENES = 5000
#: Samples agree on which genes are high; another column agrees by less than this share of the least of them.
_AGREEMENT = 0.5
#: Beyond what sequencing depth or a scanner's gain would explain.
_SPREAD_RATIO = 30.0


def without_excluded(
    matrix: Matrix, sheets: list[SampleSheet], patterns: str | Sequence[str]
) -> tuple[Matrix, list[SampleSheet]]:
    """A matrix of samples in rows, less those named. The sheets lose those samples' rows."""
    if not len(patterns):
        return matrix, sheets
    if matrix.row_names is None:
        raise InputError("--exclude needs samples that have names.")
    names = [str(name) for name in matrix.row_names]
    left_out = named_by("--exclude", patterns, [names], f"the samples are {name_some(names, 20)}")
    if left_out.all():
        raise InputError("--exclude leaves no sample.")
    kept = np.flatnonzero(~left_out)
    facts = None if matrix.row_facts is None else matrix.row_facts.iloc[kept].reset_index(drop=True)
    notes = [*matrix.notes, f"Left out, as asked: {name_some(matrix.row_names[left_out], 8)}."]
    layers = {name: layer._replace(values=_rows_of(layer.values, kept)) for name, layer in matrix.layers.items()}
    values = _rows_of(matrix.values, kept)
    left = replace(matrix, values=values, row_names=matrix.row_names[kept], row_facts=facts, notes=notes, layers=layers)
    return left, [_less_rows_of(sheet, matrix.row_names, left_out) for sheet in sheets]


def _less_rows_of(sheet: SampleSheet, names: Names, left_out: Host) -> SampleSheet:
    match = match_names(sheet, names)
    if match is not None and match.found[~left_out].any():
        unwanted = [row for sample in np.flatnonzero(left_out) for row in match.rows[sample]]
    elif match is None and len(sheet.text) == len(names):
        unwanted = np.flatnonzero(left_out).tolist()
    else:
        return sheet
    rows = np.setdiff1d(np.arange(len(sheet.text)), unwanted)
    text, typed = (table.iloc[rows].reset_index(drop=True) for table in (sheet.text, sheet.typed))
    return replace(sheet, text=text, typed=typed)


def _rows_of(values: Data, kept: Host) -> Data:
    """What is sparse or in a file is not read."""
    if is_sparse(values):
        return by_sparse_rows(values).pick(kept)
    if is_array(values) and not isinstance(values, np.memmap):
        return load_rows(Labelled(values, None, None), kept).values
    return Picked(values, kept)


def without_annotation(matrix: Matrix, sheet: SampleSheet) -> Matrix:
    """A matrix of samples in rows, less the rows that the sheet lacks and that are no samples: those become annotation.

    A row that the sheet lacks but that looks like a sample stays, so that the join refuses it.
    """
    match = match_names(sheet, matrix.row_names) if type(matrix.values) is np.ndarray else None
    if match is None or match.share == 1 or match.found.sum() < 2:
        return matrix
    if len({row for rows in match.rows for row in rows}) < len(sheet.text):
        # A row of the sheet is left over too, so one of the two may be misspelt.
        return matrix
    subsample = matrix.values[:, :: 1 + matrix.values.shape[1] // _MOST_GENES].astype(float)
    named = subsample[match.found]
    is_annotation = np.array(
        [not found and _is_unlike(row, named) for row, found in zip(subsample, match.found, strict=True)]
    )
    if not is_annotation.any():
        return matrix
    names = matrix.row_names[is_annotation]
    note = f"Taken as annotation, since the sheet lacks them and they are unlike its samples: {name_some(names, 8)}."
    annotation = pd.DataFrame(matrix.values[is_annotation].T, columns=names)
    return replace(
        matrix,
        values=matrix.values[~is_annotation],
        layers={},
        row_names=matrix.row_names[~is_annotation],
        row_facts=None if matrix.row_facts is None else matrix.row_facts[~is_annotation].reset_index(drop=True),
        column_facts=pd.concat([matrix.column_facts, annotation], axis=1),
        notes=[*matrix.notes, note],
    )


def _is_unlike(row: Host, samples: Host) -> bool:
    complete = np.isfinite(row) & np.isfinite(samples).all(axis=0)
    if complete.sum() < 10:
        return bool(np.isnan(row).all())
    row, samples = row[complete], samples[:, complete]
    if np.ptp(row) == 0:
        # A library with no reads is a sample, and its owner should hear of it.
        return bool(row[0] != 0)
    is_fraction_among_counts = (samples % 1 == 0).all() and np.mean(row % 1 != 0) > 0.1
    is_signed_among_positive = samples.min() >= 0 and np.mean(row < 0) > 0.1
    return bool(
        is_fraction_among_counts
        or is_signed_among_positive
        or _is_a_summary(row, samples)
        or _has_another_spread(row, samples)
        or _ranks_genes_otherwise(row, samples)
    )


def _is_a_summary(row: Host, samples: Host) -> bool:
    """A total or a mean, of all samples or of a group, is a linear function of them."""
    if samples.shape[1] < 3 * len(samples):
        return False
    residuals = row - np.linalg.lstsq(samples.T, row, rcond=None)[0] @ samples
    return bool(np.median(np.abs(residuals)) <= 1e-4 * np.median(np.abs(row - np.median(row))))


def _has_another_spread(row: Host, samples: Host) -> bool:
    spreads = np.diff(np.quantile(np.vstack([row, samples]), [0.1, 0.9], axis=1), axis=0)[0]
    return not spreads[1:].min() / _SPREAD_RATIO <= spreads[0] <= spreads[1:].max() * _SPREAD_RATIO


def _ranks_genes_otherwise(row: Host, samples: Host) -> bool:
    ranks = pd.DataFrame(np.vstack([row, samples]).T).rank()
    agreement = ranks.corrwith(ranks.iloc[:, 1:].mean(axis=1)).to_numpy()
    least = np.nanmin(agreement[1:])
    # Among n unrelated samples, each agrees with their mean by the root of 1 / n.
    return bool(least > 0.75 and agreement[0] < _AGREEMENT * least)
