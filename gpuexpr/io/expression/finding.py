"""From files, patterns and folders to the files that hold samples."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, counted, name_some
from gpuexpr.io.expression import arrays, tenx
from gpuexpr.io.expression.catalogue import HTSEQ, PLAIN, Format, distinct_format
from gpuexpr.io.expression.naming import bare_name
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text.layout import names_identifiers
from gpuexpr.io.text.numbers import looks_numeric
from gpuexpr.io.text.source import ReadOptions, existing

#: What tools leave beside their tables.
_SIDE_FILE = re.compile(
    r"(?i)\..*|~\$.*|.*\.(summary|log|json|html|pdf|png|bai|jcounts|md5|sh|err)(\.gz)?"
    r"|.*(Log(\.\w+)?\.out|SJ\.out\.tab)|(readme|md5sum|manifest)[^/]*|(cds|tss_groups)\.fpkm_tracking"
)
_SIDE_FOLDER = re.compile(r"\..*|__MACOSX|aux|aux_info|libParams|logs?|.*\.stat|.*_STARtmp|multiqc(_data)?")
_ORDINARY_ENDING = re.compile(r"(\.(txt|tsv|csv|tab|out|gz|bz2|xz))*")
_MOST_FILES = 50_000


def find_files(
    paths: PathLike | Sequence[PathLike], options: ReadOptions, transcripts: bool, notes: list[str]
) -> list[Path]:
    """The files to read. Of a tool's two levels, folders give the `transcripts` or else the genes."""
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    named = [path for item in given for path in _expanded(item)]
    if not named:
        raise InputError("No file was given.")
    if len({path.resolve() for path in named}) < len(named):
        twice = [str(path) for path in named if sum(map(path.samefile, named)) > 1]
        raise InputError(f"One file is given more than once: {name_some(twice)}.")
    if len(named) == 1 and (named[0].is_file() or _is_one_matrix(Opened(named[0], options))):
        return named
    if matrix := tenx.matrix_among(named):
        return [matrix]
    if sides := [path for path in named if _is_side(path)]:
        notes.append(f"Passed over logs and the like: {name_some(path.name for path in sides)}.")
    named = [path for path in named if path not in sides]
    if not named:
        raise InputError(f"{name_some(map(str, sides))} are logs and the like; give the tables beside them.")
    if any(path.is_dir() for path in named):
        named = _search(named, options, notes)
    return _one_level(named, options, transcripts, notes)


def _expanded(item: PathLike) -> list[Path]:
    path = check_path("path", item).expanduser()
    if not glob.has_magic(str(path)) or os.path.exists(path):
        return [existing(path)]
    if not (matches := glob.glob(str(path), recursive=True)):
        raise InputError(f"No file matches {path}.")
    found = dict.fromkeys(map(Path, matches))
    # A pattern that ends in ** gives both a folder and what is in it.
    return sorted((existing(match) for match in found if found.keys().isdisjoint(match.parents)), key=_natural)


def _natural(path: Path) -> list[str]:
    """An order in which S2 comes before S10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), part) for part in path.parts]


def _is_one_matrix(folder: Opened) -> bool:
    return arrays.is_zarr(folder) or tenx.is_ten_x(folder)


def _is_side(path: Path) -> bool:
    pattern = _SIDE_FOLDER if path.is_dir() else _SIDE_FILE
    return path.name not in ("", "..") and pattern.fullmatch(path.name) is not None


def _walk(path: Path, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, as pipelines publish their results by them, but never to one place twice."""
    if path.resolve() in seen:
        return
    seen.add(path.resolve())
    if len(seen) > _MOST_FILES:
        raise InputError(f"Over {_MOST_FILES:,} files were found by {path}; give the folder of the samples' files.")
    if not path.is_dir():
        yield path
        return
    try:
        members = sorted(path.iterdir(), key=_natural)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    for member in members:
        if not _is_side(member):
            yield from _walk(member, seen)


