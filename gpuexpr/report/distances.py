"""The page of `distances`."""

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.distance.condensed import pair_at
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.table.labels import Names
from gpuexpr.table.result import Frame

_MOST_SEEN, _CLOSEST = 200_000, 200


def distribution(page: Page, distances: Host, names: Names, metric: str, noun: str) -> None:
    """The range, histogram and closest pairs of a condensed vector, or of an even sample of a long one."""
    step = max(1, len(distances) // _MOST_SEEN)
    seen, sampled = np.asarray(distances[::step]), "" if step == 1 else f", over one pair in {step:,}"
    page.findings.append(f"Computed the {metric} distances between {len(names):,} {noun}.")
    page.methods.append(f"We computed {methods.distance_name(metric)} between all pairs of {len(names):,} {noun}.")
    if np.isnan(seen).all():
        return
    page.findings.append(
        f"They run from {np.nanmin(seen):.4g} to {np.nanmax(seen):.4g}, with median {np.nanmedian(seen):.4g}{sampled}."
    )
    page.draw(
        "histogram",
        f"The distribution of the distances{sampled}.",
        plot.histogram,
        pd.Series(seen, name=f"{metric} distance"),
    )
    closest = [(*names[list(pair_at(int(at) * step, len(names)))], seen[at]) for at in np.argsort(seen)[:_CLOSEST]]
    page.table(
        f"The {len(closest)} closest pairs{sampled}", pd.DataFrame(closest, columns=["first", "second", "distance"])
    )


def ordered_table(page: Page, square: Frame, tree: Hierarchy, noun: str) -> None:
    caption = f"The distances, with the {noun} in the order of their {tree.method}-linkage tree."
    page.draw("table", caption, plot.distance_map, square, tree, size=(6.8, 6.0))
