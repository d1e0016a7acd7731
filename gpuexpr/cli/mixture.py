"""`gpuexpr mixture`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.options import MIXTURE_RESULTS, Missing, Reading, Source, Starts, Top, Transform, with_options
from gpuexpr.errors import InputError

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run
    from gpuexpr.table.containers import Labelled


_MOST_DIMENSIONS, _MOST_DRAWN = 10, 500_000


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Annotated[str | None, Option(help="samples or genes.  [default: whichever are more numerous]")] = None,
    components: Annotated[str, Option(help="Numbers of components to try, such as 4, 1-9 or 2,4,8.")] = "1-9",
    models: Annotated[str | None, Option(help="Covariance models, such as EEE,VVV.  [default: all 14]")] = None,
    criterion: Annotated[str, Option(help="bic or icl.")] = "bic",
    axes: Annotated[
        int | None,
        Option(min=0, help="Fit on this many principal axes; 0 for the variables.  [default: 10, if there are more]"),
    ] = None,
    n_starts: Starts = 11,
    transform: Transform = "none",
    missing: Missing = "mean",
    top: Top = None,
    checkpoint: Annotated[Path | None, Option(help="Files with this prefix let a killed run resume.")] = None,
) -> None:
    """Fit Gaussian mixtures, and choose the model and the number of components."""
    import numpy as np

    from gpuexpr.backend.forks import meanwhile
    from gpuexpr.report import mixtures as report
    from gpuexpr.report.pictures import load_matplotlib
    from gpuexpr.table.containers import load_rows

    counts = _counts(components)
    data = run.expression(source, reading)
    of = of or ("samples" if data.shape[0] > data.shape[1] else "genes")
    x = run.prepared(data, source, transform=transform, missing=missing, top=top, of=of)
    if axes or (axes is None and x.shape[1] > _MOST_DIMENSIONS):
        x = _on_axes(run, x, axes or _MOST_DIMENSIONS)
    with meanwhile(load_matplotlib if run.page.is_drawn else None):
        selection = gx.select_mixture(
            run.spread(x),
            counts,
            models=None if models is None else [name.strip().upper() for name in models.split(",")],
            criterion=criterion,
            n_starts=n_starts,
            seed=run.common.seed,
            checkpoint=checkpoint,
            device=run.device,
        )
    best = selection.best
    labels = best.row_table().round(8)
    run.write("labels.tsv", labels, index=True)
    run.write("models.tsv", selection.table)
    run.write("starts.tsv", best.starts)
    best.save(run.folder / "mixture.npz")
    drawn = load_rows(x, np.arange(0, x.shape[0], 1 + x.shape[0] // _MOST_DRAWN))
    report.mixtures(run.page, selection, drawn.values, of, labels)
    run.page.choices["of"] = of
    run.results = {name: getattr(best, name) for name in ("model", "n_components", *MIXTURE_RESULTS)}


def _on_axes(run: "Run", x: "Labelled", count: int) -> "Labelled":
    import pandas as pd

    fit = gx.pca(run.spread(x), count, seed=run.common.seed, device=run.device)
    names = pd.Index([f"axis{k + 1}" for k in range(fit.scores.shape[1])])
    run.notes.append(
        f"The fit is on {len(names)} principal axes, with {fit.explained.sum():.1%} of the inertia; see --axes."
    )
    return replace(x, values=fit.scores, columns=names)


def _counts(text: str) -> list[int]:
    parts = [re.fullmatch(r"\s*(\d{1,3})\s*(?:[-:]\s*(\d{1,3})\s*)?", part) for part in text.split(",")]
    if not all(parts):
        raise InputError(f"--components is {text!r}; write it like 4, 1-9 or 2,4,8.")
    return [k for part in parts if part for k in range(int(part[1]), int(part[2] or part[1]) + 1)]
