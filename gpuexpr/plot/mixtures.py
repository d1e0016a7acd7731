"""Figures of mixtures."""

from dataclasses import replace

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.components import class_key, percent
from gpuexpr.plot.names import names_of
from gpuexpr.plot.style import INK, NOISE, Axes, canvas, colour, draw_bins, legend, literal, marker
from gpuexpr.study.explore.components import class_shares
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import computing
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align_columns

#: The share of a component that lies outside its ellipse.
_OUTSIDE = 0.05
#: Beyond this many components, each is numbered at its centre and its ellipse takes its colour.
_FEW = 8


def ellipses(ax: Axes, means: Host, covariances: Host, df: Host | None = None) -> None:
    """The 95% ellipse and the centre of each component, from k x 2 `means` and k x 2 x 2 `covariances`.

    With `df`, the components are Student's, and those are their scale matrices.
    """
    from matplotlib.patches import Ellipse

    gaussian = -2 * np.log(_OUTSIDE)
    squares = np.full(len(means), gaussian) if df is None else df * np.expm1(gaussian / df)
    for k in np.flatnonzero(np.isfinite(means).all(axis=1)).tolist():
        values, vectors = np.linalg.eigh(covariances[k])
        width, height = 2 * np.sqrt(squares[k] * values)
        angle = float(np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0])))
        ink, weight = (INK, 1.1) if len(means) <= _FEW else (colour(k), 0.6)
        outline = Ellipse(tuple(means[k]), width, height, angle=angle, fill=False, color=ink, lw=weight)
        # A heavy tail's ellipse can dwarf the points, so it does not set the limits.
        (ax.add_patch if df is None else ax.add_artist)(outline)
        if len(means) <= _FEW:
            ax.plot(*means[k], "+", color=INK)
        else:
            disc = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": ink}
            ax.annotate(str(k), means[k], ha="center", va="center", fontsize=7, bbox=disc, in_layout=False)


def mixture(x: Data, fit: MixtureFit, *, columns: tuple[int, int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Two columns coloured by component, with 95% ellipses; in one dimension, a histogram with the densities.

    Noise is grey. A row is left out if it lacks one of the values that are drawn.
    """
    if fit._projection is not None:
        x, fit = fit._projection.onto(x, fit.column_names), replace(fit, _projection=None)
    width = fit.means.shape[1]
    with computing(align_columns(with_named_rows(x), fit.column_names, "x")) as table:
        points = to_host(table.array())
    if points.shape[1] != width:
        raise InputError(f"x has {points.shape[1]} columns, but the fit was made on {width}.")
    pair = [0] if width == 1 else list(columns)
    if width > 1 and (len(set(pair)) != 2 or not all(column in range(-width, width) for column in pair)):
        raise InputError(f"columns is {columns}; give two of the fit's, which are numbered 0 to {width - 1}.")
    points = points[~np.isnan(points[:, pair]).any(axis=1)]
    if not len(points):
        raise InputError("No row of x has all the values that are to be drawn; choose other columns.")
    ax = canvas(ax)
    names, shares = names_of(fit.column_names, width), class_shares(fit)
    classes, colours = class_key(fit, len(shares))
    if width == 1:
        _densities(ax, points[:, 0], fit, colours)
        ax.set(xlabel=literal(names[0]), ylabel="density")
    else:
        # Noise, whose label is -1, comes first and so lies below.
        cloud(ax, points[:, pair], to_host(fit.predict(points)) + 1, [NOISE, *colours])
        df = None if fit.df is None else to_host(fit.df)
        ellipses(ax, to_host(fit.means)[:, pair], _covariances_of(fit, pair), df)
        ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]))
    keys = [f"{name} ({percent(share)})" for name, share in zip(classes, shares, strict=True)]
    legend(ax, keys, colours, title="component")
    return ax


def _covariances_of(fit: MixtureFit, pair: list[int]) -> Host:
    """The whole matrices of a wide diagonal model are not worth building."""
    if fit.model in ("EII", "VII", "EEI", "VEI", "EVI", "VVI"):
        return to_host(fit.variances)[:, pair, None] * np.eye(2)
    return to_host(fit.covariances)[:, pair][:, :, pair]


def _densities(ax: Axes, values: Host, fit: MixtureFit, colours: list[str]) -> None:
    """A histogram, under each component's density times its share."""
    draw_bins(ax, values, int(np.clip(np.sqrt(len(values)), 10, 100)))
    grid = np.linspace(values.min(), values.max(), 400)
    parts = np.exp(to_host(fit.log_density(grid))) * to_host(fit.predict_proba(grid)).T
    for part, shade in zip(parts, colours, strict=False):
        ax.plot(grid, part, color=shade)


def criteria(selection: MixtureSelection, *, ax: Axes | None = None) -> Axes:
    """BIC or ICL against the number of components, a line per model. Lower is better."""
    ax = canvas(ax)
    table = selection.table.dropna(subset=selection.criterion)
    models = list(table["model"].unique())
    for k, model in enumerate(models):
        own = table[table["model"] == model].sort_values("n_components")
        ax.plot(own["n_components"], own[selection.criterion], marker=marker(k), ms=4, lw=1, color=colour(k))
    ax.set(xlabel="components", ylabel=selection.criterion.upper(), xticks=sorted(table["n_components"].unique()))
    legend(ax, models, shapes=True, title="best first")
    return ax
