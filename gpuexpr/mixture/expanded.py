"""The E-step of complete Gaussian rows as two matrix products and a softmax.

A log-density is linear in (1, x, xx'). Diagonal covariances need only the squares among those products, and a shared
one needs none: its quadratic term is the same for all components, so the rows' total scatter gives its sum.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.kernels.whitened import Densities
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.mixture import layouts
from gpuexpr.mixture.distributions import with_noise
from gpuexpr.mixture.parameters import Moments, moments_from

#: A pass for (starts, K, features) coefficients, and whether they are relative: its sums, and the log-likelihoods.
Summing: TypeAlias = Callable[[Array, bool], Sequence[Array]]


def expanded_moments(
    summing: Summing, forms: Densities, noise_level: Array | None, products: Array | None, relative: bool
) -> tuple[Moments, Array]:
    """`noise_level` is (starts) log-densities. `products` is the rows' (d, d) sum, for a shared covariance."""
    home, (starts, k, d) = space_of(forms.means), forms.means.shape
    xp, whitening = home.xp, forms.whitening
    precisions = whitening * whitening if whitening.ndim == 3 else whitening.mT @ whitening
    coefficients = _coefficients(forms, precisions, with_products=products is None)
    if noise_level is not None:
        flat = xp.concat([noise_level[:, None, None], home.zeros(starts, 1, coefficients.shape[2] - 1)], axis=2)
        coefficients = xp.concat([coefficients, flat], axis=1)
    sums, log_likelihood = _against_broadest(summing, coefficients, forms) if relative else summing(coefficients, False)
    if products is not None:
        log_likelihood = log_likelihood - xp.sum(precisions * products, axis=(1, 2, 3)) / 2
        second = xp.broadcast_to(products, precisions.shape)
    elif whitening.ndim == 3:
        second = sums[:, :k, d + 1 :]
    else:
        second = xp.reshape(xp.take(sums[:, :k, :], home.adopt(_triangle(d)[2]), axis=-1), (starts, k, d, d))
    moments = moments_from(sums[:, :k, 0], sums[:, :k, 1 : d + 1], second, 0.0)
    return with_noise(moments, sums[..., 0]), log_likelihood


def _coefficients(forms: Densities, precisions: Array, with_products: bool) -> Array:
    home, (starts, k, d) = space_of(forms.means), forms.means.shape
    xp, layout = home.xp, layouts.layout_of(precisions, k)
    if layout == layouts.DIAGONAL:
        slopes, curvatures = precisions * forms.means, [precisions * -0.5]
    elif not with_products:
        slopes, curvatures = forms.means @ precisions[:, 0, ...], []
    else:
        cells, multipliers, _ = _triangle(d)
        slopes, flat = linalg.matvec(precisions, forms.means), xp.reshape(precisions, (starts, k, d * d))
        curvatures = [xp.take(flat, home.adopt(cells), axis=-1) * home.floats(multipliers)]
    constants = forms.peaks - row_dots(slopes, forms.means) / 2
    return xp.concat([constants[..., None], slopes, *curvatures], axis=-1)


def _against_broadest(summing: Summing, coefficients: Array, forms: Densities) -> tuple[Array, Array]:
    xp = namespace(coefficients)
    tightness = xp.sum(xp.log(linalg.diagonal(forms.whitening)), axis=-1)
    order = xp.argsort(-tightness, axis=1)
    ordered = xp.take_along_axis(coefficients, order[..., None], axis=1)
    sums, log_likelihood = summing(ordered[:, :-1, :] - ordered[:, -1:, :], True)
    # The reference's own log-density is linear in the features, so their totals give its sum.
    log_likelihood = log_likelihood + row_dots(ordered[:, -1, :], xp.sum(sums, axis=1))
    return xp.take_along_axis(sums, xp.argsort(order, axis=1)[..., None], axis=1), log_likelihood


@cache
def _triangle(d: int) -> tuple[Host, Host, Host]:
    """Where each product sits in a flat d x d matrix, its multiplier, and the way back."""
    i, j = np.triu_indices(d)
    back = np.empty((d, d), np.int64)
    back[i, j] = back[j, i] = 1 + d + np.arange(len(i))
    return i * d + j, np.where(i == j, -0.5, -1.0), back.ravel()
