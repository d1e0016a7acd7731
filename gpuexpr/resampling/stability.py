"""How many groups the rows form, and which of them come back in resamples."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Real

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.draws import generator, resample_batches, resample_weights
from gpuexpr.backend.ops import row_keys
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Host, host_space, to_host
from gpuexpr.cluster.hierarchical import METHODS
from gpuexpr.distance.metrics import METRICS
from gpuexpr.errors import CollapseError, InputError, check_between, check_choice, check_count, counted, name_some, warn
from gpuexpr.factor.pca import decompose
from gpuexpr.mixture.options import Regularize
from gpuexpr.resampling import agreement
from gpuexpr.resampling.null import gaps_and_p_values, rotations
from gpuexpr.resampling.partitions import LEFT_OUT, ByDistances, ByMeans, ByMixture, Partitioner
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import Names, one_each
from gpuexpr.table.result import Result, make_frame

#: Mean Jaccard indices from which Hennig (2008) calls a cluster stable, and highly stable.
STABLE, FIRM = 0.75, 0.85
FEWEST_ROWS = 6
ALPHA, _FEWEST_NULLS = 0.05, 19
#: The null is compared with this many rows. With far more, any real cloud differs from a Gaussian.
_MOST_JUDGED = 2000
#: Rows for each component and variable, from which a mixture has full covariances.
_AMPLE_ROWS = 10
_NEAR_ERRORS, _USUAL_MOST, _ROWS_PER_GROUP = 2, 8, 3
#: Of the rows, the share of copies from which they are pointed out.
_MANY_COPIES = 0.2
_STREAM = 1004


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Stability(Result):
    """`best` is 1 where no k is tighter than data without groups, and stable in every cluster.

    `table` has a row per ``k``: the ``gap`` to those data, with its ``gap_error`` and ``p``; the ``jaccard`` index of
    its clusters, on average and at its ``lowest``; the rows' mean ``confidence``; and ``n_collapsed`` resamples.
    """

    best: int
    table: Frame
    method: str
    n_resamples: int
    n_null: int
    row_names: Names = None
    notes: tuple[str, ...] = ()
    _labels: dict[int, Host]
    _resampled: dict[int, Host]

    def labels(self, k: int | None = None) -> Host:
        """(n) classes of all the rows, numbered from 0. Here and below, k is by default the best."""
        return self._labels[self._checked(k)].copy()

    def clusters(self, k: int | None = None, labels: Vector | None = None) -> Frame:
        """Each cluster's ``label``, ``size``, mean ``jaccard`` index with the resamples, and whether it is ``firm``.

        With `labels` (n), from 0, that partition is judged in place of the method's own.
        """
        labels, (jaccard, _) = self._agreement(k, labels)
        sizes = np.bincount(labels)
        firm = (jaccard >= FIRM) & (sizes > 1)
        return make_frame({"label": np.arange(len(sizes)), "size": sizes, "jaccard": jaccard, "firm": firm})

    def confidence(self, k: int | None = None, labels: Vector | None = None) -> Host:
        """(n) each row's mean consensus with the others of its cluster, or NaN if it is alone."""
        return self._agreement(k, labels)[1].confidence

    def consensus(self, k: int | None = None, rows: Host | None = None) -> Host:
        """(n, n) how often two rows were put together when both were drawn; or the same for some positions."""
        k = self._checked(k)
        resampled = self._resampled[k] if rows is None else self._resampled[k][:, rows]
        n, remedy = resampled.shape[1], "Give some positions as rows, or use confidence, which needs no pairs."
        require_memory(16 * n * n, host_space(), f"The consensus of {n:,} rows", remedy)
        return agreement.consensus(resampled, k)

    def row_table(self, k: int | None = None) -> Frame:
        """Each row's ``label`` and ``confidence``, under the rows' names."""
        return make_frame({"label": self.labels(k), "confidence": self.confidence(k)}, self.row_names)

    def _checked(self, k: int | None) -> int:
        k = self.best if k is None else check_count("k", k)
        if k not in self._labels:
            raise InputError(f"k is {k}, but only {name_some(self._labels, 20)} were tried.")
        return k

    def _agreement(self, k: int | None, labels: Vector | None) -> tuple[Host, agreement.Agreement]:
        k = self._checked(k)
        own = self._labels[k]
        if labels is not None:
            own = np.asarray(to_host(one_each(labels, self.row_names, len(own), "labels", "rows")))
            if own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= len(own):
                raise InputError("labels must be whole numbers from 0.")
        return own, agreement.agreement(own.astype(np.int64), self._resampled[k], k)

    def _headline(self) -> str:
        return f"by {self.method}: {counted(self.best, 'group')}"


