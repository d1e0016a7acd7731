"""Large problems, each in a process of its own. Memory is that whole process's, mapped file pages aside."""

import json
import tempfile
from pathlib import Path

import numpy as np

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, clustered, in_process
from gpuexpr.chip.ipip.simulate import table_two

PROGRAM = """
import json, time, numpy as np, gpuexpr as gx
from ci.benchmarks.harness import clustered
from ci.benchmarks.models import study
ON = {on!r}
{setup}
started = time.perf_counter()
answer = gx.to_host({work}).tolist()
print(json.dumps([time.perf_counter() - started, answer]))
"""


def measured(title, setup, work, check=lambda _: True, limit=None):
    _, megabytes, output = in_process(["-c", PROGRAM.format(on=ON, setup=setup, work=work)])
    seconds, answer = json.loads(output.splitlines()[-1])
    remark = "" if limit is None else f"limit {limit:,} MB"
    return Row(
        title,
        seconds,
        agrees=bool(check(np.array(answer))) and megabytes < (limit or np.inf),
        megabytes=megabytes,
        remark=remark,
    )


def recovered(means):
    return np.allclose(means, table_two().means, atol=0.02)


def write_array(path, rows, columns, piece):
    """A file written a million rows at a time."""
    array = np.lib.format.open_memmap(path, "w+", float, (rows, columns))
    for seed, start in enumerate(range(0, rows, 1_000_000)):
        array[start : start + 1_000_000] = piece(min(1_000_000, rows - start), seed)
    array.flush()
    return f"x = np.load({str(path)!r}, mmap_mode='r')"


def tenfold(small, large):
    large.remark = f"{large.remark}; {large.seconds / small.seconds:.1f} times the time of a tenth".lstrip("; ")
    return small, large


@benchmark
def in_memory():
    fit = "gx.compare_ip(x, **ON).means"
    yield from tenfold(
        measured("`compare_ip`, 1 million probes", "x = gx.simulate_ip(10**6)[0]", fit, recovered),
        measured("`compare_ip`, 10 million probes", "x = gx.simulate_ip(10**7)[0]", fit, recovered, 2000),
    )
    single = "x = gx.simulate_ip(10**7)[0].astype('float32')"
    converged = "np.where((fit := gx.compare_ip(x, **ON)).converged, fit.means, 0)"
    yield measured("The same in float32, converged", single, converged, recovered, 2000)
    yield measured(
        "Ward, 60,000 x 100",
        "x = clustered(60_000, 100)",
        "gx.hclust(x, **ON).linkage[-1, 3]",
        lambda size: size == 60_000,
        2000,
    )
    yield measured("PCA, 500 x 200,000, 10 axes", "x = clustered(500, 200_000)", "gx.pca(x, 10, **ON).explained")
    crossed = "gx.lmm(y, '~ a * b + (1 | mouse) + (1 | batch)', s, **ON).coefficients()['p'].mean()"
    yield measured("Two crossed factors, 20,000 x 200", "y, s = study()", crossed, lambda p: abs(p - 0.5) < 0.01, 1000)
    many = "gx.lm(y, '~ a * b', s, moderated=True, **ON).coefficients()['p'].mean()"
    yield measured("Moderated fit, 200,000 x 200", "y, s = study(); y = np.tile(y, 10)", many)


@benchmark
def on_disk():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        setup = write_array(path, 100_000_000, 2, lambda n, seed: gx.simulate_ip(n, seed=seed)[0])
        yield from tenfold(
            measured(
                "`compare_ip`, 10 million probes from a file",
                setup,
                "gx.compare_ip(x[:10**7], **ON).means",
                recovered,
                1000,
            ),
            measured(
                "`compare_ip`, 100 million probes from a file", setup, "gx.compare_ip(x, **ON).means", recovered, 1000
            ),
        )
        deviations = np.linspace(3, 1, 200)
        setup = write_array(path, 2_500_000, 200, lambda n, seed: clustered(n, 200, spread=0, seed=seed) * deviations)

        def known(values):
            return np.allclose(values, deviations[:10] ** 2, rtol=0.02)

        yield from tenfold(
            measured("PCA of a 0.4 GB file, 10 axes", setup, "gx.pca(x[:250_000], 10, **ON).eigenvalues", known, 1000),
            measured("PCA of a 4 GB file (2,500,000 x 200)", setup, "gx.pca(x, 10, **ON).eigenvalues", known, 1000),
        )
