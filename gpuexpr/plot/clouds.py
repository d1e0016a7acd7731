"""Clouds of points, which become density images when they are large."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.plot.style import MARKERS, Axes, colour

#: Beyond this many points, a cloud is drawn as a density image.
_DENSE = 20_000
_CROWDED, _LAYERS = 600, 7
_PIXELS = 320


def cloud(ax: Axes, points: Host, codes: Host, colours: Sequence[str] = (), *, shapes: bool = False) -> None:
    """Points by group. A large cloud becomes an image, darker where denser.

    Later groups are on top, as findings should be. Those that get `shapes` are peers, and many are interleaved.
    """
    kept = np.isfinite(points).all(axis=1)
    points, codes = points[kept], codes[kept]
    colours = colours or [colour(code) for code in range(codes.max(initial=0) + 1)]
    if len(points) > _DENSE:
        _density_image(ax, points, codes, colours, blended=shapes)
        return
    size = float(np.clip(260 / np.sqrt(len(points) + 1), 3, 34))
    layers = _LAYERS if shapes and len(points) > _CROWDED and codes.max() < 2 * _LAYERS else 1
    for layer in range(layers):
        own_points, own_codes = points[layer::layers], codes[layer::layers]
        for code in np.roll(np.unique(own_codes), layer):
            marker = MARKERS[code % len(MARKERS)] if shapes else "o"
            ax.scatter(
                *own_points[own_codes == code].T, s=size, color=colours[code], marker=marker, linewidths=0, alpha=0.85
            )


def _density_image(ax: Axes, points: Host, codes: Host, colours: Sequence[str], *, blended: bool) -> None:
    from matplotlib.colors import to_rgb

    low, high = points.min(axis=0), points.max(axis=0)
    if ax.get_aspect() != "auto":
        high = low + (high - low).max()
    margin = np.where(high > low, 0.02 * (high - low), 1.0)
    low, high = low - margin, high + margin
    cells = ((points - low) / (high - low) * _PIXELS).astype(int)
    flat = (codes.astype(int) * _PIXELS + cells[:, 1]) * _PIXELS + cells[:, 0]
    counts = np.bincount(flat, minlength=len(colours) * _PIXELS**2).reshape(-1, _PIXELS, _PIXELS)
    # Each point covers four pixels, so that a lone one can be seen.
    counts[:, 1:] = np.maximum(counts[:, 1:], counts[:, :-1])
    counts[:, :, 1:] = np.maximum(counts[:, :, 1:], counts[:, :, :-1])
    total = counts.sum(axis=0)
    opacity = np.where(total > 0, 0.5 + 0.5 * np.log1p(total) / np.log1p(total.max()), 0)
    inks = np.array([to_rgb(c) for c in colours])
    mixed = np.tensordot(counts / np.maximum(total, 1), inks, (0, 0)) if blended else inks[counts.argmax(axis=0)]
    image = np.dstack([np.minimum(mixed, 1), opacity])
    ax.imshow(
        image,
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
        aspect=ax.get_aspect(),
        interpolation="nearest",
    )
