"""Timing, memory, R as a peer, and the table's rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
BENCHMARKS = {}
#: Set by the command line; every gpuexpr call is given it.
ON = {"device": None}
WITHOUT_AVX512 = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "FAISS_OPT_LEVEL": "avx2",
    "FAISS_SIMD_LEVEL": "AVX2",
}


def avx512_is_off():
    return WITHOUT_AVX512.items() <= os.environ.items()


class Unavailable(Exception):
    """A peer or a file is missing."""


def of_peer(module, name):
    """A function or class that is imported when it is called."""

    def call(*arguments, **options):
        try:
            found = getattr(import_module(module), name)
        except ImportError:
            raise Unavailable(f"{module.partition('.')[0]} is needed") from None
        return found(*arguments, **options)

    return call


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


@dataclass
class Row:
    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    #: The speed-up that is aimed at, and whether the two answers agree.
    aim: float | None = None
    agrees: bool = True
    megabytes: float | None = None
    floor: float | None = None
    remark: str = ""

    HEADER = "| Work | gpuexpr | Peer | Its time | Speed-up | Aim | Floor | Peak MB | Remark |\n" + "|---" * 9 + "|"

    @contextmanager
    def compared(self):
        """Encloses the peer's run, which fills in the rest. If the peer is absent, our own time still stands."""
        try:
            yield self
        except Unavailable as reason:
            self.remark = f"not compared: {str(reason).splitlines()[0]}"

    def __str__(self):
        ratio = None if self.peer_seconds is None else self.peer_seconds / self.seconds
        cells = [
            self.work,
            duration(self.seconds),
            self.peer,
            "" if ratio is None else duration(self.peer_seconds),
            "" if ratio is None else speed_up(ratio),
            "" if self.aim is None or ratio is None else f"{self.aim:,g}x" + " (missed)" * bool(ratio < self.aim),
            "" if self.floor is None else f"{self.seconds / self.floor:.1f}x",
            "" if self.megabytes is None else f"{self.megabytes:,.0f}",
            self.remark + ("" if self.agrees else " **CHECK FAILED**"),
        ]
        return f"| {' | '.join(cells)} |"


def speed_up(ratio):
    if ratio < 1:
        return f"{ratio:.2g}x"
    return f"{ratio:.1f}x" if ratio < 20 else f"{ratio:,.0f}x"


def duration(seconds):
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:,.3g} s" if seconds < 999 else f"{seconds:,.0f} s"


def timed(work, budget=6.0, most=7):
    """The best time of up to `most` runs within about `budget` seconds, and the result. Peers get the same."""
    times, result = [], None
    while len(times) < most and sum(times) < budget:
        result = None
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def peak(work):
    """Megabytes that a call allocates on the host at its peak, the result included and the input not."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def versus(work, ours, peer, theirs, agree, **details):
    seconds, found = timed(ours)
    with Row(work, seconds, peer, **details).compared() as row:
        row.peer_seconds, expected = timed(theirs)
        row.agrees = bool(agree(found, expected))
    found = expected = None
    row.megabytes = peak(ours)
    return row


def in_process(arguments, **variables):
    """Run a program. Returns its seconds, its peak megabytes apart from mapped files, and its output."""
    with tempfile.TemporaryFile("w+") as output:
        started, most = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=ROOT,
            env=os.environ | variables,
        )
        while process.poll() is None:
            try:
                memory = process.memory_info()
                most = max(most, memory.rss - getattr(memory, "shared", 0))
            except psutil.Error:
                break
            time.sleep(0.004)
        status, seconds = process.wait(), time.perf_counter() - started
        output.seek(0)
        text = output.read()
    if status:
        raise RuntimeError(text)
    return seconds, most / 1e6, text


def in_r(script, packages, samples=None, **matrices):
    """Run R code that ends with a list. Matrices and `samples` are loaded first; it times itself with `timed`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({name}))" for name in ("jsonlite", *packages)]
        lines.append('timed <- function(f, times) min(replicate(times, system.time(f())[["elapsed"]]))')
        for name, values in matrices.items():
            np.asarray(values, float).T.tofile(Path(folder, name))
            lines.append(f'{name} <- matrix(readBin("{name}", "double", {values.size}), {len(values)})')
        if samples is not None:
            samples.to_csv(Path(folder, "samples.csv"), index=False)
            lines.append('samples <- read.csv("samples.csv", stringsAsFactors = TRUE)')
        lines.append(f'write_json({{ {script} }}, "out.json", digits = NA, auto_unbox = TRUE, na = "null")')
        Path(folder, "peer.R").write_text("\n".join(lines))
        try:
            subprocess.run(["Rscript", "peer.R"], cwd=folder, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise Unavailable(f"R with {', '.join(packages)} is needed: {getattr(error, 'stderr', error)}") from None
        return json.loads(Path(folder, "out.json").read_text())


def real_file(relative):
    if not (DATA / relative).exists():
        raise Unavailable(f"{relative} is not in ../shared/data")
    return DATA / relative


def clustered(n, p, k=20, spread=0.5, seed=0):
    """Rows in k overlapping groups, as genes are."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    x += (spread * rng.standard_normal((k, p)))[rng.integers(k, size=n)]
    return x
