"""`gpuexpr mixture`."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import MIXTURE_RESULTS, Reading, Resampled, Source, Starts, Top, Transform
from gpuexpr.errors import InputError, check_choice

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run
    from gpuexpr.mixture.result import MixtureFit
    from gpuexpr.table.containers import Labelled


_MOST_DIMENSIONS, _MOST_DRAWN = 10, 500_000
#: summary.json leaves out covariances that hold more values than this. mixture.npz has them.
_MOST_COVARIANCES = 1_000_000


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    of: Annotated[str | None, Option(help="samples or genes.  [default: whichever are more numerous]")] = None,
    components: Annotated[str, Option(help="Numbers of components to try, such as 4, 1-9 or 2,4,8.")] = "1-9",
    models: Annotated[str | None, Option(help="Covariance models, such as EEE,VVV.  [default: all 14]")] = None,
    criterion: Annotated[str, Option(help="bic or icl.")] = "bic",
    regularize: Annotated[
        str, Option(help="none, prior, a number to add to each variance, or auto: only where components collapse.")
    ] = "auto",
    noise: Annotated[bool, Option("--noise", help="Add a uniform component for outliers, labelled -1.")] = False,
    distribution: Annotated[str, Option(help="gaussian, or t for heavy tails.")] = "gaussian",
    axes: Annotated[
        int | None,
        Option(min=0, help="Fit on this many principal axes; 0 for the variables.  [default: 10, if there are more]"),
    ] = None,
    n_starts: Starts = 11,
    transform: Transform = "none",
    missing: Annotated[
        str, Option(help="Fill missing values by the mean or by pca, drop their variables, or keep them for EM.")
    ] = "mean",
    top: Top = None,
    checkpoint: Annotated[Path | None, Option(help="Files with this prefix let a killed run resume.")] = None,
    stability: Resampled = False,
) -> None:
    """Fit mixtures, and choose the model and the number of components."""
    import numpy as np

    from gpuexpr.io.expression.reading import is_panel
    from gpuexpr.mixture.projection import Projection
    from gpuexpr.report import mixtures as report
    from gpuexpr.report.stability import annotation_tracks, groups
    from gpuexpr.stats.changes import MeanFill, RowMeanFill
    from gpuexpr.study.explore.components import component_table, measured_profiles
    from gpuexpr.study.explore.groups import resampled_groups
    from gpuexpr.table.containers import computing, load_rows

    counts, regularization = _counts(components), _regularization(regularize)
    check_choice("--distribution", distribution, ("gaussian", "t"))
    if stability and (noise or distribution == "t" or missing == "keep"):
        raise InputError("--stability is for Gaussian components, without --noise, --distribution t or --missing keep.")
    data = run.expression(source, reading)
    of = of or ("samples" if data.shape[0] > data.shape[1] else "genes")
    noun = of
    if of == "samples" and is_panel(*data.shape):
        # Messages call the columns by their title.
        noun, data = "observations", replace(data, columns=data.columns.rename(None))
    x = variables = run.prepared(data, source, transform=transform, missing=missing, top=top, of=of)
    noun = "cells" if isinstance(x, gx.Cells) else noun
    with computing(x) as table:
        has_missing = missing == "keep" and table.has_missing()
    if axes or (axes is None and x.shape[1] > _MOST_DIMENSIONS):
        if has_missing:
            raise InputError(
                "--missing keep leaves missing values to EM, but principal axes cannot be computed with them. "
                f"Fit on the {x.shape[1]:,} variables with --axes 0, or fill them with --missing mean or pca."
            )
        x = _on_axes(run, x, axes or _MOST_DIMENSIONS)
    selection = gx.select_mixture(
        run.spread(x),
        counts,
        models=None if models is None else [name.strip().upper() for name in models.split(",")],
        criterion=criterion,
        regularize=regularization,
        noise=noise,
        distribution=distribution,
        n_starts=n_starts,
        seed=run.common.seed,
        checkpoint=checkpoint,
        device=run.device,
    )
    best = selection.best
    run.results, labels, resampled = _results(best), best.row_table().round(8), None
    if stability:
        tried = [k for k in counts if k > 1 and abs(k - best.n_components) <= 1] or [2]
        options = {"model": best.model, "regularize": regularization, "seed": run.common.seed, "device": run.device}
        resampled = resampled_groups(x, tried, "mixture", run.record, **options)
        labels["confidence"] = run.write_stability(resampled, best.n_components, labels["label"].to_numpy())
    run.write("labels.tsv", labels, index=True)
    run.write("models.tsv", selection.table)
    run.write("starts.tsv", best.starts)
    profiles = measured_profiles(best, variables, run.device if run.client is None else "cpu")
    described = component_table(best, profiles)
    run.write("components.tsv", described)
    if missing == "mean":
        run.record.recipe.fill_anyway(MeanFill(profiles.centre) if of == "samples" else RowMeanFill())
    replace(best, _projection=Projection.of(run.record.recipe, variables.columns)).save(run.folder / "mixture.npz")
    drawn = load_rows(x, np.arange(0, x.shape[0], 1 + x.shape[0] // _MOST_DRAWN))
    report.mixtures(
        run.page,
        selection,
        noun,
        shown=drawn.values,
        labels=labels,
        profiles=profiles,
        components=described,
        has_missing=has_missing,
    )
    if resampled is not None:
        tracks = annotation_tracks(data.samples if of == "samples" else None, x.index)
        groups(run.page, resampled, best.n_components, labels["label"].to_numpy(), tracks, noun)
    run.page.choices["of"] = of


def _results(best: "MixtureFit") -> dict[str, object]:
    names = ["model", "n_components", *MIXTURE_RESULTS, "variances", "regularization", "noise_proportion", "df"]
    if best.n_components * best.means.shape[1] ** 2 > _MOST_COVARIANCES:
        names.remove("covariances")
    return {name: getattr(best, name) for name in names}


def _on_axes(run: "Run", x: "Labelled", count: int) -> "Labelled":
    import pandas as pd

    from gpuexpr.stats.changes import OnAxes
    from gpuexpr.study.explore.components import AxesKept

    fit = gx.pca(run.spread(x), count, seed=run.common.seed, device=run.device)
    names = pd.Index([f"axis{k + 1}" for k in range(fit.scores.shape[1])])
    run.record.add(AxesKept(len(names), float(fit.explained.sum())))
    run.record.recipe.add(OnAxes(*map(gx.to_host, (fit.mean, fit.axes, fit.deviations))))
    return replace(x, values=fit.scores, columns=names)


def _regularization(text: str) -> str | float | None:
    if text in ("auto", "prior", "none"):
        return None if text == "none" else text
    try:
        added = float(text)
    except ValueError:
        added = math.nan
    if not 0 <= added < math.inf:
        raise InputError(f"--regularize is {text!r}; give auto, none, prior, or a number of 0 or more.")
    return added


def _counts(text: str) -> list[int]:
    parts = [re.fullmatch(r"\s*(\d{1,3})\s*(?:[-:]\s*(\d{1,3})\s*)?", part) for part in text.split(",")]
    if not all(parts):
        raise InputError(f"--components is {text!r}; write it like 4, 1-9 or 2,4,8.")
    return [k for part in parts if part for k in range(int(part[1]), int(part[2] or part[1]) + 1)]
