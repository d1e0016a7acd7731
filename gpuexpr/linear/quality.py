"""`sample_weights`: a weight for each sample, from its residuals in all genes (Ritchie et al. 2006).

The variance of a value is its gene's, over its sample's weight and any weight of its own. The samples' weights
climb the restricted likelihood, with each gene's variance profiled out.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import column_sums, fetch, row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError, warn
from gpuexpr.linear.blocking import leading_levels, with_levels_first
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.normal import Basis, absorbing, gene_cost, largest_block
from gpuexpr.linear.random import build_random, joint_span
from gpuexpr.linear.responses import Responses, take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import Solved, has_value, rounding_share, solve_block
from gpuexpr.table.aliases import Data, Frame, Sheet, Vector
from gpuexpr.table.containers import computing

#: So many imaginary genes, in which all samples are alike, steady the weights. limma has as many.
_PRIOR_GENES = 10
#: With one residual degree of freedom, a gene's residuals have the same pattern whichever sample is poor.
FEWEST_DF = 2
#: Genes with missing values are left out if this many are complete, and at least half.
_FEWEST_COMPLETE = 200
_MOST_STEPS = 100
#: No log weight moves further in one step.
_LONGEST_STEP = 3.5
_GENES_PER_BLOCK = 400
#: The search ends when a step gains less than this per gene and sample, unless it takes a log weight this far back.
_TOLERANCE, _OVERSHOOT = 1e-5, 0.25
#: The information is summed over as many genes as have this many pairs of samples, or over the fewest.
_PAIRS, _FEWEST_GENES = 2_000_000, 20


class SampleWeights(NamedTuple):
    #: (samples) on the host. Their product is 1.
    weights: Host
    converged: bool


def sample_weights(y: Data, formula: str, samples: Sheet, *, weights: Data = None, device: str | None = None) -> Vector:
    """A weight for each sample of samples x genes `y`, as limma's ``arrayWeights(method="reml")``.

    A sample that strays from the model in many genes gets a low one, and their product is 1. They are
    for ``lm(..., weights=)``, and come as a Series if `y` has names. `weights` are those that single
    values already have. Genes with missing values are used, for the samples that they have, only if
    complete ones are few. The groups of a random term are fitted as fixed ones, unless they are pairs.
    For counts, see ``voom(sample_weights=True)``.
    """
    with computing(y, device, "y") as table:
        responses, per_sample = take_responses(table, weights)
        if per_sample is not None:
            raise InputError("weights has one value per sample, which is what is being estimated; give one per value.")
        sheet = joined_sheet(table, samples, [])
        design = build_design(split_formula(formula)[0], sheet, [])
        found = required_weights(responses, span_for_weights(formula, sheet, design))
        if table.row_names is None:
            return table.deliver(found)
    import pandas as pd

    return pd.Series(found, table.row_names, name="weight")


def span_for_weights(formula: str, sheet: Frame, design: Design) -> Host:
    """(samples, rank) orthonormal columns of the model, with its random effects if samples can still be told apart."""
    terms = split_formula(formula)[1]
    if not terms:
        return design.basis
    joint = joint_span(design, build_random(terms, sheet, design))
    n, rank = joint.shape
    if n - rank >= FEWEST_DF and twins(joint).sum() == twins(design.basis).sum():
        return joint
    return design.basis


def twins(span: Host) -> Host:
    """(samples, samples) which have the same residuals but for their sign, as the two of a pair or of a group do."""
    residual_maker = _residual_maker(span)
    variances = np.diag(residual_maker)
    fully_correlated = residual_maker**2 > 0.999 * np.outer(variances, variances) + 1e-12
    return fully_correlated | np.eye(len(span), dtype=bool)


def _residual_maker(span: Host) -> Host:
    """(samples, samples) I - H, which takes values to their residuals from orthonormal columns."""
    return np.eye(len(span)) - span @ span.T


def required_weights(responses: Responses, span: Host) -> Host:
    """`estimate_weights` for a user who asked for them, and must hear if they cannot be had."""
    found = estimate_weights(responses, span)
    if found is None:
        raise InputError(
            f"Sample weights need genes that vary, with at least {FEWEST_DF} residual degrees of freedom; the model "
            f"has {span.shape[1]} coefficients for {len(span)} samples. Fit fewer terms, or do without the weights."
        )
    if not found.converged:
        warn(f"The sample weights were still changing after {_MOST_STEPS} steps; the last ones were used.")
    return found.weights


def estimate_weights(responses: Responses, span: Host, *, tolerance: float | None = None) -> SampleWeights | None:
    """Fisher scoring on the log weights, a pass over the genes per step. None if no gene has residuals to judge by.

    Where single values have weights, limma's results are those of a tolerance that grows with the number of genes,
    and so are these by default. The weights then stay nearer 1 than at the maximum, which is the safer side: on real
    replicates, whose genes are correlated, going all the way gives more false findings.
    """
    n = len(span)
    separately = responses.weights is not None or responses.table.has_missing()
    fewest_values, informing, cost = 0, responses, 3 * n
    if separately:
        fewest_values = _fewest_values(responses)
        # The information only sets the pace of a search that goes to the end, so a rough one will do there.
        pairs = _PAIRS if tolerance is None else _PAIRS // 20
        informing = _spread_out(responses, pairs // n**2)
        cost = gene_cost(absorbing(span, np.ones(n)), responses.space)
    least = max(min(_GENES_PER_BLOCK, largest_block(responses.space) // cost), 1)

    log_weights, last_step = np.zeros(n), np.zeros(n)
    damping, converged = 1.0, False
    for steps_taken in range(_MOST_STEPS):
        weights = np.exp(log_weights)
        basis = weighted_basis(span, np.sqrt(weights))
        placed = responses.place(basis)
        arguments = placed, separately, fewest_values
        sums = responses.genes.sum(_residual_sums, *arguments, beside=(responses.weights,), cost=cost, least=least)
        observed, expected, counts = fetch(*sums)
        if steps_taken == 0 and not np.isfinite(observed).all():
            responses.reject_overflow()
        n_genes = counts.max()
        if not n_genes:
            return None
        if separately:
            information = _information(informing, placed, fewest_values, expected)
        else:
            information = n_genes * _of_complete_gene(basis.q)
        score = expected - observed + _PRIOR_GENES * (1 - weights)
        step = _scoring_step(score, information + _PRIOR_GENES * np.eye(n))

        gain = score @ step / (n_genes + _PRIOR_GENES) / (n - 1)
        enough = tolerance or _TOLERANCE * (1 if responses.weights is None else n_genes + _PRIOR_GENES)
        longest = np.abs(step).max()
        converged = bool(gain < enough and longest <= _LONGEST_STEP and _retreat(log_weights, step) < _OVERSHOOT)
        # The information is only the expected one, so steps that swing to and fro are shortened.
        swings = step @ last_step < -0.8 * last_step @ last_step
        damping = damping / 2 if swings else min(1.25 * damping, 1.0)
        log_weights = log_weights + step * damping / max(longest / _LONGEST_STEP, 1)
        last_step = step
        if converged:
            break
    return SampleWeights(np.exp(log_weights), converged)


def _retreat(log_weights: Host, step: Host) -> float:
    """The furthest that a step takes back a log weight which is more than 1 from 0."""
    return float(np.max(np.where(np.abs(log_weights) > 1, -step * np.sign(log_weights), 0.0)))


def _count_values(y: Array, weights: Array | None) -> Array:
    return space_of(y).xp.count_nonzero(has_value(y, weights), axis=1)


def _fewest_values(responses: Responses) -> int:
    """How many values a gene must have: all, as in limma, unless that leaves few genes, as it does in proteomics."""
    n = responses.genes.shape[1]
    counts = to_host(responses.genes.stack(_count_values, beside=(responses.weights,)))
    n_complete, n_measured = np.count_nonzero(counts == n), np.count_nonzero(counts)
    return n if n_complete >= max(_FEWEST_COMPLETE, n_measured / 2) else 0


def weighted_basis(span: Host, roots: Host) -> Basis:
    """Of a model's orthonormal columns, for samples whose weights have these square roots."""
    weighted, levels = span * roots[:, None], leading_levels(span)
    factors = [] if levels is None else [weighted[:, : levels.size]]
    return absorbing(with_levels_first(np.linalg.qr(weighted)[0], factors), roots)


