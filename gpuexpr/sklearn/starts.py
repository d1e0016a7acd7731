"""The start that scikit-learn's arguments describe, and which fitted component came from which of its own."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.cluster.kmeans import kmeans
from gpuexpr.cluster.seeding import spread_rows
from gpuexpr.mixture import layouts
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.table.containers import computing

METHODS = ("kmeans", "k-means++", "random", "random_from_data")
#: A start is worked out on the host, from this many rows, or so many for each component if that is more.
_ROWS, _ROWS_PER_COMPONENT = 8192, 256
#: Each component gets this share of all rows, so that none starts singular.
_BLUR = 1e-3
#: scikit-learn's default ``reg_covar``.
USUAL_RIDGE = 1e-6


class Start(NamedTuple):
    """What was given of a start, with `covariances` in one of the engine's layouts."""

    weights: Host | None
    means: Host | None
    covariances: Host | None

    @property
    def is_given(self) -> bool:
        return any(part is not None for part in self)


def some_rows(X: Array, k: int, rng: np.random.Generator) -> Host:
    """With each missing value at its column's mean."""
    size = min(len(X), max(_ROWS, _ROWS_PER_COMPONENT * k))
    with computing(X) as table:
        rows = to_host(table.rows.take(np.sort(rng.choice(len(X), size, replace=False)))).astype(np.float64)
    known = ~np.isnan(rows)
    return np.where(known, rows, np.nansum(rows, axis=0) / np.maximum(known.sum(axis=0), 1))


def completed(
    given: Start, X: Array, k: int, method: str, layout: str, ridge: float, seed: int
) -> tuple[Host, Host, Host]:
    """What is not given comes from the rows nearest each given mean, or else from classes that `method` draws."""
    if given.weights is not None and given.means is not None and given.covariances is not None:
        return given.weights, given.means, given.covariances
    rng = np.random.default_rng(seed)
    rows = some_rows(X, k, rng)
    if given.means is None and method == "random":
        shares = rng.dirichlet(np.ones(k), len(rows))
    else:
        centres = _centres(rows, k, method, rng) if given.means is None else given.means
        shares = np.eye(k)[cdist(rows, centres, "sqeuclidean").argmin(axis=1)]
    shares = (shares + _BLUR / k) / (len(rows) * (1 + _BLUR))
    weights = shares.sum(axis=0)
    shares = (shares / weights).T
    means, covariances = shares @ rows if given.means is None else given.means, given.covariances
    if covariances is None:
        scatter = np.stack([_scatter(rows - mean, own, layout) for own, mean in zip(shares, means, strict=True)])[None]
        # Columns that are constant or collinear need some ridge, even if the fit is to have none.
        floor = np.maximum(ridge, 1e-9 * rows.var(axis=0)) + USUAL_RIDGE * (np.ptp(rows, axis=0) == 0)
        covariances = layouts.reduced(scatter + layouts.diagonal_like(floor, scatter), weights[None], layout)[0]
    return weights if given.weights is None else given.weights, means, covariances


def _scatter(gaps: Host, shares: Host, layout: str) -> Host:
    return shares @ gaps**2 if layout == layouts.DIAGONAL else (gaps.T * shares) @ gaps


def _centres(rows: Host, k: int, method: str, rng: np.random.Generator) -> Host:
    distinct = np.unique(rows, axis=0)
    if method == "random_from_data" or len(distinct) <= k:
        return distinct[np.resize(rng.permutation(len(distinct)), k)]
    if method == "k-means++":
        return rows[spread_rows(rows - rows.mean(axis=0), np.ones(len(rows)), k, 1, rng)[0]]
    return kmeans(rows, k, n_starts=1, seed=int(rng.integers(2**31)), device="cpu").centers


def order_of(fit: MixtureFit, start: MixtureFit) -> Host:
    """For each component of the start, the fitted one. The engine sorts them, so they are paired by least movement.

    Deviations count beside the means, since components may share a mean.
    """

    def places(mixture: MixtureFit) -> Host:
        _, means, covariances = mixture._exact.parameters.gaussians
        return np.hstack([means[0], np.broadcast_to(np.sqrt(layouts.variances(covariances)[0]), means[0].shape)])

    return linear_sum_assignment(cdist(places(start), places(fit), "sqeuclidean"))[1]
