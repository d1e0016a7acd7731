"""Whether a table has a row for each gene and sample, and which of its columns hold what."""

import re
from itertools import islice, pairwise, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.measures import CT, MEAN_CT, NPX, best_measured, measure_named
from gpuexpr.io.expression.opened import Opened, key_of, split_alone
from gpuexpr.io.text.delimited import HEAD_LINES, all_lines, from_export
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import SPACES, Line
from gpuexpr.io.text.numbers import looks_numeric
from gpuexpr.io.text.source import ReadOptions

#: Headings, as `key_of` spells them.
GENE = re.compile(
    r"(target|detector|assay|gene|protein|metabolite|compound|analyte|lipid|feature|probe|transcript|peptide|primer"
    r"|mirna|cpg|marker|olink|ensemblgene|fammgb|evagreen)s?(name|id|symbol|sequence)?|symbol|ensgene"
)
SAMPLE = re.compile(r"samples?(name|id)?")
WELL = re.compile(r"(well|pos|position|chamber)(id|position|name)?")
#: What pandas and tidyr call the column that they make. It is whichever of the two the table has no other name for.
_EITHER = re.compile(r"name|variable|key|run")
_VALUE = re.compile(r"value|expr|expression|abundance|area|concentration|signal|level|quantity")
#: Instruments write up to 40 columns.
_WIDEST = 100
#: With more columns than this and none named like a value, they are the genes.
_WIDEST_UNNAMED = 8
#: With more rows than this for a gene in a sample, the rows are cells. Only wells come in such numbers.
_MOST_REPEATS = 12
#: Crossed columns in a smaller table may be so by chance.
_FEWEST_ROWS = 12
_ADVICE = "Name its columns with --long ID,SAMPLE,VALUE, where a sample may be several joined by +, as in group+mouse"


class Roles(NamedTuple):
    """Columns, by their places. Several together may name a gene or a sample."""

    gene: list[int]
    sample: list[int]
    value: int


class Long(NamedTuple):
    grid: Grid
    roles: Roles


def codes_of(grid: Grid, columns: list[int]) -> Host:
    """A number for each distinct row of these columns, counted from 0 as they first occur."""
    each = [
        pd.factorize(cells, use_na_sentinel=False)[0]
        if isinstance(cells, np.ndarray)
        else cells.dictionary_encode().indices.to_numpy().astype(np.int64)
        for cells in (grid.columns[j] for j in columns)
    ]
    return crossed(*each)


def crossed(codes: Host, *others: Host) -> Host:
    for other in others:
        codes = pd.factorize(codes * count(other) + other)[0]
    return codes


def count(codes: Host) -> int:
    return int(codes.max()) + 1


