"""Starts for EM. They differ in kind, because starts of one kind tend to fail together."""

from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.rows import Rows, on_host
from gpuexpr.backend.space import Host, is_array, map_arrays, to_host
from gpuexpr.backend.table import Table, as_numbers, encode_labels
from gpuexpr.cluster.lloyd import linear_scores, lloyd, nearest_centre, with_ones
from gpuexpr.cluster.seeding import random_rows, spread_rows
from gpuexpr.errors import InputError
from gpuexpr.mixture.expectation import WHITENED, Sample
from gpuexpr.mixture.gaussians import Gaussians, concatenate
from gpuexpr.mixture.samples import Prepared, leading_plane, standardised

#: Each class of a drawn partition gets this share of all rows, so that none starts singular.
_BLUR = 1e-3
_FIRST_KINDS = ("k-means", "random points", "slices", "k-means++", "sectors")
_FURTHER_KINDS = ("random points", "k-means", "random points", "sectors", "k-means++", "random points")


class Starts(NamedTuple):
    """The kind of each start, and the moments that its first M-step reads, on the host."""

    kinds: tuple[str, ...]
    moments: Gaussians


def combine(parts: Sequence[Starts]) -> Starts:
    kinds = tuple(kind for part in parts for kind in part.kinds)
    return Starts(kinds, concatenate([part.moments for part in parts]))


def from_partitions(data: Prepared, kinds: Sequence[str], labels: Host, k: int) -> Starts:
    """Starts from (rows, starts) labels of the summary's points."""
    posteriors = (labels[..., None] == np.arange(k)) + _BLUR / k
    summary = Sample(Rows(data.points), data.weights, data.total, data.ordered.floors)
    return Starts(tuple(kinds), summary.moments_of(posteriors))


def general_starts(data: Prepared, k: int, count: int, rng: np.random.Generator) -> Starts:
    """`count` partitions of the standardised rows, of five kinds in turn."""
    kinds = np.array([*_FIRST_KINDS, *islice(cycle(_FURTHER_KINDS), count)][:count])
    points, weights = standardised(data.points, data.weights), data.weights
    extended = with_ones(points, 0.0)
    centres = points[random_rows(weights, k, count, rng)]
    spread = np.isin(kinds, ("k-means", "k-means++"))
    centres[spread] = points[spread_rows(points, weights, k, int(spread.sum()), rng)]
    settled = kinds == "k-means"
    centres[settled] = lloyd(Rows(extended), weights, centres[settled], shift=1e-4, max_iter=9).centres
    labels = nearest_centre(extended, linear_scores(centres))
    plane = leading_plane(data.points, weights)
    for start in np.flatnonzero(np.isin(kinds, ("slices", "sectors"))):
        angle = (np.arctan2(plane[:, 1], plane[:, 0]) + rng.uniform(0, 2 * np.pi)) % (2 * np.pi)
        turned = angle if plane[:, 1].any() else np.abs(plane[:, 0] - rng.normal(0, 0.5))
        labels[:, start] = equal_shares(plane[:, 0] if kinds[start] == "slices" else turned, weights, k)
    return from_partitions(data, kinds.tolist(), labels, k)


def equal_shares(values: Host, weights: Host, k: int) -> Host:
    """Labels that cut the values into k classes of equal weight."""
    order = np.argsort(values, kind="stable")
    labels = np.empty(len(values), int)
    labels[order] = np.minimum((np.cumsum(weights[order]) - weights[order] / 2) * k / weights.sum(), k - 1)
    return labels


def user_start(table: Table, data: Prepared, init: Any, k: int) -> Starts:
    """A start from labels (n), posteriors (n, K), parameters, or an earlier fit."""
    if (named := as_parameters(init)) is not None:
        parameters = map_arrays(data.ordered.space.wide.floats, checked_parameters(named, data.centre, k))
        found = data.ordered.expect(parameters, WHITENED)
        if not to_host(found.valid)[0]:
            raise InputError("init's covariances are too small beside the data's; start from wider ones.")
        return Starts(("given parameters",), on_host(found.moments))
    given = table.per_row(init, "init")
    posteriors = _checked_posteriors(table, given, k)
    kind = "given labels" if given.ndim == 1 else "given posteriors"
    return Starts((kind,), on_host(data.ordered.moments_of(posteriors[:, None, :])))


def _checked_posteriors(table: Table, given: Host, k: int) -> Host:
    if given.ndim == 1:
        codes, levels = encode_labels(given, "init")
        if len(levels) != k:
            raise InputError(f"init has {len(levels)} distinct labels, but {k} components are asked for.")
        return (codes[:, None] == np.arange(k)).astype(table.space.host_dtype)
    posteriors = as_numbers(given, "init").astype(table.space.host_dtype)
    if posteriors.shape[1:] != (k,):
        raise InputError(f"init has shape {posteriors.shape}; posteriors must be {table.shape[0]} x {k}.")
    sound = (posteriors >= 0).all(axis=1) & (np.abs(posteriors.sum(axis=1) - 1) < 0.02)
    if not sound.all():
        raise InputError(f"init's posteriors must be >= 0 and sum to 1; see {table.name_rows(np.flatnonzero(~sound))}.")
    return posteriors


def as_parameters(init: Any) -> Mapping[str, Any] | None:
    """The parameters in a fit, a dict or a triple; None if `init` is none of those."""
    if all(hasattr(init, name) for name in Gaussians._fields):
        return {name: getattr(init, name) for name in Gaussians._fields}
    if isinstance(init, tuple) and len(init) == 3 and (is_array(init[1]) or np.ndim(init[1])):
        return dict(zip(Gaussians._fields, init, strict=True))
    return init if isinstance(init, Mapping) else None


def checked_parameters(given: Mapping[str, Any], centre: Host, k: int) -> Gaussians:
    d = len(centre)
    shapes = {"proportions": (k,), "means": (k, d), "covariances": (k, d, d)}
    if set(given) != set(shapes):
        raise InputError(f"init's parameters must be named {', '.join(shapes)}; it has {', '.join(given)}.")
    arrays = []
    for name, shape in shapes.items():
        values = as_numbers(to_host(given[name]), f"init's {name}").astype(np.float64)
        if (values.shape != shape and not (d == 1 and values.size == k)) or not np.isfinite(values).all():
            raise InputError(f"init's {name} must be finite, with shape {shape}; it has shape {values.shape}.")
        arrays.append(values.reshape(1, *shape))
    if (arrays[0] <= 0).any():
        raise InputError("init's proportions must be positive.")
    if not linalg.cholesky(arrays[2])[1].all():
        raise InputError("init's covariances must be positive definite.")
    return Gaussians(arrays[0] / arrays[0].sum(), arrays[1] - centre, arrays[2])
