import argparse
import os
import sys
import warnings

from ci.benchmarks import (  # noqa: F401
    accuracy,
    cells,
    commands,
    counts,
    donors,
    geometry,
    kernels,
    mixtures,
    models,
    real_mixtures,
    resampling,
    scale,
    starting,
)
from ci.benchmarks.harness import BENCHMARKS, ON, WITHOUT_AVX512, Row, Unavailable, avx512_is_off
from gpuexpr.backend.kernels.catalogue import compile_all

parser = argparse.ArgumentParser(description="Print a Markdown table. Fails if an answer disagrees, never on a time.")
parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; all by default; or accuracy, alone")
parser.add_argument("--device", help="cuda, to time gpuexpr on a GPU, transfers included")
parser.add_argument("--avx2", action="store_true", help="switch AVX-512 off, in gpuexpr's libraries and the peers'")
arguments = parser.parse_args()
if arguments.avx2 and not avx512_is_off():
    # The libraries choose their instructions as they load.
    os.execve(sys.executable, sys.orig_argv, os.environ | WITHOUT_AVX512)
if unknown := set(arguments.names) - set(BENCHMARKS) - {"accuracy"}:
    parser.error(f"no benchmark named {', '.join(unknown)}")
ON["device"] = arguments.device
warnings.simplefilter("ignore")
compile_all()

if "accuracy" in arguments.names:
    if len(arguments.names) > 1:
        parser.error("accuracy prints tables of its own; run it alone")
    try:
        for line in accuracy.scoreboard():
            print(line, flush=True)
    except Unavailable as reason:
        sys.exit(str(reason))
    sys.exit()

print(Row.HEADER)
failed = False
for name in arguments.names or BENCHMARKS:
    try:
        for row in BENCHMARKS[name]():
            print(row, flush=True)
            failed |= not row.agrees
    except Unavailable as reason:
        print(f"| {name} | not run: {str(reason).splitlines()[0]} |" + " |" * 7, flush=True)
sys.exit(failed)
