"""A table with a row for each gene and sample, turned into a matrix with its sheet."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import Host, host_space
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.expression.long_columns import WELL, Long, Roles, codes_of, count, crossed, headed, value_heading
from gpuexpr.io.expression.matrix import LONG, Matrix, text_index, without_empty_columns
from gpuexpr.io.expression.measures import CT, MEAN_CT, NPX, measure_named
from gpuexpr.io.expression.opened import key_of
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.io.text.grid import Grid
from gpuexpr.table.aliases import Frame, Index
from gpuexpr.table.spellings import letters_of

#: Headings, and the cells under them that mark a well as no sample's.
_NO_SAMPLE = {
    re.compile("task|content"): r"(?i)(ntc|nrt|standard|std|(neg|pos) ctrl)(-\d+)?",
    re.compile("sampletype"): "(PLATE|SAMPLE|NEGATIVE)_CONTROL|Standard",
    re.compile("assaytype"): "(ext|inc|amp)_ctrl",
    re.compile("omit(ted)?"): "(?i)true",
}
#: Headings of what may differ between repeated measurements of one sample.
_TECHNICAL = re.compile(r".*(plate|tech|lane|panel|reporter|fluor|dye|file|charge).*|rep(licate)?s?|index|run|omit|")
#: No run has so many cycles. Instruments write 999, 0 or -1 for a well that never crossed the threshold.
_MOST_CYCLES = 99
#: Others write the run's last cycle.
_LAST_CYCLES = (35, 40, 45, 50)
#: Wells of one gene and sample that differ by more cycles than this are pointed out.
_WIDEST_WELLS = 1.0


def read_long(tables: list[Long], *, is_asked: bool) -> Matrix:
    """The rows of several files, as of a study's plates, are taken together."""
    grid, roles, values = _together(tables)
    heading, notes = grid.names[roles.value], grid.notes
    measure = measure_named(value_heading(heading))
    kept = _of_samples(grid, roles)
    grid, values = grid.with_rows(kept), values[kept]
    if measure in (CT, MEAN_CT):
        values = _determined(values)
    if np.isnan(values).all():
        raise InputError(f"{grid.source} is a long table with no number under {name_some([heading])}.")
    if measure == NPX and not is_asked:
        roles = _with_panels(grid, roles)
    others = {j: codes_of(grid, [j]) for j in range(len(grid.names)) if j not in (*roles.gene, *roles.sample)}
    del others[roles.value]
    genes, samples = codes_of(grid, roles.gene), codes_of(grid, roles.sample)
    dividing = _dividing(grid, others, genes, samples)
    technical = {*headed(grid.names, _TECHNICAL)}
    if not is_asked and (joined := [j for j in dividing if j not in technical]):
        roles = roles._replace(sample=[*roles.sample, *_fewest(joined, others, samples)])
        samples = codes_of(grid, roles.sample)
        dividing = _dividing(grid, others, genes, samples)
    if len(roles.sample) > 1:
        others |= {j: codes_of(grid, [j]) for j in roles.sample}
    gene_title, sample_title = ("+".join(grid.names[j] for j in role) for role in roles[:2])
    notes.append(
        f"The table is long, and was read as --long {name_some([f'{gene_title},{sample_title},{heading}'])}: "
        "genes, samples and values."
    )
    stated = None if measure is None else measure.stated(values)
    kind = None if stated is None else stated.kind
    matrix = Matrix(
        values=_spread(values, genes, samples, kind, [grid.names[j] for j in dividing], notes),
        row_names=_names(grid, roles.gene, genes).rename(gene_title),
        column_names=_names(grid, roles.sample, samples),
        row_facts=_constant_within(grid, others, genes) if count(samples) > 1 else None,
        column_facts=_constant_within(grid, others, samples),
        samples_in="columns",
        notes=notes,
        stated=stated,
        form=LONG,
    )
    notes += [*_spelt_twice(matrix.row_names, "genes"), *_spelt_twice(matrix.column_names, "samples")]
    return without_totals(without_empty_columns(matrix, grid.source))


def _spelt_twice(names: Index, what: str) -> list[str]:
    """A slip in one row makes a gene or sample of its own. None is joined, since case tells a fly's genes apart."""
    plain = names.map(letters_of).str.rstrip(". ")
    alike = sorted(names[plain.duplicated(keep=False)], key=str.casefold)
    return [f"Some {what} are spelt nearly alike, and were kept apart: {name_some(alike)}."] if alike else []


def _together(tables: list[Long]) -> tuple[Grid, Roles, Host]:
    first, roles = tables[0]
    values = np.concatenate([grid.numeric([own.value], required=True)[own.value] for grid, own in tables])
    if len(tables) == 1:
        return first, roles, values
    needed = [first.names[j] for j in (*roles.gene, *roles.sample, roles.value)]
    for grid, _ in tables:
        if absent := [name for name in needed if name not in grid.names]:
            raise InputError(f"{grid.source} lacks the column {name_some(absent)} of {first.source}; give them apart.")
    names = [name for name in dict.fromkeys(first.names) if all(name in grid.names for grid, _ in tables)]
    columns = [
        pa.concat_arrays([pa.array(grid.text(grid.names.index(name)), pa.string()) for grid, _ in tables])
        for name in names
    ]
    notes = [f"The rows of {len(tables):,} files were taken together.", *(n for grid, _ in tables for n in grid.notes)]
    gene, sample = ([names.index(first.names[j]) for j in role] for role in roles[:2])
    return (
        replace(first, names=names, columns=columns, notes=notes),
        Roles(gene, sample, names.index(needed[-1])),
        values,
    )


