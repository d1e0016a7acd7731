"""Clouds of points, which become density images when they are large."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.style import Axes, colour, marker

#: Beyond this many points, a cloud is drawn as a density image.
DENSE = 20_000
#: Beyond this many, peers are drawn in `_LAYERS` turns, so that no group hides the others.
_CROWDED = 600
_LAYERS = 7
#: Among more groups than this, the mean of two colours looks like a third.
_MOST_BLENDED = 8
#: The side of a density image.
_PIXELS = 320


def cloud(
    ax: Axes, points: Host, codes: Host, colours: Sequence[str] = (), *, shapes: bool = False, blended: bool = False
) -> None:
    """Points by group. A large cloud becomes an image, darker where denser.

    Later groups are on top, as findings should be. Those that get `shapes` are peers, and many are interleaved.
    In an image, a few peers mix their colours, as do the steps of a quantity, which are `blended`.
    """
    kept = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
    if not kept.all():
        points, codes = points[kept], codes[kept]
    colours = colours or [colour(code) for code in range(codes.max(initial=0) + 1)]
    if len(points) > DENSE:
        _density_image(ax, points, codes, colours, blended=blended or (shapes and len(colours) <= _MOST_BLENDED))
        return
    size = point_size(len(points))
    is_interleaved = shapes and len(points) > _CROWDED and codes.max() < 2 * _LAYERS
    layers = _LAYERS if is_interleaved else 1
    for layer in range(layers):
        own_points, own_codes = points[layer::layers], codes[layer::layers]
        for code in np.roll(np.unique(own_codes), layer):
            x, y = own_points[own_codes == code].T
            shape = marker(code) if shapes else "o"
            ax.scatter(x, y, s=size, color=colours[code], marker=shape, linewidths=0, alpha=0.85)


def point_size(count: int) -> float:
    return float(np.clip(260 / np.sqrt(count + 1), 3, 34))


def _density_image(ax: Axes, points: Host, codes: Host, colours: Sequence[str], *, blended: bool) -> None:
    """A pixel has the colour of its commonest group, or if `blended` the mean of its points' colours."""
    from matplotlib.colors import to_rgb

    # NumPy reduces one column many times faster than two at once.
    low, high = np.array([(column.min(), column.max()) for column in points.T]).T
    if ax.get_aspect() != "auto":
        high = low + (high - low).max()
    margin = np.where(high > low, 0.02 * (high - low), 1.0)
    low, high = low - margin, high + margin
    counts = _pixel_counts(points, low, high, codes, len(colours))
    total = counts.sum(axis=0)
    opacity = np.where(total > 0, 0.5 + 0.5 * np.log1p(total) / np.log1p(total.max()), 0)
    inks = np.array([to_rgb(shade) for shade in colours])
    mixed = np.tensordot(counts / np.maximum(total, 1), inks, (0, 0)) if blended else inks[counts.argmax(axis=0)]
    image = np.dstack([np.minimum(mixed, 1), opacity])
    ax.imshow(
        image,
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
        aspect=ax.get_aspect(),
        interpolation="nearest",
    )


def _pixel_counts(points: Host, low: Host, high: Host, codes: Host, n_groups: int) -> Host:
    """Groups x rows x columns, from n x 2 `points` between two corners."""
    columns, rows = (((points[:, j] - low[j]) / (high[j] - low[j]) * _PIXELS).astype(np.int32) for j in (0, 1))
    flat = (codes.astype(np.int32) * _PIXELS + rows) * _PIXELS + columns
    counts = np.bincount(flat, minlength=n_groups * _PIXELS**2).reshape(-1, _PIXELS, _PIXELS)
    # Each point covers four pixels, so that a lone one can be seen.
    counts[:, 1:] = np.maximum(counts[:, 1:], counts[:, :-1])
    counts[:, :, 1:] = np.maximum(counts[:, :, 1:], counts[:, :, :-1])
    return counts
