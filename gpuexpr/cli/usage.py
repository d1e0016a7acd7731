"""What every command has: help with its options in groups, and a record of how it was called."""

import contextlib
import os
import shlex
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from gpuexpr.errors import check_limit

_COMMON, _OTHER = "Common options", "Method"
#: The groups of the help, and the options of each, in the order shown. One that is not named is among `_OTHER`.
GROUPS = {
    _COMMON: "--samples --columns --formula --reference --contrast --of --k --components --alpha --fdr "
    "--min-log2-fold --genes --annotation --out --report --help",
    "Preparing the values": "--exclude --transform --normalize --scaling --spike-ins --scale-factors --min-reads "
    "--min-counts --missing --top --scale --pseudobulk --min-cells --remove-batch --protect --blacklist",
    _OTHER: "--method --metric --stability --sample-weights --robust --neighbors",
    "More output": "--h5ad --all-terms --log10-p --samples-out",
    "Reading the files": "--samples-in --layer --tx2gene --three-prime --sheet --header --ids --encoding --decimal "
    "--long --measure "
    "--dye-swap --one-based --peaks --bin-size --regions --min-overlap --min-quality --shift --keep-duplicates",
    "Computing": "--device --seed --dtype --memory --checkpoint --workers --scheduler",
}

_typed = ContextVar("command line", default="")
_directory: ContextVar[str | None] = ContextVar("directory", default=None)


class Command(TyperCommand):
    # Typer's releases differ in where Click's classes live, so their types cannot be named.
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _typed.set(shlex.join(["gpuexpr", str(self.name), *args]))
        rest = super().parse_args(ctx, args)
        # The methods would refuse these too, but only once the files had been read.
        for parameter in self.params:
            if isinstance(value := ctx.params.get(parameter.name), int):
                check_limit(str(parameter.name), value, parameter.opts[0])
        return rest

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[int, tuple[str, str]]]] = {title: [] for title in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            title, rank = _place_of(parameter.opts, is_argument=parameter.param_type_name == "argument")
            sections[title].append((rank, record))
        for title, entries in sections.items():
            if entries:
                entries.sort(key=lambda entry: entry[0])
                with formatter.section(title):
                    formatter.write_dl([record for _, record in entries])


def _place_of(flags: list[str], *, is_argument: bool) -> tuple[str, int]:
    """A parameter's group in the help, and its rank there. Those that `GROUPS` does not name come last."""
    for title, listed in GROUPS.items():
        for rank, flag in enumerate(listed.split()):
            if flag in flags:
                return title, rank
    return ("Arguments" if is_argument else _OTHER), sys.maxsize


def invocation() -> tuple[str, str]:
    """The running command as a POSIX shell takes it, and the folder that its paths start from."""
    try:
        return _typed.get(), _directory.get() or os.getcwd()
    except FileNotFoundError:
        # A run on absolute paths needs no working directory.
        return _typed.get(), os.sep


@contextlib.contextmanager
def working_in(folder: Path, known_as: Path) -> Iterator[None]:
    """Run other commands in a folder that will have been moved by the time that their reports are read."""
    token = _directory.set(os.path.abspath(known_as))
    try:
        with contextlib.chdir(folder):
            yield
    finally:
        _directory.reset(token)
