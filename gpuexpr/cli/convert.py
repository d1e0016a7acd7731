"""`gpuexpr convert`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpuexpr as gx
from gpuexpr.cli.commands import expanded
from gpuexpr.cli.options import Common, Reading, Source
from gpuexpr.errors import InputError

_LONGEST_HEADER = 2**20


@expanded
def command(
    source: Source,
    target: Annotated[Path, Argument(metavar="OUT.tsv", help="The table to write.")],
    reading: Reading,
    common: Common,
    samples_out: Annotated[Path | None, Option(help="Also write the sample sheet there.")] = None,
) -> None:
    """Write the matrix as it was understood: genes in rows, identifiers first. Reports only with --out."""
    from gpuexpr.cli.run import read_source, running

    if source.min_counts:
        raise InputError("--min-counts cannot be used with convert, which writes the table as it was read.")
    outputs = [path.expanduser().resolve() for path in (target, samples_out) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError(f"{target} is named for both the table and the sample sheet; give each its own name.")
    with gx.configure(memory=common.memory):
        data = read_source(source, reading)
        table = data.to_frame().T
    inputs = {path.expanduser().resolve() for path in (*source.file, *data._sources)}
    if not inputs.isdisjoint(outputs):
        raise InputError("The output would replace an input; give another name.")
    if len(source.file) > 1 or len(data.index) == 1:
        _refuse_a_forgotten_output(target.expanduser(), ["gene", *data.index])
    gx.io.write_table(table, target, index=True)
    if samples_out is not None:
        gx.io.write_table(data.samples, samples_out, index=True)
    done = f"Wrote {table.shape[0]:,} genes x {table.shape[1]:,} samples to {target}."
    if common.out is None:
        print(*data.notes, done, sep="\n")
        return
    with running("convert", common, asdict(source) | asdict(reading) | asdict(common)) as run:
        run.inputs += data._sources
        run.record.add(*data._steps)
        run.page.findings.append(done)
        run.page.annotation = data.genes
        run.page.title += f": {target.name}"
        run.page.table("The table", table, index=True, file=str(target))
        run.results = {"n_genes": table.shape[0], "n_samples": table.shape[1]}


def _refuse_a_forgotten_output(target: Path, header: list[str]) -> None:
    """With no output named, the last file of ``convert *.txt`` would be taken for it."""
    if not target.is_file() or not target.stat().st_size:
        return
    with target.open("rb") as file:
        present = file.readline(_LONGEST_HEADER).decode(errors="replace").rstrip("\n").split("\t")
    is_an_earlier_output = present == header or (present[0] == "gene" and len(present) > 2)
    if not is_an_earlier_output:
        raise InputError(
            f"{target} exists and may be one more sample, not the output. Name a new file last, or remove this one."
        )
