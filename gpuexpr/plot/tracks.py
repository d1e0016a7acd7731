"""Bands of annotation above a heat map."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.plot.colouring import Classes, Quantity, colouring
from gpuexpr.plot.style import Axes, colour, legend, literal
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import Names

#: As a share of the figure's height.
TRACK_HEIGHT = 0.028
MOST_TRACKS = 8
#: A track with more classes than this has none in the key.
_MOST_IN_KEY = 12


def tracks_of(groups: Vector | Frame | None, count: int, names: Names) -> list[Classes | Quantity]:
    """One for a vector, or one for each column of a table."""
    if groups is None:
        return []
    groups = as_pandas(groups)
    columns = [column for _, column in groups.items()] if hasattr(groups, "columns") else [groups]
    if len(columns) > MOST_TRACKS:
        raise InputError(f"groups has {len(columns)} columns; a heat map has room for {MOST_TRACKS}.")
    return [colouring(column, count, names) for column in columns]


def draw_tracks(band: Axes, tracks: list[Classes | Quantity], order: Host, key: Axes) -> None:
    """The points in `order`, a line of `band` for each track, with their key to the right of `key`."""
    from matplotlib.colors import to_rgb

    band.set_axis_off()
    if not tracks:
        return
    palettes, used = [], 0
    for track in tracks:
        # Each track of classes has colours of its own, so that one key serves them all.
        is_classes = isinstance(track, Classes)
        palettes.append([colour(used + code) for code in range(len(track.colours))] if is_classes else track.colours)
        used += len(track.colours) * is_classes
    lines = [np.array([*map(to_rgb, own)])[track.codes[order]] for track, own in zip(tracks, palettes, strict=True)]
    band.imshow(lines, aspect="auto", interpolation="nearest")
    if len(tracks) == 1:
        tracks[0].key(key, shapes=False)
        return
    entries = []
    for line, (track, own) in enumerate(zip(tracks, palettes, strict=True)):
        title = literal(track.title, 16)
        band.text(-0.01, line, title, transform=band.get_yaxis_transform(), ha="right", va="center", fontsize=7)
        if isinstance(track, Quantity):
            ends = {np.nanmin(track.values): own[0], np.nanmax(track.values): own[-2]}
            entries += [(f"{track.title} {value:.3g}", shade) for value, shade in ends.items()]
        elif len(track.levels) <= _MOST_IN_KEY:
            entries += [(f"{track.title} {level}", shade) for level, shade in zip(track.levels, own, strict=True)]
    legend(key, [name for name, _ in entries], [shade for _, shade in entries])
