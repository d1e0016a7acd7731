"""Making the samples' distributions agree, on the log scale. Missing values stay missing."""

from gpuexpr.backend.ops import contiguous, put
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, namespace, space_of, to_host
from gpuexpr.stats.quantiles import row_quantiles

BETWEEN_SAMPLES = ("median", "quantile")


def normalize_samples(logs: Array, method: str) -> Array:
    """(samples, genes) with equal medians, or with equal quantiles as limma's ``normalizeQuantiles`` gives."""
    xp = namespace(logs)
    has_values = xp.any(~xp.isnan(logs), axis=1, keepdims=True)
    n_samples = xp.sum(space_of(logs).floats(has_values))
    if method == "median":
        medians = Rows(logs).stack(row_quantiles, None, (0.5,))
        return logs - medians + xp.sum(xp.where(has_values, medians, 0.0)) / n_samples
    samples, cost = Rows(logs), 4 * logs.shape[1]
    (total,) = samples.sum(_summed_quantiles, cost=cost)
    return samples.stack(_at_own_ranks, space_of(logs).floats(total) / n_samples, cost=cost)


def _with_missing_last(logs: Array) -> tuple[Array, bool]:
    """Values to sort, and whether any is missing."""
    xp = namespace(logs)
    missing = xp.isnan(logs)
    has_missing = bool(to_host(xp.any(missing)))
    filled = xp.where(missing, xp.inf, logs) if has_missing else logs
    return filled, has_missing


def _summed_quantiles(logs: Array) -> tuple[Array]:
    """Over the samples, their values in order, each stretched to the full number of genes."""
    space, n_genes = space_of(logs), logs.shape[1]
    xp = space.xp
    filled, has_missing = _with_missing_last(contiguous(logs))
    ordered = xp.sort(filled, axis=1, stable=False)
    if not has_missing:
        return (xp.sum(ordered, axis=0),)
    present = _count_present(logs)
    last = xp.maximum(present - 1, 0.0)
    places = space.wide.floats(space.arange(n_genes)) * (last / max(n_genes - 1, 1))
    row_starts = space.arange(logs.shape[0])[:, None] * n_genes
    stretched = _interpolated(xp.reshape(ordered, (-1,)), row_starts, places, last)
    return (xp.sum(xp.where(present > 0, stretched, 0.0), axis=0),)


def _at_own_ranks(logs: Array, target: Array) -> Array:
    """One sort gives the ranks, and the target's values at them go back to where each came from."""
    space = space_of(logs)
    xp = space.xp
    n_samples, n_genes = logs.shape
    logs = contiguous(logs)
    filled, has_missing = _with_missing_last(logs)
    # Where each sorted value stands in the flattened table.
    sources = xp.argsort(filled, axis=1, stable=False) + space.arange(n_samples)[:, None] * n_genes
    sources = xp.reshape(sources, (-1,))
    places = _places_of_ties(xp.reshape(xp.take(xp.reshape(filled, (-1,)), sources), logs.shape))
    if places is None and not has_missing:
        found = xp.broadcast_to(target, logs.shape)
    else:
        stretch = (n_genes - 1) / xp.maximum(_count_present(logs) - 1, 1.0)
        places = space.wide.floats(space.arange(n_genes)) if places is None else places
        found = _interpolated(target, 0, places * stretch, n_genes - 1.0)
    normalized = xp.reshape(put(space.empty(n_samples * n_genes), sources, xp.reshape(found, (-1,))), logs.shape)
    return xp.where(xp.isnan(logs), xp.nan, normalized) if has_missing else normalized


def _places_of_ties(ordered: Array) -> Array | None:
    """Each value's position in its sorted row, or the middle one of those that tie with it. None if none ties."""
    n_samples, n_genes = ordered.shape
    space = space_of(ordered)
    xp = space.xp
    differs = (ordered[:, 1:] != ordered[:, :-1]) | (ordered[:, 1:] == xp.inf)
    if to_host(xp.all(differs)):
        return None
    first = xp.ones((n_samples, 1), dtype=xp.bool, device=space.device)
    begins = xp.reshape(xp.concat([first, differs], axis=1), (-1,))
    starts = xp.nonzero(begins)[0]
    ends = xp.concat([starts[1:], space.index([n_samples * n_genes])])
    runs = xp.cumulative_sum(xp.astype(begins, xp.int64)) - 1
    middles = xp.reshape(xp.take(space.wide.floats(starts + ends - 1) / 2, runs), ordered.shape)
    return middles - space.wide.floats(space.arange(n_samples))[:, None] * n_genes


def _count_present(logs: Array) -> Array:
    space = space_of(logs)
    return space.xp.sum(space.wide.floats(~space.xp.isnan(logs)), axis=1, keepdims=True)


def _interpolated(flat: Array, starts: Array | int, places: Array, last: Array | float) -> Array:
    """Rows that begin at `starts` of a vector, at fractional positions up to their `last`."""
    space = space_of(flat)
    xp = space.xp
    places = xp.minimum(places, last)
    below = xp.floor(places)

    def values_at(whole_places: Array) -> Array:
        index = xp.reshape(xp.astype(whole_places, xp.int64) + starts, (-1,))
        return xp.reshape(xp.take(flat, index), places.shape)

    low, high = values_at(below), values_at(xp.ceil(places))
    return low + space.floats(places - below) * (high - low)
