"""Where the unchanged rows lie, and how widely, when an unknown minority has changed."""

import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.ops import row_keys
from gpuexpr.backend.space import Host

#: The lower quartile of a standard normal variable's size; and when the search for the mode ends.
_NORMAL_QUARTILE, _MOST_ROUNDS, _SETTLED = 0.3186, 100, 1e-4


def at_most(count: int, most: int) -> slice:
    """Every so many of `count` rows, so that no more than `most` are left."""
    return slice(None, None, ceil_div(count, most))


def distinct_rows(table: Host) -> tuple[Host, Host]:
    """A position of each, and how often it occurs. Shallow bins have few."""
    return np.unique(row_keys(table), return_index=True, return_counts=True)[1:]


def weighted_quantile(values: Host, weights: Host, share: float) -> float:
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), reached, values[order]))


def core(values: Host, weights: Host | None = None) -> tuple[float, float]:
    """The centre and deviation of the main mode. Negating the values negates the centre."""
    weights = np.ones(len(values)) if weights is None else weights
    centre = (weighted_quantile(values, weights, 0.5) - weighted_quantile(-values, weights, 0.5)) / 2
    # The lower quartile of the distances is still in the core when half of the rows are not.
    distances = np.abs(values - centre)
    deviation = weighted_quantile(distances, weights, 0.25) / _NORMAL_QUARTILE
    deviation = deviation or float(np.sqrt(weights @ distances**2 / weights.sum()))
    for _ in range(_MOST_ROUNDS):
        if deviation == 0:
            break
        standard = (values - centre) / deviation
        near = weights * np.exp(-(standard**2) / 2)
        # Under this kernel a normal core shows half of its shift and of its variance.
        step = near @ standard / near.sum()
        spread = np.sqrt(2 * near @ standard**2 / near.sum())
        centre += 2 * step * deviation
        deviation *= spread
        if abs(step) + abs(spread - 1) < _SETTLED:
            break
    return float(centre), float(deviation)
