"""Which genes of a mixed model have no residual variance, judged by least squares on [X Z].

The optimiser cannot tell: on such a gene the deviance has no minimum, and where the search stalls
depends on rounding, and so on the path that the other genes imposed.
"""

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import fetch, row_dots
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.linear.design import Design
from gpuexpr.linear.hypotheses import nested_basis
from gpuexpr.linear.profile import LARGEST_LOADING
from gpuexpr.linear.random import RandomDesign
from gpuexpr.linear.responses import Responses
from gpuexpr.linear.squares import Basis, inverse_of, solve_block


def lacks_residual(responses: Responses, design: Design, random: RandomDesign, separately: bool) -> Host:
    """(genes) whether the fixed and random effects together leave nothing of what the fixed ones leave."""
    joint = nested_basis(design.basis, random.z)[0]
    cost = joint.size if separately else 0
    placed = responses.space.floats(joint)
    (lacking,) = fetch(responses.stack(_lacks_residual, design, placed, separately, cost=cost, least=16))
    return np.asarray(lacking, bool)


def _lacks_residual(y: Array, weights: Array | None, basis: Basis, joint: Array, separately: bool) -> Array:
    """`joint` (samples, rank) is an orthonormal basis of [X Z]."""
    solved, residuals, weights = solve_block(y, weights, basis, separately)
    space = space_of(joint)
    if weights is None:
        left = residuals - residuals @ joint @ joint.T
        squares = row_dots(left, left)
        df = solved.n - joint.shape[1]
    else:
        whitening, kept, _ = inverse_of(joint.T @ (weights[..., None] * joint))
        coordinates = linalg.matvec(whitening.mT, linalg.matvec(whitening, (residuals * weights) @ joint))
        left = residuals - coordinates @ joint.T
        squares = row_dots(left * weights, left)
        df = solved.n - space.xp.sum(space.floats(kept), axis=1)
    # With no degree of freedom any gene is fitted exactly, which says nothing of its variance.
    return (df > 0) & (squares / df * LARGEST_LOADING**2 <= solved.rss / (solved.n - solved.rank))
