"""`gpuexpr demo`."""

import contextlib
import io
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any

import typer

import gpuexpr as gx
from gpuexpr.cli.options import with_options
from gpuexpr.cli.usage import Command, working_in

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run


_TABLE = ["expression.tsv", "--samples", "sheet.tsv"]
_STEPS = {
    "compare": ["chip.tsv", "--hmm"],
    "explore": _TABLE,
    "test": [*_TABLE, "--formula", "~ genotype * diet", "--reference", "genotype=wt"],
    "pca": _TABLE,
    "distances": _TABLE,
    "mds": [*_TABLE, "--metric", "correlation"],
    "cluster": _TABLE,
    "mixture": ["expression.tsv", "--top", "300", "--axes", "2", "--components", "1-5", "--models", "EII,VVV"],
}


@with_options
def command(run: "Run") -> None:
    """Run every analysis on simulated data."""
    run.page.title += ": simulated data"
    run.notes.append(
        "All data here are simulated: ChIP probes from the paper's table 2, and an invented expression study."
    )
    given = {name: value for name, value in asdict(run.common).items() if name != "out" and value is not None}
    shared = [] if given.pop("report") else ["--no-report"]
    shared += [f"--{name}={value}" for name, value in given.items()]
    tables = simulated_tables(run.common.seed)
    for name, table in tables.items():
        run.write(f"simulated_{name}", table)
    # The steps' folders are among the demo's own results, so they arrive, and are set aside, with those.
    with working_in(run.folder, known_as=run.out):
        for step, arguments in _STEPS.items():
            print(f"Running {step} on simulated data...", flush=True)
            named = [f"simulated_{word}" if word in tables else word for word in arguments]
            _run_silently(step, [*named, "--out", step, *shared])
            run.page.findings.append(f"{step}: {gx.io.read_summary(step)['findings'][0]}")
            run.page.links[step] = f"{step}/report.html"


def _run_silently(step: str, arguments: list[str]) -> None:
    program = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    program.command(step, cls=Command)(import_module(f"gpuexpr.cli.{step}").command)
    with contextlib.redirect_stdout(io.StringIO()):
        status = program(arguments, standalone_mode=False)
    if status:
        raise typer.Exit(status)


def simulated_tables(seed: int) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    rng, probes = np.random.default_rng(seed), gx.simulate_ip(30_000, run_length=20, seed=seed)[0].round(3)
    start = np.arange(len(probes)) % 15_000 * 200
    chip = {"chrom": np.repeat(["chr1", "chr2"], 15_000), "start": start, "end": start + 200}
    sheet = pd.DataFrame({"sample": [f"mouse{i}" for i in range(1, 25)], "genotype": np.repeat(["wt", "ko"], 12)})
    sheet["diet"] = np.tile(np.repeat(["fish", "lard", "olive"], 4), 2)
    values = rng.normal(8, 1.5, (2000, 1)) + rng.normal(size=(2000, 24)) * np.sqrt(0.5 / rng.chisquare(8, (2000, 1)))
    values[:120] += (
        rng.choice([-1, 1], (120, 1)) * rng.normal(1.2, 0.25, (120, 1)) * (sheet["genotype"] == "ko").to_numpy()
    )
    values[120:200] += rng.normal(1.2, 0.25, (80, 1)) * (sheet["diet"] == "fish").to_numpy()
    expression = pd.DataFrame(values.round(3), columns=sheet["sample"])
    expression.insert(0, "gene", [f"gene{i}" for i in range(1, 2001)])
    return {
        "chip.tsv": pd.DataFrame(chip | {"wild_type": probes[:, 0], "mutant": probes[:, 1]}),
        "expression.tsv": expression,
        "sheet.tsv": sheet,
    }
