"""One fitted mixture applied to rows: posteriors, labels, densities and draws."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuexpr.backend.kernels.softmax import exponentiate
from gpuexpr.backend.kernels.whitened import Densities, log_terms, shares
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, map_arrays, namespace
from gpuexpr.mixture.expectation import centre_block, densities, whitened_cost
from gpuexpr.mixture.gaussians import Gaussians

#: What is computed of a block of centred rows.
Step: TypeAlias = Callable[[Array, Densities], Array]


def draw_rows(means: Host, covariances: Host, labels: Host, rng: np.random.Generator) -> Host:
    rows = rng.standard_normal((len(labels), means.shape[1]))
    for k, root in enumerate(np.linalg.cholesky(covariances)):
        members = labels == k
        rows[members] = rows[members] @ root.T + means[k]
    return rows


class Exact:
    """One mixture's parameters, kept on the host, and passes that evaluate it on any rows."""

    def __init__(self, parameters: Gaussians) -> None:
        self.parameters = parameters

    def placed(self, rows: Rows) -> tuple[Rows, Densities]:
        """Rows and model about a common centre, which float32 needs far from the origin."""
        space = rows.space
        proportions, means, covariances = self.parameters
        centre = (proportions @ means).astype(space.host_dtype)
        batch_of_one = Gaussians(proportions[None], (means - centre)[None], covariances[None])
        model, _ = densities(batch_of_one)
        return rows.derive(centre_block, space.floats(centre)), map_arrays(space.floats, model)

    def stack(self, rows: Rows, step: Step) -> Array:
        centred, model = self.placed(rows)
        return centred.stack(step, model, cost=whitened_cost(model, False), least=64)

    def posteriors(self, rows: Rows, fused: bool = False) -> Array:
        centred, model = self.placed(rows)
        return centred.stack(shares, model, fused, cost=whitened_cost(model, False), least=64)


def likeliest(block: Array, model: Densities) -> Array:
    return namespace(block).argmax(log_terms(block, model)[0][0, ...], axis=0)


def log_densities(block: Array, model: Densities) -> Array:
    _, _, log_totals = exponentiate(log_terms(block, model)[0])
    return log_totals[0, :]