def headed(names: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [j for j, name in enumerate(names) if any(pattern.fullmatch(key_of(form)) for form in _forms(name))]


def _forms(name: str) -> tuple[str, str]:
    """A heading may start with its family, as ``SampleInfo.SampleID`` does."""
    return name, re.sub(r"^[A-Z][A-Za-z]+[.:](?=[A-Z])", "", name)


def value_heading(name: str) -> str:
    """Without its family, if that leaves a Ct."""
    return _forms(name)[1] if measure_named(_forms(name)[1]) == CT else name


def find_long(file: Opened) -> Long | None:
    """The table under the first line whose headings are those of a long table, or those that were asked for."""
    if file.kind == "parquet":
        return as_long(file.grid, file.options)
    if file.options.header is False and file.options.long is None:
        return None
    filled = ((number, line) for number, line in enumerate(all_lines(file.start), 1) if line.strip())
    lines = [(number, *split_alone(line)) for number, line in islice(filled, HEAD_LINES)]
    for (number, cells, separator), (next_number, below, _) in pairwise([*lines, (0, [], "")]):
        # The words of a sentence are no headings.
        if "=" in cells or (separator == SPACES and len(below) - len(cells) not in (0, 1)):
            continue
        # A heading may be in two parts, as "Sample" above "Name".
        stacked = [f"{upper} {lower}".strip() for upper, lower in zip(cells, below, strict=False)]
        is_stacked = len(cells) == len(below) and all(cells + below) and not any(map(looks_numeric, below))
        for header in [Line(next_number, stacked)] * is_stacked + [Line(number, cells)]:
            if could_head(header.cells, file.options):
                grid = from_export(file.data, str(file.path), header, separator, file.options, list(file.notes))
                return as_long(grid, file.options)
    return None if file.options.long is None else as_long(file.grid, file.options)


def could_head(names: list[str], options: ReadOptions) -> bool:
    if options.long is not None:
        return all(_columns_named(names, asked) for asked in options.long)
    if not 3 <= len(names) <= _WIDEST or sum(name[:1].isdigit() for name in names) > 1:
        return False
    genes, samples = _genes_and_samples(names)
    has_value = _value_column(names, None) is not None
    return bool(genes and samples and (has_value or len(names) <= _WIDEST_UNNAMED)) or _is_plate(names)


def _is_plate(names: list[str]) -> bool:
    return bool(headed(names, WELL)) and any(measure_named(value_heading(name)) in (CT, MEAN_CT) for name in names)


def _genes_and_samples(names: list[str]) -> tuple[list[int], list[int]]:
    genes, samples, either = (headed(names, pattern) for pattern in (GENE, SAMPLE, _EITHER))
    return genes or (either if samples else []), samples or (either if genes else [])


def _value_column(names: list[str], asked: str | None) -> int | None:
    if asked is not None:
        return next(iter(_columns_named(names, asked)), None)
    best = best_measured([value_heading(name) for name in names])
    return best if best is not None else next(iter(headed(names, _VALUE)), None)


def _columns_named(names: list[str], asked: str) -> list[int]:
    """One column, or several joined by +. None at all if one is absent."""
    if asked in names:
        return [names.index(asked)]
    keys, parts = [key_of(name) for name in names], [key_of(part) for part in asked.split("+")]
    return [keys.index(part) for part in parts] if all(part and part in keys for part in parts) else []


def as_long(grid: Grid, options: ReadOptions) -> Long | None:
    """None if the table is not long after all."""
    roles = _recognised(grid, options.measure) if options.long is None else _asked_for(grid, options)
    return None if roles is None else Long(grid, roles)


def _asked_for(grid: Grid, options: ReadOptions) -> Roles:
    assert options.long is not None
    if options.measure is not None:
        raise InputError("--long already names the column of values; leave out --measure.")
    gene, sample, value = found = [_columns_named(grid.names, asked) for asked in options.long]
    if absent := [asked for asked, columns in zip(options.long, found, strict=True) if not columns]:
        raise InputError(
            f"--long names {name_some(absent)}, but the columns of {grid.source} are {name_some(grid.names, 20)}."
        )
    if len(value) > 1 or len({*gene, *sample, *value}) < sum(map(len, found)):
        raise InputError("--long needs different columns for the genes and the samples, and one more for the values.")
    return Roles(gene, sample, value[0])


def _recognised(grid: Grid, measure: str | None) -> Roles | None:
    names = grid.names
    if not could_head(names, ReadOptions()):
        return None
    genes, samples = _genes_and_samples(names)
    if not (genes and samples):
        raise InputError(
            f"{grid.source} is a long table, with a row for each well, but no heading shows which column names the "
            f"{'samples' if genes else 'genes'}: it has {name_some(names, 12)}. {_ADVICE}. If there is none, add one."
        )
    # Of a name and an identifier, the name is taken unless two genes share it.
    gene, sample = (max(role, key=lambda j: _standing(grid, j)) for role in (genes, samples))
    value = _value_column(names, None)
    of_genes, of_samples = codes_of(grid, [gene]), codes_of(grid, [sample])
    is_named = bool(headed(names, GENE) and headed(names, SAMPLE))
    is_assay = value is not None and measure_named(value_heading(names[value])) in (CT, MEAN_CT, NPX)
    repeating = [of_samples] if is_named else [of_samples, of_genes]
    is_long = all(3 * count(codes) <= 2 * grid.n_rows for codes in repeating)
    is_long &= is_assay or grid.n_rows <= _MOST_REPEATS * count(crossed(of_genes, of_samples))
    if not (is_long or (is_named and is_assay)):
        return None
    if measure is not None and (value := _value_column(names, measure)) is None:
        raise InputError(f"--measure is {measure!r}, but the columns of {grid.source} are {name_some(names, 20)}.")
    if value is None:
        numeric = [j for j in _numeric(grid) if j not in (*genes, *samples)]
        if not numeric:
            return None
        if len(numeric) > 1:
            raise InputError(
                f"{grid.source} is a long table, with a row for each {names[gene]!r} and {names[sample]!r}, and has "
                f"several columns of numbers: {name_some(names[j] for j in numeric)}. Choose one with --measure."
            )
        value = numeric[0]
    return Roles([gene], [sample], value)


def _standing(grid: Grid, column: int) -> tuple[int, bool]:
    return count(codes_of(grid, [column])), not key_of(grid.names[column]).endswith("id")


def _numeric(grid: Grid) -> list[int]:
    parsed = grid.parse([j for j, name in enumerate(grid.names) if name], guess=True)
    return [j for j, column in parsed.items() if column.is_mostly_numbers and not column.missing.all()]


def refuse_unnamed_long(grid: Grid) -> None:
    """A long table whose headings do not say which column is which would pass for one sample of repeated genes."""
    words = [j for j, cells in enumerate(grid.columns[:_WIDEST]) if not isinstance(cells, np.ndarray)]
    if grid.n_rows < _FEWEST_ROWS or len(grid.columns) > _WIDEST:
        return
    genes = headed(grid.names, GENE) if _value_column(grid.names, None) is not None else []
    if not genes and len(grid.columns) > _WIDEST_UNNAMED:
        return
    numeric = _numeric(grid)
    codes = {j: codes_of(grid, [j]) for j in (range(len(grid.columns)) if genes else words)}
    repeating = [j for j, own in codes.items() if 1 < count(own) <= grid.n_rows / 2]
    for first, second in permutations(repeating, 2):
        n_pairs = count(crossed(codes[first], codes[second]))
        is_only_pair = len(numeric) == 1 and n_pairs == grid.n_rows and numeric[0] not in (first, second)
        if (first in genes or is_only_pair) and 4 * n_pairs >= 3 * count(codes[first]) * count(codes[second]):
            raise InputError(
                f"{grid.source} seems to be a long table, with rows for each {grid.name_of(first)!r} and "
                f"{grid.name_of(second)!r}. {_ADVICE}. If it is not, say with --ids or --no-ids whether its first "
                "column names the rows."
            )
