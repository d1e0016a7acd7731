"""The page of `distances`."""

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.distance.condensed import pair_at
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names

_MOST_SEEN = 200_000
_MOST_PAIRS = 200


def distribution(page: Page, distances: Host, names: Names, metric: str, noun: str) -> None:
    """The range, histogram and closest pairs of a condensed vector, or of an even sample of a long one."""
    step = max(1, len(distances) // _MOST_SEEN)
    # A copy, since the page outlives the name of a mapped file.
    seen = np.array(distances[::step])
    sampled = "" if step == 1 else f", over one pair in {step:,}"
    page.findings.append(f"Computed the {metric} distances between {len(names):,} {noun}.")
    page.methods.append(f"We computed {methods.distance_name(metric)} between all pairs of {len(names):,} {noun}.")
    if np.isnan(seen).all():
        return
    low, high = np.nanmin(seen), np.nanmax(seen)
    page.findings.append(f"They run from {low:.4g} to {high:.4g}, with median {np.nanmedian(seen):.4g}{sampled}.")
    if not page.is_drawn:
        return
    named = pd.Series(seen, name=f"{metric} distance")
    page.draw("histogram", f"The distribution of the distances{sampled}.", plot.histogram, named)
    closest = _closest_pairs(seen, step, names)
    page.table(f"The {len(closest)} closest pairs{sampled}", closest)


def _closest_pairs(seen: Host, step: int, names: Names) -> Frame:
    """`seen` has every `step`-th distance. A pair without one is not close."""
    rows = []
    for at in np.argsort(seen)[:_MOST_PAIRS]:
        if not np.isnan(seen[at]):
            first, second = pair_at(int(at) * step, len(names))
            rows.append((names[first], names[second], seen[at]))
    return pd.DataFrame(rows, columns=["first", "second", "distance"])


def ordered_table(page: Page, square: Frame, tree: Hierarchy, noun: str) -> None:
    caption = f"The distances, with the {noun} in the order of their {tree.method}-linkage tree."
    page.draw("table", caption, plot.distance_map, square, tree, size=(6.8, 6.0))
