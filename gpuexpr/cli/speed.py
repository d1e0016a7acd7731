"""Large works for ``doctor --speed``: each is timed on the card and on all cores, and their answers compared."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import gpuexpr as gx
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.space import Array, Host
from gpuexpr.cli.trials import TOLERANCES, difference, quietly
from gpuexpr.table.aliases import Data, Frame

#: No run is begun that would be expected to end after this many seconds, which leaves room within five minutes.
_BUDGET = 270.0
#: The works have their stated sizes on so many cores, and shrink on fewer, so that the CPU's runs fit the budget.
_CORES = 16
_COLUMNS = ("cpu_first", "cpu_warm", "gpu_first", "gpu_warm")


class Work(NamedTuple):
    name: str
    rows: int
    #: The power of the rows by which its time grows.
    growth: int
    #: The table, in float32, from a generator and a number of rows.
    make: Callable[[np.random.Generator, int], Data]
    #: From the table and a device to numbers that depend on all of the work.
    run: Callable[[Data, str], Array]


def _groups(p: int, k: int, spread: float) -> Callable[[np.random.Generator, int], Host]:
    def make(rng: np.random.Generator, n: int) -> Host:
        # On a circle, two dimensions leave no groups on top of each other.
        angles = 2 * np.pi * np.arange(k)[:, None] / k + [0, np.pi / 2]
        centres = spread * (np.cos(angles) if p == 2 else rng.standard_normal((k, p)))
        x = rng.standard_normal((n, p), np.float32)
        x += centres.astype(np.float32)[rng.integers(k, size=n)]
        return x

    return make


def _cells(rng: np.random.Generator, n: int) -> Data:
    """Counts of 2,000 genes in 20 types of cell, each of which has one gene in every ten."""
    likeliest = rng.integers(10, size=(20, 200), dtype=np.int32)[rng.integers(20, size=n)]
    places = (likeliest + rng.integers(3, size=likeliest.shape, dtype=np.int32)) % 10
    counts = rng.integers(1, 5, places.size, np.int8).astype(np.float32)
    columns = (places + np.arange(0, 2000, 10, dtype=np.int32)).ravel()
    return sparse.csr_matrix((counts, columns, 200 * np.arange(n + 1)), (n, 2000))


def _counts(rng: np.random.Generator, n: int) -> Host:
    return rng.poisson(np.exp(rng.uniform(2, 6, (n, 1))) * rng.gamma(10, 0.1, (n, 48))).astype(np.float32)


def _tested(counts: Host, on: str) -> Array:
    sheet = {"group": list("ab") * 24, "age": np.arange(48.0)}
    return gx.glm(counts.T, "~ group + age", sheet, device=on).contrast("group", "b", "a")["estimate"]


WORKS = (
    Work("EM, 4 components", 10_000_000, 1, _groups(2, 4, 3), lambda x, on: gx.fit_mixture(x, 4, device=on).bic),
    Work("EM, 20 components", 1_000_000, 1, _groups(37, 20, 1), lambda x, on: gx.fit_mixture(x, 20, device=on).bic),
    Work("Dense PCA, 10 axes", 200_000, 1, _groups(1000, 20, 0.3), lambda x, on: gx.pca(x, 10, device=on).eigenvalues),
    Work("Sparse PCA, 10 axes", 400_000, 1, _cells, lambda x, on: gx.pca(x, 10, device=on).eigenvalues),
    Work("All distances", 20_000, 2, _groups(1000, 20, 0.3), lambda x, on: gx.pdist(x, device=on)[::101]),
    Work(
        "Pairs correlated by 0.5", 60_000, 2, _groups(200, 500, 1.5),
        lambda x, on: gx.radius_graph(x, 0.5, "correlation", device=on).sum(),
    ),
    Work("15 neighbours", 200_000, 2, _groups(50, 20, 1), lambda x, on: gx.neighbors(x, 15, device=on).distances),
    Work("k-means, 20 classes", 2_000_000, 1, _groups(50, 20, 1), lambda x, on: gx.kmeans(x, 20, device=on).inertia),
    Work("glm, genes in rows", 400_000, 1, _counts, _tested),
)  # fmt: skip
_FEWEST_ROWS = 400


class _Clock:
    def __init__(self) -> None:
        self._deadline = time.perf_counter() + _BUDGET

    def allows(self, seconds: float) -> bool:
        return time.perf_counter() + seconds < self._deadline


def _runs(work: Work, x: Data, device: str, clock: _Clock, expected: float) -> Iterator[tuple[float, Host]]:
    """The seconds and the answer of a first run and of a warm one, while there is time."""
    for _ in range(2):
        if not clock.allows(expected):
            return
        started = time.perf_counter()
        answer = quietly(lambda: work.run(x, device))[0]
        yield (expected := time.perf_counter() - started), answer


def _record(work: Work, x: Data, device: str | None, clock: _Clock, expected: float) -> dict[str, object]:
    record: dict[str, object] = dict.fromkeys((*_COLUMNS, "gain", "difference"), math.nan)
    times, answers = {}, {}
    try:
        for side, where in (("cpu", "cpu"), ("gpu", device))[: 1 if device is None else 2]:
            for turn, (seconds, answer) in zip(("first", "warm"), _runs(work, x, str(where), clock, expected)):  # noqa: B905
                times[f"{side}_{turn}"], answers[side] = seconds, answer
    except Exception as error:
        return record | times | {"verdict": f"FAILED: {type(error).__name__}: {str(error)[:120]}"}
    if "gpu" not in answers or "cpu" not in answers:
        return record | times | {"verdict": "CPU only" if device is None and answers else "out of time"}
    gap = difference([answers["gpu"]], [answers["cpu"]])
    gain = times.get("cpu_warm", math.nan) / times.get("gpu_warm", math.nan)
    verdict = "agrees" if gap <= TOLERANCES[x.dtype.name] else "DIFFERS"
    return record | times | {"gain": gain, "difference": gap, "verdict": verdict}


def time_works(device: str | None, size: float) -> Frame:
    """A row for each work and float type. Times include the transfers, and a first run its compiling."""
    clock, records, longest = _Clock(), [], 0.0
    scale = size * min(thread_count() / _CORES, 1.0)
    with progress("Timing", len(WORKS)) as report:
        for number, work in enumerate(WORKS):
            rows = max(round(work.rows * scale ** (1 / work.growth)), _FEWEST_ROWS)
            x = work.make(np.random.default_rng(0), rows if clock.allows(longest) else 1)
            for dtype in TOLERANCES:
                record = _record(work, x.astype(dtype, copy=False), device, clock, longest)
                records.append({"work": work.name, "rows": rows, "columns": x.shape[1], "dtype": dtype} | record)
                # The works are of much the same length, so the longest so far stands for the next.
                longest = np.nanmax([longest, record["cpu_warm"], record["gpu_warm"]])
            report(number + 1)
    return pd.DataFrame(records)


def manual_lines(table: Frame, card: str | None) -> list[str]:
    """A Markdown table, under a sentence that says where it was measured."""
    where = f"{thread_count()} threads of the CPU" + (f", and on {card}" if card else "")
    shown = (*_COLUMNS, "gain") if card else _COLUMNS[:2]
    headings = ["CPU, first", "CPU, warm", "GPU, first", "GPU, warm", "Gain"][: len(shown)]
    lines = [["Work", "Table", "Type", *headings, "Verdict"], ["---"] * (len(shown) + 4)]
    for row in table.to_dict("records"):
        figures = ("" if math.isnan(row[name]) else f"{row[name]:.3g}" for name in shown)
        lines.append([row["work"], f"{row['rows']:,} x {row['columns']:,}", row["dtype"], *figures, row["verdict"]])
    advice = ["", "Some runs were left out for want of time; give a smaller --size."]
    is_cut = bool(table[list(shown)].isna().any(axis=None)) and not table["verdict"].str.startswith("FAILED").any()
    sentence = f"Seconds on simulated tables with gpuexpr {gx.__version__}, transfers included, on {where}."
    return [sentence, "", *(f"| {' | '.join(cells)} |" for cells in lines), *advice * is_cut]