def stability(
    x: Data,
    k: int | Iterable[int] | None = None,
    method: str = "kmeans",
    n_resamples: int = 100,
    *,
    share: float = 0.8,
    n_null: int = 39,
    n_starts: int = 2,
    linkage: str = "ward",
    metric: str = "euclidean",
    model: str | None = None,
    regularize: Regularize = "auto",
    seed: int = 0,
    device: str | None = None,
) -> Stability:
    """Cluster resamples of (n, p) into each k, and choose k against data with the same covariance and no groups.

    `method` is ``"kmeans"``, with `n_starts` per resample; ``"hclust"``, with a `linkage`; ``"pam"``; or ``"mixture"``,
    with a `model` that is by default VVV where the rows are ample, and else EII. Trees and PAM take a `metric`.

    `k` is by default 2 to 8, or to a third of the rows.
    A resample is a `share` of the rows, without replacement. The `n_null` tables without groups are Gaussian. With
    ``n_null=0``, which a table of distances needs, `best` is the largest of the most stable k, and never 1.
    """
    check_choice("method", method, ("kmeans", "hclust", "pam", "mixture"))
    check_choice("linkage", linkage, METHODS)
    check_choice("metric", metric, (*METRICS, "precomputed") if method in ("hclust", "pam") else ("euclidean",))
    if linkage != "ward" and method != "hclust":
        raise InputError(f"linkage is for method='hclust', not {method!r}.")
    check_between("share", share, 0.1, 0.95)
    n_resamples, n_starts = check_count("n_resamples", n_resamples, 2), check_count("n_starts", n_starts)
    if 0 < check_count("n_null", n_null, 0) < _FEWEST_NULLS:
        raise InputError(f"n_null is {n_null}, too few for a p of {ALPHA}; give at least {_FEWEST_NULLS}, or 0.")
    if n_null and metric == "precomputed":
        raise InputError("A table of distances has no covariance to draw data without groups from; give n_null=0.")

    with computing(x, device) as table:
        table.reject_non_finite()
        n, p = table.shape
        counts = _counts(usual_counts(n) if k is None else k)
        if model is None:
            model = "VVV" if n >= _AMPLE_ROWS * counts[-1] * (p + 1) else "EII"
        ready: Callable[[Table], Partitioner] = {
            "kmeans": partial(ByMeans, n_starts=n_starts, seed=seed),
            "hclust": partial(ByDistances, linkage=linkage, metric=metric, seed=seed),
            "pam": partial(ByDistances, linkage=None, metric=metric, seed=seed),
            "mixture": partial(ByMixture, model=model, regularize=regularize, seed=seed),
        }[method]  # type: ignore[assignment]
        if metric != "precomputed":
            _check_rows(n, share, counts[-1])
        has_copies = metric != "precomputed" and _has_copies(table)
        if p > n and metric == "euclidean" and method != "mixture":
            # All the axes keep every distance, in fewer columns.
            table = replace(table.holding(decompose(table).scores), column_names=None)
        partitioner = ready(table)
        names = table.row_names
        if isinstance(partitioner, ByDistances):
            n, names = partitioner.distances.shape[0], partitioner.names
            _check_rows(n, share, counts[-1])
        labels = {count: partitioner.labels(count).astype(np.int64) for count in counts}
        resampled = _resample(partitioner, n, counts, n_resamples, share, n_starts, seed)
        gaps, errors, p_values = np.full((3, len(counts)), np.nan)
        if n_null:
            gaps, errors, p_values = _against_null(table, ready, counts, n_null, seed)

    found = [agreement.agreement(labels[count], resampled[count], count) for count in counts]
    scores = {
        "k": np.array(counts),
        "gap": gaps,
        "gap_error": errors,
        "p": p_values,
        "jaccard": np.array([np.nanmean(own.jaccard) for own in found]),
        "lowest": np.array([np.nanmin(own.jaccard) for own in found]),
        "confidence": np.array([np.nanmean(own.confidence) for own in found]),
        "n_collapsed": np.array([(resampled[count] == LEFT_OUT).all(axis=1).sum() for count in counts]),
    }
    best, notes = _choose(scores, has_null=n_null > 0)
    if (lone := np.flatnonzero(np.bincount(labels[best])[labels[best]] == 1) if best > 1 else np.empty(0)).size:
        notes += (f"Alone in a cluster, and so no group: {table.name_rows(lone)}. Leave out outliers, and run again.",)
        best = best if best - lone.size > 1 else 1
    if has_copies:
        notes += ("Many rows are copies of others. Copies stay together in resamples, and may pass for groups.",)
    for note in notes:
        warn(note)
    return Stability(
        best=best,
        table=make_frame(scores),
        method=method,
        n_resamples=n_resamples,
        n_null=n_null,
        row_names=names,
        notes=notes,
        _labels={1: np.zeros(n, np.int64)} | labels,
        _resampled={1: np.zeros((1, n), np.int8)} | resampled,
    )