def _is_telling(solved: Solved, y: Array, fewest_values: int) -> Array:
    """Which genes have residuals that are more than rounding, and enough of them."""
    rounding = rounding_share(space_of(y)) * (solved.tss + solved.n * solved.mean**2)
    return (solved.n - solved.rank >= FEWEST_DF) & (solved.n >= fewest_values) & (solved.rss > rounding)


def _residual_sums(
    y: Array, weights: Array | None, basis: Basis, separately: bool, fewest_values: int
) -> tuple[Array, Array, Array]:
    """(samples) sums over genes: of squared residuals over the gene's variance, of their expectations, and of 1."""
    space = space_of(basis.q)
    xp = space.xp
    residuals: Array
    solved, residuals, weights, normal = solve_block(y, weights, basis, separately)
    telling = _is_telling(solved, y, fewest_values)
    precisions = xp.where(telling, (solved.n - solved.rank) / solved.rss, 0.0)
    # The count is repeated for each sample, so that all three sums leave the device in one read.
    counts = xp.sum(space.floats(telling)) * space.ones(y.shape[1])
    if weights is None:
        return precisions @ (residuals * residuals), counts * (1 - row_dots(basis.q, basis.q)), counts
    leverages = weights * normal.fitted_variances(basis)
    expected = xp.where((weights > 0) & telling[:, None], 1 - leverages, 0.0)
    return precisions @ (weights * residuals * residuals), column_sums(expected), counts


