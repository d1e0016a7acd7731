"""The check that a model's replicates are such: by the samples' names, by the sheet, and by the values."""

import re
import shlex
from collections.abc import Iterator
from itertools import chain

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.linear import quoting
from gpuexpr.linear.design import columns_of
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.random import build_random, joint_span
from gpuexpr.study.checks.samples import squared_distances
from gpuexpr.study.design.model import StudyDesign
from gpuexpr.study.design.units import people_across, people_within, repeats_within_groups
from gpuexpr.study.design.vocabulary import names_a_block, names_a_condition, names_a_series
from gpuexpr.study.record import Record
from gpuexpr.study.subsample import HostSubsample, column_medians
from gpuexpr.table.aliases import Frame
from gpuexpr.table.matching import is_titled_sample

_LANE = re.compile(r"[\W_]+(l\d{3}|lane[\W_]?\d+)(?![a-z\d])", re.IGNORECASE)
_LAST_PART = r"[\W_]+[^\W_]+$"
_HARM = "Tested as independent, they give false findings."
#: A sample's technical replicates are within this share of its squared distance to the nearest other sample;
#: or, where the sheet names them, to the typical one. Both are silent on sixteen public sets of biological replicates.
_CLOSER, _CLOSER_BY_SHEET = 0.7, 1 / 3
#: The share of the columns that must have such replicates. A few close pairs arise by chance, and do little harm.
_MOST = 0.7
_MOST_REPLICATES, _FEWEST_GENES, _MOST_GENES, _MOST_SAMPLES = 12, 10, 2000, 500
#: Lanes' variance, over that of counting, on the strongest genes: 0.8 to 1.5 in Marioni et al. (2008).
_AS_COUNTING, _STRONGEST = (0.5, 1.7), 200
#: With so many reads, cultures that differ by 5% have twice the variance of counting. Yeast's differ by 12%.
_TELLING_READS = 400
#: The median of chi-square on one degree of freedom.
_MEDIAN_SQUARE = 0.4549


def check_replicates(design: StudyDesign, logs: HostSubsample, counts: HostSubsample | None, record: Record) -> None:
    """No columns are lanes, injections or one person's samples, which vary far less than replicates do."""
    fault = "" if design.is_mixed else _by_names(design)
    if not fault and len(design.sheet) <= _MOST_SAMPLES:
        fault = _by_values(design, logs, counts)
    record.check("replicates", [fault] if fault else [], "No columns look like technical replicates of one sample.")
    if not fault and not design.is_mixed and (paired := people_across(design.sheet, design.fixed)):
        record.add(
            f"The same {paired[0]} is in several groups, which the model ignores. If those samples are paired, "
            f"add + (1 | {quoting.term(paired[0])}) to the formula."
        )


def _by_names(design: StudyDesign) -> str:
    import pandas as pd

    sheet = design.sheet
    units = {"Their names": pd.Series([_LANE.sub("", str(name)) for name in sheet.index], sheet.index)}
    units |= {f"The sheet's {name!r}": sheet[name] for name in sheet if is_titled_sample(name)}
    for source, unit in units.items():
        if repeats_within_groups(unit, design.fixed):
            sizes = unit.value_counts()
            return (
                f"{source} make {len(sizes)} samples of the {len(sheet)} columns, as with lanes or technical "
                f"replicates: {name_some(sizes.index[sizes > 1], 3)} repeat. {_HARM} "
                f"{_remedy(sheet, unit.factorize()[0], np.zeros(len(sheet), int))}"
            )
    for name in people_within(sheet, design.fixed):
        return (
            f"Each {name} gives several samples to one group. {_HARM} Add + (1 | {quoting.term(name)}) to the "
            f"formula; or, if they are technical replicates, give --sum-by {shlex.quote(name)}."
        )
    return ""


