"""The rows that stand for a large table in steps that compare every row with every other."""

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.table.containers import Labelled, computing

MOST_SAMPLES, MOST_CELLS = 5000, 2000


def drawn_rows(n: int, most: int, seed: int) -> Host:
    """All positions, or `most` of them at random, in order."""
    return np.arange(n) if n <= most else np.sort(generator(seed).choice(n, most, replace=False))


def classes_of_all(x: Labelled, drawn: Host, classes: Host) -> Host:
    """The rows that were drawn keep their class, and the others take that of the nearest class's centre."""
    if len(drawn) == x.shape[0]:
        return classes
    members = classes[:, None] == np.arange(classes.max() + 1)
    with computing(x) as table:
        centres = table.space.floats(members / members.sum(axis=0)).T @ table.rows.take(drawn)
        found = np.array(to_host(table.rows.stack(_nearest_centre, centres, least=64)))
    found[drawn] = classes
    return found


def _nearest_centre(block: Array, centres: Array) -> Array:
    # About one of the centres, so that a large common level does not cancel in the products.
    origin = centres[0, :]
    gaps = centres - origin
    return namespace(block).argmin(row_dots(gaps, gaps) - 2 * ((block - origin) @ gaps.T), axis=1)
