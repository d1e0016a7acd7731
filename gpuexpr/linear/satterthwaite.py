"""t and F tests of a block of mixed fits, with Satterthwaite's degrees of freedom or a posterior's."""

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, namespace, space_of
from gpuexpr.linear.hypotheses import estimable
from gpuexpr.linear.normal import inverse_of
from gpuexpr.linear.posterior import Posterior, contrast_variances, matched_t
from gpuexpr.linear.reml import Mixed


def _satterthwaite(mixed: Mixed, rows: Array) -> tuple[Array, Array]:
    """The variance of each of (genes or 1, m, r) contrasts, and its degrees of freedom."""
    variance, slopes = contrast_variances(mixed.covariance, mixed.slopes, rows)
    return variance, 2 / (row_dots(slopes @ mixed.uncertainty, slopes) + 2 / mixed.df[:, None])


def contrast_block(
    mixed: Mixed | Posterior, gram: Array, inverse: Array, contrasts: Array, threshold: float
) -> tuple[Array, ...]:
    """(genes, m) estimates of (m, r) contrasts, their variances and their degrees of freedom."""
    xp = namespace(gram)
    estimate = xp.where(estimable(contrasts, gram, inverse), mixed.coordinates @ contrasts.T, xp.nan)
    if isinstance(mixed, Posterior):
        return estimate, *matched_t(mixed, contrasts[None, ...], threshold=threshold)
    return estimate, *_satterthwaite(mixed, contrasts[None, ...])


def fixed_hypothesis(mixed: Mixed | Posterior, gram: Array, inverse: Array, rows: Array) -> tuple[Array, ...]:
    """The F test that (m, r) contrasts are all 0, for the genes whose samples determine every one."""
    space = space_of(gram)
    testable = space.xp.all(estimable(rows, gram, inverse), axis=1)
    rank = space.floats(testable) * rows.shape[0]
    return _f_test(mixed, space.xp.where(testable[:, None, None], rows, 0.0), rank)


def sequential_hypothesis(
    mixed: Mixed | Posterior, gram: Array, _: Array, columns: Array, lengths: Array, first: int, stepwise: bool
) -> tuple[Array, ...]:
    """The term's coefficients after the columns before it: each after its own predecessors, or all jointly."""
    space = space_of(gram)
    whitening, kept, _ = inverse_of(columns.T @ gram @ columns)
    rows = (whitening @ columns.T @ gram)[:, first:, :]
    own = whitening[:, first:, first:]
    rows = linalg.diagonal(own)[..., None] * rows if stepwise else own.mT @ rows
    rank = space.xp.sum(space.floats(kept[:, first:]), axis=1)
    return _f_test(mixed, rows / lengths[:, None], rank)


def _f_test(mixed: Mixed | Posterior, rows: Array, rank: Array) -> tuple[Array, ...]:
    """F, and its degrees of freedom matched to those of its independent t's (Fai and Cornelius 1996)."""
    space = space_of(rows)
    xp = space.xp
    rotation = linalg.eigh(rows @ mixed.covariance @ rows.mT)[1]
    independent = rotation.mT @ rows
    used = space.floats(space.arange(rows.shape[1])) < rank[:, None]
    if isinstance(mixed, Posterior):
        variance, df = matched_t(mixed, independent, used=used)
    else:
        variance, df = _satterthwaite(mixed, independent)
    t_squared = linalg.matvec(independent, mixed.coordinates) ** 2 / variance
    f = xp.sum(xp.where(used, t_squared, 0.0), axis=1) / rank
    return f, rank * xp.ones_like(f), _denominator_df(df, used, rank)


def _denominator_df(df: Array, used: Array, rank: Array) -> Array:
    """Those of the F distribution with the mean of the `used` squared t's. A square with 2 df or fewer has no mean."""
    xp = namespace(df)
    df = xp.where(used, df, xp.inf)
    mean = xp.sum(xp.where(used, df / (df - 2), 0.0), axis=1)
    lowest = xp.min(df, axis=1)
    matched = xp.where(lowest > 2, 2 * mean / (mean - rank), 2.0)
    alike = xp.max(xp.where(used, df, 0.0), axis=1) - lowest < 1e-6
    return xp.where(alike, lowest, matched)