def _of_complete_gene(q: Host) -> Host:
    """(samples, samples) the information of one gene that has all its values, and no weights of its own."""
    return _from_residual_makers(_residual_maker(q)[None, ...])[0]


def _from_residual_makers(makers: Array) -> tuple[Array, Array]:
    """The information of genes with these (genes, n, n) matrices I - H, and the sum of their diagonals."""
    xp, left = space_of(makers).xp, linalg.diagonal(makers)
    df = xp.maximum(xp.sum(left, axis=1, keepdims=True), 1.0)
    return xp.sum(makers * makers, axis=0) - left.T @ (left / df), xp.sum(left, axis=0)


def _information_block(y: Array, weights: Array | None, basis: Basis, fewest_values: int) -> tuple[Array, Array]:
    space = space_of(basis.q)
    block = solve_block(y, weights, basis, separately=True, residuals=False)
    used = space.xp.where(_is_telling(block.solved, y, fewest_values)[:, None], block.weights, 0.0)
    hats = linalg.outer(space.xp.sqrt(used)) * block.normal.fitted_covariances(basis)
    identities = space.floats(used > 0)[..., None] * space.eye(basis.q.shape[0])
    return _from_residual_makers(identities - hats)


def _spread_out(responses: Responses, count: int) -> Responses:
    """About `count` genes, at even steps through the table."""
    n_genes = responses.genes.shape[0]
    count = min(n_genes, max(count, _FEWEST_GENES))
    return responses.subset(np.linspace(0, n_genes - 1, count).astype(int))


def _information(some: Responses, basis: Basis, fewest_values: int, expected: Host) -> Host:
    """That of some genes, scaled up to what each sample's residuals should add up to in all of them."""
    n = len(expected)
    sums = some.genes.sum(_information_block, basis, fewest_values, beside=(some.weights,), cost=3 * n * n)
    information, expected_of_some = fetch(*sums)
    expected = np.maximum(expected, 0)
    is_seen = expected_of_some > 1e-6
    scales = np.sqrt(np.where(is_seen, expected / np.maximum(expected_of_some, 1e-6), 0.0))
    # A sample that none of these genes has is taken to be independent of the others.
    return information * np.outer(scales, scales) + np.diag(np.where(is_seen, 0.0, expected))


def _scoring_step(score: Host, information: Host) -> Host:
    """The step whose entries sum to 0, which keeps the weights' product at 1."""
    free, level = np.linalg.solve(information, np.column_stack([score, np.ones(len(score))])).T
    return free - level * free.sum() / level.sum()