def _search(named: list[Path], options: ReadOptions, notes: list[str]) -> list[Path]:
    """The files of one tool, or failing that the tables of one sample each."""
    seen: set[Path] = set()
    formats = {file: _sample_format(file, options) for path in named for file in _walk(path, seen)}
    where = name_some(map(str, named), 3)
    tools = {found.name: file for file, found in formats.items() if found is not None and found is not PLAIN}
    if len(tools) > 1:
        examples = " and ".join(f"{tool} ({file})" for tool, file in tools.items())
        raise InputError(
            f"{where} holds the output of {examples}. Choose with a pattern, such as 'folder/**/quant.sf'."
        )
    chosen = [file for file, found in formats.items() if found is not None and (found.name in tools or not tools)]
    if not chosen:
        remedy = f" Give one of its files by name: {name_some(map(str, formats))}." if formats else ""
        raise InputError(f"{where} is not a 10x or Zarr folder, and has no files of one sample each.{remedy}")
    # A sample whose file is damaged must be an error when it is read, not a file that was passed over.
    is_sample = _named_like(chosen)
    kept = dict.fromkeys(file for file in formats if is_sample(file))
    if others := [file for file in formats if file not in kept]:
        notes.append(
            f"Passed over {counted(len(others), 'other file')}: {name_some(dict.fromkeys(f.name for f in others))}."
        )
    if lacking := [path for path in _folders_without(list(kept)) if path.resolve() in seen]:
        notes.append(f"No sample was found in {name_some(map(str, lacking))}, unlike in the folders beside it.")
    return list(kept)


def _sample_format(path: Path, options: ReadOptions) -> Format | None:
    """From the first lines, so that a large file of another kind costs nothing."""
    try:
        file = Opened(existing(path), options)
        if file.kind != "text":
            return None
        if found := distinct_format(file):
            return found if found.joins else None
        return _plain_sample_format(file)
    except InputError:
        return None


def _plain_sample_format(file: Opened) -> Format | None:
    """For names beside one column of numbers, unless they are a sample sheet."""
    lines = [cells for cells in file.top if any(cells)]
    rows = [cells for cells in lines[1:] if not cells[0].startswith("#")]
    if not rows or any(len(cells) < 2 or not looks_numeric(cells[-1]) for cells in rows[-3:]):
        return None
    first_line = lines[0]
    if first_line[0].lower().startswith("sample") and names_identifiers(first_line[0]):
        return None
    n_numbers = sum(map(looks_numeric, rows[-1][1:]))
    has_header = not looks_numeric(first_line[-1])
    if (n_numbers == 1 or not has_header) and HTSEQ.recognises(file):
        return HTSEQ
    return PLAIN if n_numbers == 1 else None


def _named_like(chosen: list[Path]) -> Callable[[Path], bool]:
    """A test for files named as these are, numbers apart or by a tool's ending, and for empty ones beside them."""

    def ending(file: Path) -> str:
        return file.name.removeprefix(bare_name(file.name))

    shapes = {re.sub(r"\d+", "0", file.name) for file in chosen}
    endings = {ending(file) for file in chosen if not _ORDINARY_ENDING.fullmatch(ending(file))}
    extensions = {file.suffix for file in chosen}

    def is_like(file: Path) -> bool:
        is_empty = file.suffix in extensions and not (file.is_file() and file.stat().st_size)
        return is_empty or ending(file) in endings or re.sub(r"\d+", "0", file.name) in shapes

    return is_like


def _folders_without(files: list[Path]) -> list[Path]:
    """Where each sample has a folder, those of the runs that left no table."""
    folders = {file.parent for file in files}
    parents = {folder.parent for folder in folders}
    if len(folders) < 2 or len(parents) > 1:
        return []
    return sorted(
        path for path in parents.pop().iterdir() if path.is_dir() and path not in folders and not _is_side(path)
    )


def _one_level(files: list[Path], options: ReadOptions, transcripts: bool, notes: list[str]) -> list[Path]:
    """Where every sample has a file of genes and one of transcripts, one kind."""
    levels: dict[bool, list[Path]] = {True: [], False: []}
    for path in files:
        file = Opened(path, options)
        found = distinct_format(file)
        if found is None or found.joins is None:
            return files
        levels[found.holds_transcripts(file)].append(path)
    if not all(levels.values()):
        return files
    if len(levels[True]) != len(levels[False]):
        raise InputError(
            f"There are {counted(len(levels[True]), 'file')} of transcripts, such as {levels[True][0]}, and "
            f"{len(levels[False]):,} of genes, such as {levels[False][0]}. Choose one kind with a pattern."
        )
    taken = "transcripts were taken, for --tx2gene" if transcripts else "genes were taken"
    notes.append(f"There are files of genes and of transcripts; those of {taken}.")
    return levels[transcripts]
