"""Student's, Welch's and the paired test, for every gene."""

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.errors import InputError, check_choice, name_some
from gpuexpr.linear.inference import CONSTANT, EXACT, NO_DATA, NO_DF, OK, Estimates, Testing, t_table
from gpuexpr.linear.sheet import find_level
from gpuexpr.stats.moments import centre_rows
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels


def t_test(
    y: Data,
    labels: Vector = None,
    *,
    method: str = "welch",
    pairs: Vector = None,
    reference: object = None,
    adjust: str = "bh",
    confidence: float | None = None,
    log10: bool = False,
    device: str | None = None,
) -> Frame:
    """Compare two groups of samples for each gene, or without `labels` the mean with zero.

    `method` is ``"welch"``, ``"student"`` or ``"paired"``. `pairs` labels the unit that each sample
    comes from; without it, the groups' samples pair up in order. The estimate is the other group minus
    the `reference`, by default the first level. The table and its options are those of `coefficients`.
    """
    check_choice("method", method, ("welch", "student", "paired"))
    if pairs is not None and method != "paired":
        raise InputError("pairs needs method='paired'.")
    with computing(y, device, "y") as table:
        table.reject_non_finite(allow_missing=True)
        paired = method == "paired"
        label, first, second = "mean", np.arange(table.shape[0]), None
        if labels is not None:
            label, first, second = _two_groups(table, labels, reference, pairs, paired)
        sides = [None if index is None else table.space.index(index) for index in (first, second)]
        summaries = table.rows.transposed().stack(_summaries, *sides, paired)
        n, mean, squares = (summary.T for summary in fetch(*summaries))
        estimate, variance, df = _difference(n, mean, squares, pooled=method == "student")
        conditions = [n.sum(axis=0) == 0, np.isnan(variance), (variance == 0) & (estimate == 0), variance == 0]
        status = np.select(conditions, [NO_DATA, NO_DF, CONSTANT, EXACT], OK)
        found = Estimates(estimate[:, None], np.sqrt(variance)[:, None], df[:, None])
    return t_table(table.column_names, [label], found, status, Testing(adjust, "term", log10, confidence))


def _difference(n: Host, mean: Host, squares: Host, *, pooled: bool) -> tuple[Host, Host, Host]:
    """(genes) the estimate, its variance and its df, from (groups, genes) summaries of one group or two."""
    if len(n) == 1:
        df = n[0] - 1
        return mean[0], squares[0] / df / n[0], df
    if pooled:
        df = n.sum(axis=0) - 2
        variance = squares.sum(axis=0) / df * (1 / n).sum(axis=0)
    else:
        by_group = squares / (n - 1) / n
        variance = by_group.sum(axis=0)
        df = variance**2 / (by_group**2 / (n - 1)).sum(axis=0)
    return mean[0] - mean[1], variance, df


def _two_groups(table: Table, labels: Vector, reference: object, pairs: Vector, paired: bool) -> tuple[str, Host, Host]:
    """The comparison's label, the other group's samples, and the reference's. Pairs come in one order in both."""
    codes, levels = encode_labels(table.per_row(labels, "labels"), "labels")
    if len(levels) != 2:
        raise InputError(f"labels has the levels {name_some(levels)}; a t test compares two. For more, use lm.")
    base = 0 if reference is None else levels.index(find_level("labels", list(levels), reference))
    first, second = np.flatnonzero(codes != base), np.flatnonzero(codes == base)
    if pairs is not None:
        units, names = encode_labels(table.per_row(pairs, "pairs"), "pairs")
        counts = np.array([np.bincount(units[side], minlength=len(names)) for side in (first, second)])
        odd = (counts != 1).any(axis=0)
        if odd.any():
            raise InputError(
                f"Each pair needs one sample of each group; see {name_some(np.asarray(names)[odd].tolist())}."
            )
        first, second = first[np.argsort(units[first])], second[np.argsort(units[second])]
    elif paired and len(first) != len(second):
        raise InputError(f"Groups of {len(first)} and {len(second)} samples cannot be paired in order; give pairs.")
    return f"{levels[1 - base]} - {levels[base]}", first, second


def _summaries(y: Array, first: Array, second: Array | None, paired: bool) -> tuple[Array, ...]:
    """(genes, groups) sizes, means and sums of squares; of the differences, if paired."""
    space = space_of(y).wide
    xp = space.xp
    sides = [take_rows(space.floats(y).T, index).T for index in (first, second) if index is not None]
    if paired and second is not None:
        sides = [sides[0] - sides[1]]
    found = []
    for values in sides:
        present = ~xp.isnan(values)
        n = xp.sum(space.floats(present), axis=1)
        mean = xp.sum(xp.where(present, values, 0.0), axis=1) / n
        _, squares, flat = centre_rows(values, present)
        found.append((n, mean, xp.where(flat, 0.0, squares)))
    return tuple(xp.stack(list(arrays), axis=1) for arrays in zip(*found, strict=True))
