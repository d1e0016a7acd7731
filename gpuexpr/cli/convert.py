"""`gpuexpr convert`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpuexpr as gx
from gpuexpr.cli.options import Common, Reading, Source, expanded
from gpuexpr.errors import InputError


@expanded
def command(
    source: Source,
    target: Annotated[Path, Argument(metavar="OUT.tsv", help="The table to write.")],
    reading: Reading,
    common: Common,
    samples_out: Annotated[Path | None, Option(help="Also write the sample sheet there.")] = None,
) -> None:
    """Write the matrix as it was understood: genes in rows, identifiers first. Reports only with --out."""

    from gpuexpr.cli.run import read_options, running

    inputs = [source.file, *(source.samples or [])]
    if {path.resolve() for path in inputs} & {path.resolve() for path in (target, samples_out) if path}:
        raise InputError("The output would replace an input; give another name.")
    with gx.configure(memory=common.memory):
        data = gx.io.read_expression(
            source.file, samples=source.samples, samples_in=source.samples_in, options=read_options(reading)
        )
        table = data.to_frame().T
    gx.io.write_table(table, target, index=True)
    if samples_out is not None:
        gx.io.write_table(data.samples, samples_out, index=True)
    done = f"Wrote {table.shape[0]:,} genes x {table.shape[1]:,} samples to {target}."
    if common.out is None:
        print(*data.notes, done, sep="\n")
        return
    with running("convert", common, asdict(source) | asdict(reading) | asdict(common)) as run:
        run.inputs += inputs
        run.notes.extend(data.notes)
        run.page.findings.append(done)
        run.page.table("The table", table, index=True)
        run.results = {"n_genes": table.shape[0], "n_samples": table.shape[1]}
