"""The command line. Each command reads, calls and writes; heavy imports wait until it runs.

Nothing is imported before `main` begins, since Ctrl-C could not be caught there.
"""

# Importing this name from `typing` would take longer than all the rest of the way to `main`.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from gpuexpr.cli.application import app as app


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit: with 2 for bad input, 1 for a full disk or memory, and 130 for Ctrl-C."""
    try:
        from gpuexpr.cli.signals import exiting_quietly

        with exiting_quietly():
            # With arguments, the caller is another program, whose environment is not ours to change.
            if arguments is None:
                import os

                # Matplotlib would search for a toolkit, or fail on the backend of a notebook above us.
                os.environ["MPLBACKEND"] = "agg"
            from gpuexpr.cli.application import run_command

            run_command(arguments)
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def __getattr__(name: str) -> object:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from gpuexpr.cli.application import app

    return app
