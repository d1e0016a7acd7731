"""Figures of mixtures."""

from typing import Any

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.names import names_of
from gpuexpr.plot.style import GREY, INK, MARKERS, Axes, canvas, colour, legend, literal
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import align_columns

#: In deviations: the ellipse that holds 95% of a bivariate normal.
_RADIUS = 2.4477


def ellipses(ax: Axes, means: Host, covariances: Host) -> None:
    from matplotlib.patches import Ellipse

    for mean, covariance in zip(means, covariances, strict=True):
        if np.isfinite(mean).all():
            values, vectors = np.linalg.eigh(covariance)
            width, height = 2 * _RADIUS * np.sqrt(values)
            angle = float(np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0])))
            ax.add_artist(Ellipse(tuple(mean), width, height, angle=angle, fill=False, color=INK, lw=1.1))
            ax.plot(*mean, "+", color=INK)


def mixture(x: Any, fit: MixtureFit, *, columns: tuple[int, int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Two columns coloured by component, with 95% ellipses; in one dimension, a histogram with the densities."""
    x = align_columns(with_named_rows(x), fit.column_names, "x")
    ax, points = canvas(ax), as_numbers(x, "x").reshape(-1, fit.means.shape[1])
    points = points[~np.isnan(points).any(axis=1)]
    shares, means, covariances = (to_host(a) for a in (fit.proportions, fit.means, fit.covariances))
    names = names_of(fit.column_names, points.shape[1])
    if points.shape[1] == 1:
        grid = np.linspace(points.min(), points.max(), 400)
        ax.hist(points[:, 0], bins=int(np.clip(np.sqrt(len(points)), 10, 100)), density=True, color=GREY)
        for k, (share, mean, variance) in enumerate(zip(shares, means.ravel(), covariances.ravel(), strict=True)):
            ax.plot(
                grid,
                share * np.exp(-((grid - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance),
                color=colour(k),
            )
        ax.set(xlabel=literal(names[0]), ylabel="density")
    else:
        pair = list(columns)
        cloud(ax, points[:, pair], to_host(fit.predict(points)))
        ellipses(ax, means[:, pair], covariances[:, pair][:, :, pair])
        ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]))
    legend(ax, [f"{k} ({share:.1%})" for k, share in enumerate(shares)], title="component")
    return ax


def criteria(selection: MixtureSelection, *, ax: Axes | None = None) -> Axes:
    """BIC or ICL against the number of components, a line per model. Lower is better."""
    ax, table = canvas(ax), selection.table.dropna(subset=selection.criterion)
    models = list(table["model"].unique())
    for k, model in enumerate(models):
        own = table[table["model"] == model].sort_values("n_components")
        ax.plot(
            own["n_components"], own[selection.criterion], marker=MARKERS[k % len(MARKERS)], ms=4, lw=1, color=colour(k)
        )
    ax.set(xlabel="components", ylabel=selection.criterion.upper(), xticks=sorted(table["n_components"].unique()))
    legend(ax, models, shapes=True, title="best first")
    return ax
