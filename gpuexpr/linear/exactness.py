"""Which genes of a mixed model have no residual variance, judged by least squares on [X Z].

The optimiser cannot tell: on such a gene the deviance has no minimum, and where the search stalls
depends on rounding, and so on the path that the other genes imposed.
"""

import numpy as np

from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import Host
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.profile import LARGEST_LOADING
from gpuexpr.linear.responses import Responses
from gpuexpr.linear.squares import Solved


def lacks_residual(responses: Responses, fixed: Solved, joint: Basis) -> Host:
    """(genes) whether the fixed and random effects together leave nothing of what the `fixed` ones leave."""
    both = responses.solve(joint)
    rss, df, joint_rss, joint_df = fetch(fixed.rss, fixed.n - fixed.rank, both.rss, both.n - both.rank)
    # With no degree of freedom any gene is fitted exactly, which says nothing of its variance.
    return np.asarray((joint_df > 0) & (joint_rss / joint_df * LARGEST_LOADING**2 <= rss / df))