def _counts(k: int | Iterable[int]) -> list[int]:
    asked: Iterable[object] = [k] if isinstance(k, Real | str) else k  # type: ignore[assignment]
    if not (counts := sorted({check_count("k", count) for count in asked} - {1})):
        raise InputError("k must hold a number of groups above 1, as range(2, 9) does.")
    return counts


def usual_counts(n: int, given: int | None = None) -> range:
    """The numbers of groups to try for n rows, which go past one that is `given` if the rows allow."""
    most = min(max(_USUAL_MOST, (given or 0) + 2), n // _ROWS_PER_GROUP)
    return range(2, max(most, given or 0, 2) + 1)


def _most_groups(n: int, share: float) -> int:
    """A resample must have two rows for each."""
    return round(share * n) // 2


def _has_copies(table: Table) -> bool:
    keys = to_host(row_keys(table.rows.take(np.arange(min(table.shape[0], _MOST_JUDGED)))))
    return len(np.unique(keys)) < (1 - _MANY_COPIES) * len(keys)


def _check_rows(n: int, share: float, k: int) -> None:
    if n < FEWEST_ROWS:
        raise InputError(f"{counted(n, 'row')} are too few to resample; stability needs {FEWEST_ROWS}.")
    if k > _most_groups(n, share):
        raise InputError(
            f"A resample has {round(share * n):,} of the {n:,} rows, too few for the stability of {k} groups; "
            f"keep k within {_most_groups(n, share):,}."
        )


def _resample(
    partitioner: Partitioner, n: int, counts: list[int], n_resamples: int, share: float, n_starts: int, seed: int
) -> dict[int, Host]:
    """For each count, the (resamples, n) classes."""
    found = {k: np.empty((n_resamples, n), np.min_scalar_type(-k)) for k in counts}
    subset = min(round(share * n), n - 1)
    with progress("Resamples", n_resamples) as report:
        for numbers in resample_batches(n_resamples, max(n, 8 * min(n, _MOST_JUDGED)) * n_starts):
            weights = resample_weights(n, numbers, seed, subset=subset)
            for k, labels in zip(counts, partitioner.resampled(weights, numbers, counts), strict=True):
                found[k][numbers] = np.where(weights > 0, labels, LEFT_OUT)
            report(numbers.stop)
    if lost := [k for k in counts if (found[k] == LEFT_OUT).all()]:
        raise CollapseError(f"Every resample collapsed with {lost[0]} components. Lower k, or choose a simpler model.")
    return found


def _against_null(
    table: Table, ready: Callable[[Table], Partitioner], counts: list[int], n_null: int, seed: int
) -> tuple[Host, Host, Host]:
    judged = np.sort(generator(seed, _STREAM).permutation(table.shape[0])[: max(_MOST_JUDGED, 20 * counts[-1])])
    rows, spreads = to_host(table.rows.take(judged)).astype(np.float64), []
    with progress("Without groups", n_null + 1) as report:
        for values in chain([rows], rotations(rows, n_null, seed)):
            partitioner = ready(replace(table.holding(table.space.floats(values)), row_names=None))
            spreads.append([partitioner.log_spread(k) for k in counts])
            report(len(spreads))
    return gaps_and_p_values(np.array(spreads))


def _choose(scores: dict[str, Host], *, has_null: bool) -> tuple[int, tuple[str, ...]]:
    """Stability alone cannot choose: two halves of one long cloud are stable, and so are unions of true groups."""
    counts, notes = scores["k"], []
    if collapsed := counts[scores["n_collapsed"] > 0].tolist():
        notes.append(f"Some resamples collapsed, and were left out, for k = {name_some(collapsed)}; see n_collapsed.")
    if not has_null:
        return int(counts[scores["jaccard"].round(2) == scores["jaccard"].round(2).max()][-1]), tuple(notes)
    is_tighter = scores["p"] <= ALPHA
    holds = is_tighter & (scores["lowest"] >= STABLE)
    gaps = np.where(holds, scores["gap"], -np.inf)
    # Past the true k the gap may stay level, so the fewest groups that come near the widest are taken.
    is_near = gaps >= gaps.max() - _NEAR_ERRORS * scores["gap_error"][gaps.argmax()]
    best = int(counts[is_near][0]) if holds.any() else 1
    if best == 1 and is_tighter.any():
        notes.append("The rows are not one Gaussian cloud, but every partition has a cluster that is not stable.")
    if best == counts[-1] > counts[0]:
        notes.append(f"{best} groups are the most that were tried, so more may hold.")
    return best, tuple(notes)
