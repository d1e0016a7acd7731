"""The commands gathered into one program, and the exit status of each kind of failure."""

import errno
import sys
from importlib import import_module
from typing import Annotated

import typer

from gpuexpr import __version__
from gpuexpr.cli.usage import Command
from gpuexpr.errors import InputError

_COMMANDS = ("demo", "compare", "explore", "test", "pca", "distances", "mds", "cluster", "mixture", "convert", "doctor")

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Statistics of expression and ChIP data. Start with: gpuexpr demo"""
    if version:
        print(f"gpuexpr {__version__}")
        raise typer.Exit


for _name in _COMMANDS:
    app.command(_name, cls=Command)(import_module(f"gpuexpr.cli.{_name}").command)


def run_command(arguments: list[str] | None) -> None:
    """Bad input exits with 2 and the message alone; a full disk or a lack of memory with 1."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(arguments, prog_name="gpuexpr")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kept = " Earlier results are intact." if is_full else ""
        print(f"{error.filename or 'Writing failed'}: {error.strerror or error}.{kept}", file=sys.stderr)
        sys.exit(1)
    except (MemoryError, RuntimeError) as error:
        from gpuexpr.backend.fallback import is_out_of_memory

        if not isinstance(error, MemoryError) and not is_out_of_memory(error):
            raise
        print("Out of memory. Set --memory to what is free, or try --dtype float32.", file=sys.stderr)
        sys.exit(1)
