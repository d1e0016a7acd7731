"""What the kernels cost a process that starts afresh: with none stored, with all stored, and with them off."""

import tempfile
import time
from pathlib import Path

from ci.benchmarks.harness import Row, benchmark, in_process

PROGRAMS = {
    "one fit of 111,699 x 2": "gx.fit_mixture(gx.simulate_ip()[0], 4)",
    "one fit of 150 x 2": "gx.fit_mixture(gx.simulate_ip(150)[0], 2)",
    "cityblock distances of 3,000 x 200": "gx.pdist(np.random.default_rng(0).random((3000, 200)), 'cityblock')",
}


def with_nothing_stored(program):
    with tempfile.TemporaryDirectory() as folder:
        seconds = in_process(program, NUMBA_CACHE_DIR=folder)[0]
        # The compiler that it left behind would slow the next run.
        while any(Path(folder).rglob("*.claim")):
            time.sleep(0.2)
    return seconds


@benchmark
def cold_start():
    for work, call in PROGRAMS.items():
        program = ["-c", f"import numpy as np, gpuexpr as gx; {call}"]
        rounds = [
            (with_nothing_stored(program), in_process(program)[0], in_process(program, GPUEXPR_KERNELS="0")[0])
            for _ in range(3)
        ]
        first, later, without = map(min, zip(*rounds, strict=True))
        yield Row(f"A script with {work}: the first run", first, "`kernels=False`", without)
        yield Row("Later runs", later, "`kernels=False`", without)
