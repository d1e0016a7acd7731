"""`gpuexpr demo`."""

import contextlib
import io
from dataclasses import asdict
from importlib import import_module
from itertools import product
from typing import TYPE_CHECKING

import typer

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import Common
from gpuexpr.cli.usage import Command, working_in

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run
    from gpuexpr.table.aliases import Frame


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
    run.record.add(
        "All data here are simulated: ChIP probes from the paper's table 2, and an invented expression study."
    )
    shared = _options_for_steps(run.common)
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


def _options_for_steps(common: Common) -> list[str]:
    words = [] if common.report else ["--no-report"]
    for name, value in asdict(common).items():
        if name not in ("out", "report") and value is not None:
            words.append(f"--{name}={value}")
    return words


def _run_silently(step: str, arguments: list[str]) -> None:
    program = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    program.command(step, cls=Command)(import_module(f"gpuexpr.cli.{step}").command)
    with contextlib.redirect_stdout(io.StringIO()):
        status = program(arguments, standalone_mode=False)
    if status:
        raise typer.Exit(status)


def simulated_tables(seed: int) -> dict[str, "Frame"]:
    sheet = _simulated_sheet()
    return {"chip.tsv": _simulated_chip(seed), "expression.tsv": _simulated_expression(sheet, seed), "sheet.tsv": sheet}


def _simulated_chip(seed: int) -> "Frame":
    """Probes that tile two chromosomes."""
    import numpy as np
    import pandas as pd

    per_chromosome, width = 15_000, 200
    probes = gx.simulate_ip(2 * per_chromosome, run_length=20, seed=seed)[0].round(3)
    start = np.tile(np.arange(per_chromosome) * width, 2)
    places = {"chrom": np.repeat(["chr1", "chr2"], per_chromosome), "start": start, "end": start + width}
    return pd.DataFrame(places | {"wild_type": probes[:, 0], "mutant": probes[:, 1]})


def _simulated_sheet() -> "Frame":
    """Two genotypes on three diets, with four mice in each group."""
    import pandas as pd

    groups = product(["wt", "ko"], ["fish", "lard", "olive"], range(4))
    rows = [(f"mouse{number}", genotype, diet) for number, (genotype, diet, _) in enumerate(groups, 1)]
    return pd.DataFrame(rows, columns=["sample", "genotype", "diet"])


def _simulated_expression(sheet: "Frame", seed: int) -> "Frame":
    """Logs, genes in rows. The first genes go up or down in the knock-out, and the next go up on fish."""
    import numpy as np
    import pandas as pd

    n_genes, n_genotype, n_diet = 2000, 120, 80
    rng = np.random.default_rng(seed)
    means = rng.normal(8, 1.5, (n_genes, 1))
    noise = rng.normal(size=(n_genes, len(sheet)))
    variances = 0.5 / rng.chisquare(8, (n_genes, 1))
    values = means + noise * np.sqrt(variances)

    of_genotype = rng.choice([-1, 1], (n_genotype, 1)) * rng.normal(1.2, 0.25, (n_genotype, 1))
    of_diet = rng.normal(1.2, 0.25, (n_diet, 1))
    values[:n_genotype, sheet["genotype"] == "ko"] += of_genotype
    values[n_genotype : n_genotype + n_diet, sheet["diet"] == "fish"] += of_diet

    expression = pd.DataFrame(values.round(3), columns=sheet["sample"])
    expression.insert(0, "gene", [f"gene{number}" for number in range(1, n_genes + 1)])
    return expression
