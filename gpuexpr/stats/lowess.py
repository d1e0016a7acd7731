"""A robust smoother for the trend of one quantity on another, on the host."""

import numpy as np

from gpuexpr.backend.space import Host

_ROBUST_ROUNDS = 3
#: As shares of the range of x: the distance between anchors, and the least deviation that gives a line a slope.
_ANCHOR_STEP, _LEAST_DEVIATION = 0.01, 1e-3
#: A point whose residual is this many times the median has no weight in the next round.
_OUTLYING = 6


def lowess(x: Host, y: Host, *, span: float = 0.5, weights: Host | None = None) -> tuple[Host, Host]:
    """Cleveland's (1979) robust local lines, fitted at anchors 1% of the range apart and linear between.

    Returns the anchors and the heights at them, for `numpy.interp`. Each line rests on a share `span` of the points,
    which count by their `weights`.
    """
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    if x[0] == x[-1]:
        return np.array([x[0], x[0] + 1]), np.full(2, y.mean())
    anchors = _anchors(x)
    gaps = x - anchors[:, None]
    kernel = _tricube(gaps, neighbours=max(2, int(span * len(x) + 1e-7)))
    if weights is not None:
        kernel *= weights[order]
    by_gap, by_squared_gap = kernel * gaps, kernel * gaps * gaps
    least_variance = (_LEAST_DEVIATION * (x[-1] - x[0])) ** 2
    trust = np.ones(len(x))
    for _ in range(_ROBUST_ROUNDS + 1):
        mass = kernel @ trust
        centre = by_gap @ trust / mass
        level = kernel @ (trust * y) / mass
        variance = by_squared_gap @ trust / mass - centre**2
        covariance = by_gap @ (trust * y) / mass - centre * level
        slope = np.where(variance > least_variance, covariance / variance, 0)
        heights = level - slope * centre

        residuals = np.abs(y - np.interp(x, anchors, heights))
        scale = _OUTLYING * np.median(residuals)
        # Most points lie on the curve, so nothing gives the residuals a scale.
        if not scale > 1e-7 * residuals.mean():
            break
        trust = (1 - np.minimum(residuals / scale, 1) ** 2) ** 2
    return anchors, heights


def _anchors(x: Host) -> Host:
    """Among sorted values: each is the last within a step of the one before, or else the next that differs."""
    step = _ANCHOR_STEP * (x[-1] - x[0])
    anchors = [x[0]]
    while anchors[-1] < x[-1]:
        beyond_step, following = np.searchsorted(x, [anchors[-1] + step, anchors[-1]], side="right")
        anchors.append(x[max(beyond_step - 1, following)])
    return np.array(anchors)


def _tricube(gaps: Host, neighbours: int) -> Host:
    """(anchors, points) weights, which fall to zero at the last of each anchor's neighbours."""
    reach = np.partition(np.abs(gaps), neighbours - 1, axis=1)[:, neighbours - 1 : neighbours]
    return np.where(gaps == 0, 1.0, np.nan_to_num(1 - np.minimum(np.abs(gaps) / reach, 1) ** 3) ** 3)
