"""Figures of mixtures."""

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.names import names_of
from gpuexpr.plot.style import INK, Axes, canvas, colour, draw_bins, legend, literal, marker
from gpuexpr.table.aliases import Data
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import align_columns

#: In deviations: the ellipse that holds 95% of a bivariate normal.
_RADIUS = 2.4477


def ellipses(ax: Axes, means: Host, covariances: Host) -> None:
    """The 95% ellipse and the centre of each component, from k x 2 `means` and k x 2 x 2 `covariances`."""
    from matplotlib.patches import Ellipse

    for mean, covariance in zip(means, covariances, strict=True):
        if np.isfinite(mean).all():
            values, vectors = np.linalg.eigh(covariance)
            width, height = 2 * _RADIUS * np.sqrt(values)
            angle = float(np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0])))
            ax.add_patch(Ellipse(tuple(mean), width, height, angle=angle, fill=False, color=INK, lw=1.1))
            ax.plot(*mean, "+", color=INK)


def mixture(x: Data, fit: MixtureFit, *, columns: tuple[int, int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Two columns coloured by component, with 95% ellipses; in one dimension, a histogram with the densities."""
    x = align_columns(with_named_rows(x), fit.column_names, "x")
    ax = canvas(ax)
    points = as_numbers(x, "x").reshape(-1, fit.means.shape[1])
    points = points[~np.isnan(points).any(axis=1)]
    shares, means, covariances = (to_host(part) for part in (fit.proportions, fit.means, fit.covariances))
    names = names_of(fit.column_names, points.shape[1])
    if points.shape[1] == 1:
        _densities(ax, points[:, 0], shares, means.ravel(), covariances.ravel())
        ax.set(xlabel=literal(names[0]), ylabel="density")
    else:
        pair = list(columns)
        cloud(ax, points[:, pair], to_host(fit.predict(points)))
        ellipses(ax, means[:, pair], covariances[:, pair][:, :, pair])
        ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]))
    legend(ax, [f"{k} ({share:.1%})" for k, share in enumerate(shares)], title="component")
    return ax


def _densities(ax: Axes, values: Host, shares: Host, means: Host, variances: Host) -> None:
    """A histogram, under each component's density times its share."""
    n_bins = int(np.clip(np.sqrt(len(values)), 10, 100))
    draw_bins(ax, values, n_bins)
    grid = np.linspace(values.min(), values.max(), 400)
    for k, (share, mean, variance) in enumerate(zip(shares, means, variances, strict=True)):
        density = np.exp(-((grid - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        ax.plot(grid, share * density, color=colour(k))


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