def _by_values(design: StudyDesign, logs: HostSubsample, counts: HostSubsample | None) -> str:
    fixed, random = design.fixed, split_formula(design.formula)[1]
    # A sample's replicates may be in different lanes or batches, but share all else.
    blocks = columns_of([term for term in fixed.tested_terms if any(map(names_a_block, design.variables_of(term)))])
    cells = np.unique(np.delete(fixed.matrix, blocks, axis=1), axis=0, return_inverse=True)[1].ravel()
    span = joint_span(fixed, build_random(random, design.sheet, fixed)) if random else fixed.basis
    units, seen = None if counts is None else _lanes(counts.values, cells), "differ only as counting does"
    if units is None:
        units, seen = (
            _tight_sets(logs.values, span, cells, design.sheet),
            "are far closer to one another than to any other",
        )
    if units is None or (design.is_mixed and len(set(units)) <= span.shape[1]):
        return ""
    sets = [logs.names[units == unit] for unit in dict.fromkeys(units) if np.count_nonzero(units == unit) > 1]
    remedy = _remedy(design.sheet, units, cells)
    if len(set(units)) == len(set(cells)):
        remedy = "With --sum-by no replicate would be left: the findings hold for these libraries, not for their kind."
    return (
        f"The {len(units)} columns look like technical replicates of {len(set(units))} samples: "
        f"{'; '.join(name_some(names, 4) for names in sets[:2])}{' and others' * (len(sets) > 2)} {seen}. "
        f"{_HARM} {remedy}"
    )


def _remedy(sheet: Frame, units: Host, cells: Host) -> str:
    """It names a column that, among samples which the model treats alike, tells the `units` apart."""
    codes = {name: sheet[name].factorize()[0] for name in sheet}
    for name in sorted(codes, key=lambda name: -codes[name].max()):
        own, flag = codes[name], f"Give --sum-by {shlex.quote(str(name))}"
        if len({*zip(own, cells, strict=True)}) == len(set(units)) == len({*zip(own, units, strict=True)}):
            if len(set(own)) < len(set(units)):
                return f"{flag}, which keeps the formula's groups apart."
            return f"{flag}; or, if they only share a source, add + (1 | {quoting.term(name)}) to the formula."
    return "Name each column's sample in a column of the sheet, and give --sum-by COLUMN."


def _joined(are_close: Host) -> tuple[Host, float]:
    """A label for each set of linked columns, and the share of the columns that are not alone."""
    from scipy.sparse.csgraph import connected_components

    units = connected_components(are_close, directed=False)[1]
    return units, float(np.mean(np.bincount(units)[units] > 1))


def _lanes(counts: Host, cells: Host) -> Host | None:
    """The libraries, if the columns of each share out their reads as the binomial law has it."""
    counts = counts[:, (counts >= 0).all(axis=0)]
    if counts.shape[1] < 5 * _FEWEST_GENES:
        return None
    noise, reads = np.full((2, len(counts), len(counts)), np.nan)
    for cell in set(cells):
        rows = np.flatnonzero(cells == cell)
        own = counts[rows][:, np.argsort(-counts[rows].sum(axis=0))[:_STRONGEST]]
        shapes = np.log1p(own) - np.log1p(own).mean(axis=1, keepdims=True)
        distances = squared_distances(shapes) + np.diag(np.full(len(rows), np.inf))
        for k, row in enumerate(rows):
            near = np.argsort(distances[k])[: min(2 * _MOST_REPLICATES, len(rows) - 1)]
            totals = np.maximum(own[k] + own[near], 1)
            share = np.median((own[k] + 0.5) / (totals + 1), axis=1, keepdims=True)
            variances = totals * share * (1 - share)
            squares = (own[k] - totals * share) ** 2 / variances
            noise[row, rows[near]] = np.median(squares, axis=1) / _MEDIAN_SQUARE
            reads[row, rows[near]] = 2 * np.median(variances, axis=1)
    are_close = (noise > _AS_COUNTING[0]) & (noise < _AS_COUNTING[1])
    units, covered = _joined(are_close)
    if covered < _MOST / 2:
        return None
    # With few reads any replicates are that close, unless other pairs of the group show that they need not be.
    others = noise[(units[:, None] != units) & ~np.isnan(noise)]
    stand_apart = covered > _MOST and others.size > 0 and np.quantile(others, 0.1) > 1.5 * _AS_COUNTING[1]
    return units if stand_apart or np.median(reads[are_close]) >= _TELLING_READS else None


