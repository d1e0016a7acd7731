"""Reading files, and each command from the start of its process to its report."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, benchmark, clustered, in_process, real_file, timed, versus


def command(work, *arguments):
    with tempfile.TemporaryDirectory() as out:
        line = ["-m", "gpuexpr", *arguments, "--out", out, "--device", ON["device"] or "cpu"]
        seconds, (_, megabytes, _) = timed(lambda: in_process(line))
        report = Path(out, "report.html").stat().st_size / 1e6
    return Row(work, seconds, megabytes=megabytes, agrees=report < 10, remark=f"report of {report:.1f} MB")


@benchmark
def reading():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.tsv")
        pd.DataFrame(clustered(20_000, 500).round(5) + 8).add_prefix("s").add_prefix("g", axis=0).to_csv(
            path, sep="\t", float_format="%.5f"
        )
        yield versus(
            "Reading a 20,000 x 500 TSV",
            lambda: gx.io.read_expression(path),
            "pandas.read_csv",
            lambda: pd.read_csv(path, sep="\t", index_col=0),
            lambda ours, theirs: np.allclose(ours.values.T, theirs),
            aim=0.77,
        )
    yield Row("`gpuexpr --help`", timed(lambda: in_process(["-m", "gpuexpr", "--help"]))[0], remark="aim: under 0.4 s")


@benchmark
def compare_file():
    with tempfile.TemporaryDirectory() as folder:
        path, out, n = Path(folder, "probes.tsv"), Path(folder, "out"), 700_000
        x, start = gx.simulate_ip(n, run_length=20)[0].round(4), np.arange(n) % 140_000 * 165
        chrom = np.repeat([f"chr{k}" for k in range(1, 6)], 140_000)
        pd.DataFrame({"chrom": chrom, "start": start, "end": start + 60, "wt": x[:, 0], "mutant": x[:, 1]}).to_csv(
            path, sep="\t", index=False
        )
        in_process(["-m", "gpuexpr", "compare", path, "--out", out])
        calls = pd.read_csv(out / "calls.tsv", sep="\t")
        row = command("`gpuexpr compare`, 700,000 probes", "compare", path)
        row.peer, row.aim = "pandas reading it and writing the calls", 0.2
        row.peer_seconds = timed(
            lambda: (pd.read_csv(path, sep="\t"), calls.to_csv(out / "again.tsv", sep="\t", index=False))
        )[0]
        yield row
        yield command("The same with `--hmm`", "compare", path, "--hmm")


@benchmark
def compare_genome():
    with tempfile.TemporaryDirectory() as folder:
        path, out, n, rng = Path(folder, "bins.tsv"), Path(folder, "out"), 3_000_000, np.random.default_rng(0)
        level = np.repeat(np.where(rng.random(n // 10) < 0.08, rng.lognormal(3.7, 0.7, n // 10), 6), 10)
        change = np.repeat(rng.choice([1, 4, 0.25], n // 20, p=[0.96, 0.02, 0.02]), 20)
        start = np.arange(n) % 150_000 * 1000
        table = {"chrom": np.repeat([f"chr{k}" for k in range(1, 21)], 150_000), "start": start, "end": start + 1000}
        for name, depth in {"wt_1": 1, "wt_2": 1.3, "ko_1": 0.8 * change, "ko_2": 1.1 * change}.items():
            table[name] = rng.poisson(level * depth * rng.gamma(30, 1 / 30, n))
        pd.DataFrame(table).to_csv(path, sep="\t", index=False)
        del table
        line = ["-m", "gpuexpr", "compare", path, "--out", out, "--device", ON["device"] or "cpu"]
        seconds, megabytes, _ = in_process(line)
        calls = pd.read_csv(out / "calls.tsv", sep="\t")
        found = calls["call"].isin(["enriched", "depleted"])
        peer = timed(lambda: (pd.read_csv(path, sep="\t"), calls.to_csv(out / "again.tsv", sep="\t", index=False)))[0]
        is_right = np.mean(change[found] != 1) > 0.9 and megabytes < 1500
        work, theirs = "`gpuexpr compare`, 3 million bins, 2 + 2", "pandas reading it and writing the calls"
        yield Row(work, seconds, theirs, peer, aim=1, agrees=is_right, megabytes=megabytes, remark="limit 1,500 MB")
        seconds, megabytes, _ = in_process([*line, "--hmm"])
        yield Row("The same with `--hmm`", seconds, megabytes=megabytes)


@benchmark
def real_files():
    golub = [real_file("expression/golub_expr.tsv"), "--samples", real_file("expression/golub_samples.tsv")]
    yield command(
        "`compare`, rat H3K27me3 (114,486 bins)", "compare", real_file("chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv")
    )
    yield command("`explore`, GSE42872 (33,297 x 6)", "explore", real_file("formats/geo/GSE42872_series_matrix.txt.gz"))
    for name, *options in (
        ["explore"],
        ["test", "--formula", "~ class"],
        ["pca"],
        ["distances", "--of", "genes"],
        ["mds"],
        ["cluster", "--of", "genes"],
        ["mixture", "--components", "1-4"],
    ):
        yield command(f"`{' '.join([name, *options])}`, Golub (3,051 x 38)", name, *golub, *options)


def in_turns(programs, rounds=7):
    """The best seconds of each program, run in turns so that a busy moment slows them alike."""
    return [min(times) for times in zip(*([run() for run in programs] for _ in range(rounds)), strict=True)]


@benchmark
def quick_commands():
    golub = [real_file("expression/golub_expr.tsv"), "--samples", real_file("expression/golub_samples.tsv")]

    def program(start, *arguments):
        def run():
            with tempfile.TemporaryDirectory() as out:
                return in_process([*start, *arguments, *golub, "--out", out, "--device", "cpu"])[0]

        return run

    now, imports = ["-m", "gpuexpr"], "import pandas, scipy.linalg, matplotlib.pyplot"
    lines = [["test"], ["pca"], ["test", "--no-report"], ["pca", "--no-report"]]
    peer, *seconds = in_turns([lambda: in_process(["-c", imports])[0], *(program(now, *line) for line in lines)])
    for line, taken in zip(lines, seconds, strict=True):
        yield Row(f"`{' '.join(line)}`, Golub", taken, f"`{imports}`", peer, aim=0.5)
    for line in (["explore"], ["mixture", "--components", "1-4"]):
        yield Row(f"`{' '.join(line)}`, Golub", *in_turns([program(now, *line)], 3))


@benchmark
def large_report():
    with tempfile.TemporaryDirectory() as folder:
        table, sheet, n, rng = Path(folder, "counts.tsv"), Path(folder, "sheet.tsv"), 60_000, np.random.default_rng(0)
        factors = {"genotype": np.repeat(["wt", "ko"], 9), "diet": np.tile(np.repeat(list("abc"), 3), 2)}
        samples = pd.DataFrame(factors).add_prefix("s", axis=0)
        change = 2 ** np.outer(rng.normal(size=n) * (rng.random(n) < 0.1), samples["genotype"] == "ko")
        reads = rng.poisson(rng.lognormal(4, 2, (n, 1)) * change * rng.gamma(20, 0.05, change.shape))
        counts = pd.DataFrame(reads, [f"ENSG{i:011d}" for i in rng.permutation(5 * n)[:n]], samples.index)
        counts.insert(0, "gene_name", ["".join(word) for word in rng.choice(list("ABCDEFGHKLMNPRST"), (n, 6))])
        counts.to_csv(table, sep="\t", index_label="gene_id")
        samples.to_csv(sheet, sep="\t", index_label="sample")
        model = ["--samples", sheet, "--formula", "~ genotype * diet"]
        yield command("`test`, 60,000 genes x 18, five effects", "test", table, *model)


@benchmark
def other_commands():
    with tempfile.TemporaryDirectory() as folder:
        table = real_file("expression/golub_expr.tsv")
        yield command("`convert`, Golub (3,051 x 38)", "convert", table, Path(folder, "golub.tsv"))
    yield command("`demo`", "demo")
    yield command("`doctor`", "doctor")
