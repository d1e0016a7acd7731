"""One fitted mixture applied to rows: posteriors, labels, densities and draws."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuexpr.backend.ops import contiguous, long_product
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.mixture import student
from gpuexpr.mixture.distributions import Components, Pass, block_sizing, components, posteriors
from gpuexpr.mixture.expectation import centre_block
from gpuexpr.mixture.parameters import Parameters

#: What is computed of a block of centred rows.
Step: TypeAlias = Callable[[Array, Components, Pass], Array]
NOISE_LABEL = -1


def draw_rows(means: Host, covariances: Host, labels: Host, rng: np.random.Generator, df: Host | None = None) -> Host:
    """`covariances` is (K, d, d), (1, d, d) or (K, d)."""
    gaps = rng.standard_normal((len(labels), means.shape[1]))
    if covariances.ndim == 2:
        gaps *= np.sqrt(covariances)[labels]
    else:
        for k, root in enumerate(
            np.broadcast_to(np.linalg.cholesky(covariances), (len(means), *covariances.shape[1:]))
        ):
            gaps[labels == k] = gaps[labels == k] @ root.T
    return means[labels] + (gaps if df is None else gaps * student.draw_scales(df[labels], rng)[:, None])


class Exact:
    """One mixture's parameters, kept on the host as a batch of one, and passes that evaluate it on any rows."""

    def __init__(self, parameters: Parameters, log_sides: Host | None = None) -> None:
        self.parameters, self.log_sides = parameters, log_sides

    def placed(self, rows: Rows) -> tuple[Rows, Components]:
        """Rows and model about a common centre, which float32 needs far from the origin."""
        space, (proportions, means, _) = rows.space, self.parameters.gaussians
        centre = (proportions[0] @ means[0]).astype(space.host_dtype)
        model = components(self.parameters._replace(means=means - centre), self.log_sides)
        return rows.derive(centre_block, space.floats(centre)), model.placed(space)

    def stack(self, rows: Rows, step: Step, incomplete: bool) -> Array:
        centred, model = self.placed(rows)
        return centred.stack(step, model, Pass(incomplete), **block_sizing(model))


def shares(block: Array, model: Components, how: Pass) -> Array:
    return posteriors(block, model, how)[0]


def log_densities(block: Array, model: Components, how: Pass) -> Array:
    return posteriors(block, model, how)[1]


def likeliest(block: Array, model: Components, how: Pass) -> Array:
    return labels_of(shares(block, model, how), model.forms.means.shape[1])


def labels_of(posterior: Array, k: int) -> Array:
    xp = namespace(posterior)
    labels = xp.argmax(posterior, axis=1)
    return labels if posterior.shape[1] == k else xp.where(labels == k, NOISE_LABEL, labels)


def entropy(block: Array, weights: Array | None, model: Components, how: Pass) -> Array:
    return summed_entropy(shares(block, model, how), weights)


def summed_entropy(posterior: Array, weights: Array | None) -> Array:
    """(1) the weighted sum of minus the log of each row's largest posterior."""
    space = space_of(posterior)
    logs = space.xp.log(space.xp.max(contiguous(posterior.T), axis=0))
    return -long_product(logs[None, :], space.ones(posterior.shape[0]) if weights is None else weights)