def _tight_sets(logs: Host, span: Host, cells: Host, sheet: Frame) -> Host | None:
    """The samples, if most columns have a few neighbours in their own group and then a gap.

    Distances are of residuals, to all groups. So a batch or a time, which brings other groups' samples as near, makes
    no gap; and nor do replicates that are all tight.
    """
    distances = _residual_distances(logs, span)
    if distances is None:
        return None
    n = len(distances)
    np.fill_diagonal(distances, np.inf)
    order = np.argsort(distances, axis=1)[:, : min(_MOST_REPLICATES, n // 2)]
    nearest = np.maximum(np.take_along_axis(distances, order, axis=1), 1e-12)
    is_own = np.logical_and.accumulate(cells[order] == cells[:, None], axis=1)
    gaps = np.where(is_own[:, :-1], nearest[:, :-1] / nearest[:, 1:], 1.0)
    reach = np.where(gaps.min(axis=1) < _CLOSER, nearest[np.arange(n), gaps.argmin(axis=1)], -1.0)
    are_close = (distances <= reach[:, None]) & (logs.shape[1] >= _FEWEST_GENES)
    for links in chain([are_close & are_close.T], _sets_in_sheet(distances, cells, sheet)):
        units, covered = _joined(links)
        if covered > _MOST and np.count_nonzero(np.bincount(units) > 1) > max(span.shape[1], 2):
            return units
    return None


def _sets_in_sheet(distances: Host, cells: Host, sheet: Frame) -> Iterator[Host]:
    """With few genes, neighbours come by chance. But the sets that a column or the names make are judged together."""
    in_cell, is_known = cells[:, None] == cells, np.isfinite(distances)
    stems = sheet.index.astype(str).str.replace(_LAST_PART, "", regex=True)
    columns = [sheet[name] for name in sheet if not (names_a_series(name) or names_a_condition(name, sheet[name]))]
    for column in [*columns, stems]:
        codes = column.factorize()[0]
        sizes = np.unique(np.column_stack([codes, cells])[codes >= 0], axis=0, return_counts=True)[1]
        if not 1 < sizes.max(initial=0) <= _MOST_REPLICATES:
            continue
        alike = (codes[:, None] == codes) & (codes >= 0)
        within, *others = (distances[at & is_known] for at in (alike & in_cell, ~alike & in_cell, alike & ~in_cell))
        between = [np.median(part) for part in others if part.size]
        if within.size and others[0].size and np.median(within) < _CLOSER_BY_SHEET * min(between):
            yield alike & in_cell


def _residual_distances(logs: Host, span: Host) -> Host | None:
    """Mean squares over the stronger genes, which count alike. Those of weak genes are noise in any replicate."""
    logs = logs[:, np.isnan(logs).mean(axis=0) < 0.2]
    if not logs.size or len(logs) < 6:
        return None
    levels = np.nanmean(logs, axis=0)
    kept = np.argsort(-levels)[: min(max(len(levels) // 2, 100), _MOST_GENES)]
    gaps = logs[:, kept] - levels[kept]
    present = ~np.isnan(gaps)
    gaps = np.nan_to_num(gaps - column_medians(gaps.T)[:, None] * (len(kept) >= _FEWEST_GENES))
    residuals = (gaps - span @ np.linalg.lstsq(span, gaps, rcond=1e-9)[0]) * present
    residuals /= np.maximum(residuals.std(axis=0), 1e-9)
    squares, shared = residuals**2 @ present.T, present.astype(float) @ present.T
    return (squares + squares.T - 2 * residuals @ residuals.T) / np.where(2 * shared >= len(kept), shared, np.nan)
