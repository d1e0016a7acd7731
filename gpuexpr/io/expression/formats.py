"""One matrix from whatever was given: a file of any format, several files, a pattern or a folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.expression.catalogue import PLAIN, Format, format_of
from gpuexpr.io.expression.finding import find_files
from gpuexpr.io.expression.joining import join_samples
from gpuexpr.io.expression.long import read_long
from gpuexpr.io.expression.long_columns import Long, find_long
from gpuexpr.io.expression.matrix import NUMBERED_NOTE, Matrix, NoNumbers, text_index
from gpuexpr.io.expression.naming import sample_names
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.expression.transcripts import are_transcripts, sum_to_genes
from gpuexpr.io.text.source import ReadOptions, existing, size_limit, too_large


def read_table(
    paths: PathLike | Sequence[PathLike], options: ReadOptions, *, tx2gene: PathLike | None = None
) -> Matrix:
    """Formats are recognised by content. `tx2gene` is a table or GTF file by which transcripts are summed to genes."""
    gene_map = None if tx2gene is None else existing(tx2gene)
    if options.three_prime and gene_map is None:
        raise InputError("--three-prime says how transcripts are summed to genes, and so needs --tx2gene.")
    notes: list[str] = []
    files = find_files(paths, options, gene_map is not None, notes)
    first = Opened(files[0], options)
    found = format_of(first) if options.long is None else PLAIN
    if options.measure is not None and not found.has_measures:
        raise InputError(
            f"--measure cannot be used with {first.path}: its format, {found.name}, settles what is taken."
        )
    if found is PLAIN and (long := find_long(first)) is not None:
        matrix = _read_long(long, files, options)
    else:
        matrix = _read_one(first, found) if len(files) == 1 else _read_several(files, found, options)
    matrix.notes[:0] = notes
    if gene_map is not None:
        return sum_to_genes(matrix, gene_map, options)
    if found.holds_transcripts(first) or are_transcripts(matrix):
        matrix.notes.append("The rows are transcripts. To sum them to genes, give a table of the two with --tx2gene.")
    return matrix


def _read(file: Opened, found: Format) -> Matrix:
    matrix = found.read(file)
    return replace(matrix, sources=matrix.sources or [file.path])


def _read_one(file: Opened, found: Format) -> Matrix:
    (matrix,) = found.settle([_read(file, found)])
    if found.joins and found is not PLAIN and matrix.column_names is None and matrix.values.shape[1] == 1:
        notes = [note for note in matrix.notes if note != NUMBERED_NOTE]
        return replace(matrix, column_names=text_index(sample_names([file.path], found.extension)), notes=notes)
    return matrix


def _read_long(first: Long, paths: list[Path], options: ReadOptions) -> Matrix:
    tables = [first]
    for path in paths[1:]:
        if (table := find_long(Opened(path, options))) is None:
            raise InputError(f"{paths[0]} is a long table and {path} is not. Give a sample sheet with --samples.")
        tables.append(table)
        if sum(column.nbytes for table in tables for column in table.grid.columns) > size_limit():
            raise too_large(f"The set of {counted(len(paths), 'file')}")
    return replace(read_long(tables, is_asked=options.long is not None), sources=paths)


def _read_several(paths: list[Path], expected: Format, options: ReadOptions) -> Matrix:
    # Files are joined by their first column, so there it names the rows even if it holds numbers.
    options = replace(options, ids=True) if options.ids is None else options
    parts: list[Matrix] = []
    size = 0
    for path in paths:
        file = Opened(path, options)
        found = format_of(file)
        text_size = 0 if found.is_binary else len(file.data)
        size += text_size or path.stat().st_size
        if size > size_limit():
            raise too_large(f"The set of {counted(len(paths), 'file')}")
        # Read first, so that a damaged file or one that is no table is refused as such.
        try:
            part = _read(file, found)
        except NoNumbers as error:
            raise NoNumbers(f"{error} If it is the sample sheet, give it with --samples.") from None
        if found.joins is None:
            raise InputError(f"{path} is a whole study ({found.name}) and is not joined to other files; give it alone.")
        if found is not expected:
            raise InputError(
                f"The files are of different kinds: {paths[0]} ({expected.name}) and {path} ({found.name}). "
                "Give the output of one tool; if that is what they are, one is cut short or edited."
            )
        if parts and part.row_names is not None and part.row_names.equals(parts[0].row_names):
            # One copy of the names serves all.
            part = replace(part, row_names=parts[0].row_names, row_facts=None)
        parts.append(part)
    matrix = join_samples(expected.settle(parts), same_rows=expected.joins == "same", extension=expected.extension)
    matrix.notes.insert(
        0, f"Joined {len(paths):,} files ({expected.name}) by their rows' names, as {name_some(matrix.column_names)}."
    )
    return matrix
