"""The compiling process, as `cache.Build` starts it."""

import os
import sys
from pathlib import Path


def main(folder: str, first: str, scope: str, claim: str = "") -> None:
    """With a `claim`, nobody waits: the work gives way to the user's, and the claim is lifted however it ends."""
    try:
        if claim and hasattr(os, "nice"):
            os.nice(15)
        from gpuexpr.backend.kernels.compiled.compiler import compile_missing

        compile_missing(Path(folder), first, others=scope == "all")
    finally:
        if claim:
            Path(claim).unlink(missing_ok=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
