"""`sample_weights`: a weight for each sample, from its residuals in all genes (Ritchie et al. 2006).

The variance of a value is its gene's, over its sample's weight and any weight of its own. The samples' weights
maximise the restricted likelihood, with each gene's variance profiled out.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import column_sums, fetch, row_dots
from gpuexpr.backend.space import Array, Host, map_arrays, space_of
from gpuexpr.errors import InputError, warn
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.hypotheses import nested_basis
from gpuexpr.linear.random import build_random
from gpuexpr.linear.responses import Responses, take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import Basis, solve_block
from gpuexpr.table.containers import computing
from gpuexpr.table.result import Frame

#: So many imaginary genes, in which all samples are alike, steady the weights. limma has as many.
_PRIOR_GENES = 10
#: With one residual degree of freedom, a gene's residuals have the same pattern whichever sample is poor.
FEWEST_DF = 2
_MOST_STEPS, _LONGEST_STEP = 100, 2.0


class SampleWeights(NamedTuple):
    #: (samples) on the host. Their product is 1.
    weights: Host
    converged: bool


def sample_weights(y: Any, formula: str, samples: Any, *, weights: Any = None, device: str | None = None) -> Any:
    """A weight for each sample of samples x genes `y`, as limma's ``arrayWeights(method="reml")``.

    A sample that strays from the model in many genes gets a low one, and their product is 1. They are
    for ``lm(..., weights=)``, and come as a Series if `y` has names. `weights` are those that single
    values already have. A gene with missing values counts for the samples that it has. The groups of
    a random term are fitted as fixed ones. For counts, see ``voom(sample_weights=True)``.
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
    """(samples, rank) orthonormal columns of the model, with its random effects if they leave enough residuals."""
    if terms := split_formula(formula)[1]:
        joint = nested_basis(design.basis, build_random(terms, sheet, design).z)[0]
        if len(joint) - joint.shape[1] >= FEWEST_DF:
            return joint
    return design.basis


def required_weights(responses: Responses, span: Host, *, start: Host | None = None) -> Host:
    """`estimate_weights` for a user who asked for them, and must hear if they cannot be had."""
    found = estimate_weights(responses, span, start=start)
    if found is None:
        raise InputError(
            f"Sample weights need genes that vary, with at least {FEWEST_DF} residual degrees of freedom; the model "
            f"has {span.shape[1]} coefficients for {len(span)} samples. Fit fewer terms, or do without the weights."
        )
    if not found.converged:
        warn(f"The sample weights were still changing after {_MOST_STEPS} steps; the last ones were used.")
    return found.weights


def estimate_weights(
    responses: Responses, span: Host, *, start: Host | None = None, tolerance: float = 1e-4
) -> SampleWeights | None:
    """Fisher scoring on the log weights, a pass over the genes per step. None if no gene has residuals to judge by."""
    n, rank = span.shape
    separately = responses.weights is not None or responses.table.has_missing()
    log_weights, last_step, damping = np.zeros(n) if start is None else np.log(start), np.zeros(n), 1.0
    for _ in range(_MOST_STEPS):
        weights = np.exp(log_weights)
        basis = _weighted_basis(span, np.sqrt(weights))
        placed, cost = map_arrays(responses.space.floats, basis), max(3 * n, 4 * rank**2 * separately)
        sums = responses.genes.sum(
            _residual_sums, placed, separately, beside=(responses.weights,), cost=cost, least=400
        )
        observed, expected = fetch(*sums)
        if not expected.any():
            return None
        score = expected - observed + _PRIOR_GENES * (1 - weights)
        step = _scoring_step(score, _information(basis.q, expected) + np.diag(_PRIOR_GENES * np.maximum(weights, 1)))
        longest = np.abs(step).max()
        # The information is only the expected one, so steps that swing to and fro are shortened.
        damping = damping / 2 if step @ last_step < -0.5 * last_step @ last_step else min(1.25 * damping, 1.0)
        log_weights, last_step = log_weights + step * damping / max(longest / _LONGEST_STEP, 1), step
        if longest < tolerance:
            break
    return SampleWeights(np.exp(log_weights), bool(longest < tolerance))


def _weighted_basis(span: Host, roots: Host) -> Basis:
    q = np.linalg.qr(span * roots[:, None])[0]
    fits_constant = np.allclose(span @ span.sum(axis=0), 1)
    return Basis(q, roots, roots @ q if fits_constant else None, True)


def _residual_sums(y: Array, weights: Array | None, basis: Basis, separately: bool) -> tuple[Array, Array]:
    """(samples) sums over genes: of the squared residuals over the gene's variance, and of what those should be."""
    block = solve_block(y, weights, basis, separately)
    solved, weights = block.solved, block.weights
    residuals: Array = block.residuals
    space, df = space_of(residuals), solved.n - solved.rank
    xp = space.xp
    rounding = (100 * space_of(y).eps) ** 2 * (solved.tss + solved.n * solved.mean**2)
    telling = (df >= FEWEST_DF) & (solved.rss > rounding)
    precisions = xp.where(telling, df / solved.rss, 0.0)
    if weights is None:
        n_telling = xp.sum(space.floats(telling))
        return precisions @ (residuals * residuals), n_telling * (1 - row_dots(basis.q, basis.q))
    n, rank = basis.q.shape
    products = xp.reshape(linalg.outer(basis.q), (n, rank * rank))
    leverages = weights * (xp.reshape(solved.inverse, (-1, rank * rank)) @ products.T)
    expected = xp.where((weights > 0) & telling[:, None], 1 - leverages, 0.0)
    return precisions @ (weights * residuals * residuals), column_sums(expected)


def _information(q: Host, expected: Host) -> Host:
    """That of a complete gene, scaled to what each sample's residuals add up to. It sets the pace, not the answer."""
    residual_maker = np.eye(len(q)) - q @ q.T
    left = np.diag(residual_maker)
    genes = np.sqrt(np.where(left > 1e-8, np.maximum(expected, 0) / np.maximum(left, 1e-8), 0.0))
    return (residual_maker**2 - np.outer(left, left) / left.sum()) * np.outer(genes, genes)


def _scoring_step(score: Host, information: Host) -> Host:
    """The step whose entries sum to 0, which keeps the weights' product at 1."""
    free, level = np.linalg.solve(information, np.column_stack([score, np.ones(len(score))])).T
    return free - level * free.sum() / level.sum()
