"""A robust smoother for the trend of one quantity on another, on the host."""

import numpy as np

from gpuexpr.backend.space import Host

_ROBUST_ROUNDS, _ANCHOR_STEP = 3, 0.01


def lowess(x: Host, y: Host, *, span: float = 0.5) -> tuple[Host, Host]:
    """Cleveland's (1979) robust local lines, fitted at anchors 1% of the range apart and linear between."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    if x[0] == x[-1]:
        return np.array([x[0], x[0] + 1]), np.full(2, y.mean())
    anchors = [x[0]]
    while anchors[-1] < x[-1]:
        last, following = np.searchsorted(x, [anchors[-1] + _ANCHOR_STEP * (x[-1] - x[0]), anchors[-1]], side="right")
        anchors.append(x[max(min(last - 1, len(x) - 1), following)])
    places, neighbours = np.array(anchors), max(2, int(span * len(x) + 1e-7))
    gaps = x - places[:, None]
    reach = np.partition(np.abs(gaps), neighbours - 1, axis=1)[:, neighbours - 1 : neighbours]
    kernel = np.where(gaps == 0, 1.0, np.nan_to_num(1 - np.minimum(np.abs(gaps) / reach, 1) ** 3) ** 3)
    trust, moments = np.ones(len(x)), (kernel * gaps, kernel * gaps * gaps)
    for _ in range(_ROBUST_ROUNDS + 1):
        mass = kernel @ trust
        centre, level = moments[0] @ trust / mass, kernel @ (trust * y) / mass
        spread = moments[1] @ trust / mass - centre**2
        slope = np.where(
            spread > (1e-3 * (x[-1] - x[0])) ** 2, (moments[0] @ (trust * y) / mass - centre * level) / spread, 0
        )
        heights = level - slope * centre
        residuals = np.abs(y - np.interp(x, places, heights))
        if not (scale := 6 * np.median(residuals)) > 1e-7 * residuals.mean():
            break
        trust = (1 - np.minimum(residuals / scale, 1) ** 2) ** 2
    return places, heights