def _determined(cycles: Host) -> Host:
    """Without the marks of wells that never crossed the threshold, which must not be averaged with those that did."""
    cycles = np.where((cycles > 0) & (cycles < _MOST_CYCLES), cycles, np.nan)
    highest = np.fmax.reduce(cycles)
    return np.where(cycles == highest, np.nan, cycles) if highest in _LAST_CYCLES else cycles


def _matching(grid: Grid, column: int, pattern: str) -> Host:
    codes = codes_of(grid, [column])
    return np.asarray(_names(grid, [column], codes).str.fullmatch(pattern), bool)[codes]


def _of_samples(grid: Grid, roles: Roles) -> Host:
    """The rows that have a gene and a sample, and are not marked as controls, standards or omitted."""
    marks = {j: pattern for heading, pattern in _NO_SAMPLE.items() for j in headed(grid.names, heading)}
    reasons = {f"marked under {grid.names[j]!r}": _matching(grid, j, pattern) for j, pattern in marks.items()}
    unnamed = [np.all([_matching(grid, j, "") for j in role], axis=0) for role in (roles.gene, roles.sample)]
    reasons["with no gene or no sample"] = unnamed[0] | unnamed[1]
    dropped = np.any(list(reasons.values()), axis=0)
    listed = ", ".join(f"{rows.sum():,} {reason}" for reason, rows in reasons.items() if rows.any())
    if dropped.all():
        raise InputError(f"{grid.source} is a long table, but none of its rows is a sample's: it has {listed}.")
    if dropped.any():
        grid.notes.append(
            f"Left out {counted(int(dropped.sum()), 'row')} of controls, standards or unused wells: {listed}."
        )
    return ~dropped


def _with_panels(grid: Grid, roles: Roles) -> Roles:
    """One protein on two of Olink's panels is two assays, each on its own scale."""
    panels = headed(grid.names, re.compile("panel"))[:1]
    is_on_two = count(codes_of(grid, roles.gene + panels)) > count(codes_of(grid, roles.gene))
    return roles._replace(gene=roles.gene + panels) if is_on_two else roles


def _dividing(grid: Grid, others: dict[int, Host], genes: Host, samples: Host) -> list[int]:
    """Columns such as a time, under each value of which a sample has all its genes again."""
    pairs = crossed(genes, samples)
    if count(pairs) == grid.n_rows:
        return []
    genes_per_sample, wells = count(pairs) / count(samples), headed(grid.names, WELL)
    found = []
    for j, codes in others.items():
        n_parts, n_triples = count(crossed(samples, codes)), count(crossed(pairs, codes))
        # With one gene any column is so, and only one whose values recur in other samples counts.
        is_crossed = n_triples >= 0.9 * n_parts * genes_per_sample and (count(genes) > 1 or 2 * count(codes) <= n_parts)
        if is_crossed and n_triples >= 1.25 * count(pairs) and j not in wells:
            found.append(j)
    return found


def _fewest(columns: list[int], codes: dict[int, Host], samples: Host) -> list[int]:
    """Without those that divide the samples no further than the ones before them."""
    needed = []
    for j in columns:
        if count(finer := crossed(samples, codes[j])) > count(samples):
            needed.append(j)
            samples = finer
    return needed


def _first_rows(grid: Grid, columns: list[int], codes: Host) -> Grid:
    return grid.with_columns(columns).with_rows(~pd.Index(codes).duplicated())


def _names(grid: Grid, columns: list[int], codes: Host) -> Index:
    first = _first_rows(grid, columns, codes)
    return text_index(["_".join(cells) for cells in zip(*map(first.text, range(len(columns))), strict=True)])


def _constant_within(grid: Grid, others: dict[int, Host], codes: Host) -> Frame | None:
    """The columns that have one value for each gene, or each sample, and not the same for all."""
    named = {j: own for j, own in others.items() if key_of(grid.names[j]) and 1 < count(own) <= count(codes)}
    constant = [j for j, own in named.items() if count(crossed(codes, own)) == count(codes)]
    if not constant:
        return None
    first = _first_rows(grid, constant, codes)
    return pd.DataFrame({name: first.text(j) for j, name in enumerate(first.names)}, dtype=object)


def _spread(values: Host, genes: Host, samples: Host, kind: str | None, dividing: list[str], notes: list[str]) -> Host:
    """(genes, samples). Repeats are summed if they are counts, and else averaged."""
    shape = count(genes), count(samples)
    purpose = f"A long table of {shape[0]:,} genes and {shape[1]:,} samples"
    require_memory(8.0 * shape[0] * shape[1], host_space(), purpose, "Check the columns that --long names.")
    cells = pd.Series(values).groupby(genes * shape[1] + samples)
    sizes = cells.size()
    if (n_repeated := int((sizes > 1).sum())) > 0:
        note = f"{n_repeated:,} of {len(sizes):,} pairs of a gene and a sample have up to {sizes.max():,} rows, "
        note += "which were summed." if kind == "counts" else "and those with a value were averaged."
        if kind == "ct" and (n_apart := int((cells.max() - cells.min() > _WIDEST_WELLS).sum())):
            note += f" In {n_apart:,}, the wells are more than {_WIDEST_WELLS:g} cycle apart."
        if dividing:
            note += f" They differ in {name_some(dividing)}; if that makes them other samples, join it by + in --long."
        notes.append(note)
    combined = cells.sum(min_count=1) if kind == "counts" else cells.mean()
    spread = np.full(shape, np.nan)
    spread.flat[combined.index] = combined
    n_absent, n_empty = spread.size - len(sizes), int(combined.isna().sum())
    if n_absent or n_empty:
        notes.append(
            f"Of {spread.size:,} pairs of a gene and a sample, {n_absent:,} have no row and {n_empty:,} no value, "
            "as when it is undetermined. They count as missing."
        )
    return spread
