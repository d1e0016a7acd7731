"""Covariances that are singular but for rounding, which a Cholesky factorisation lets pass."""

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Host
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.layouts import SHARED, pooled, spread

#: Of a component's least variance to its greatest. Collapsed fits stall below 1e-13, where rounding holds them.
_FLATTEST = 1e-11


def has_singular_component(parameters: Gaussians, floors: Host) -> Host:
    """(starts) whether some component lies flat on a hyperplane, for parameters on the host.

    Shape counts rather than size, so that a tight cluster passes. A component must be flat both as measured and
    against the whole mixture: the first alone may come from the columns' units, the second from groups far apart.
    It is also singular if, in any direction, it is no wider than the (d) variances that rounding the data gives.
    """
    proportions, means, covariances = parameters
    gaps = means - proportions[:, None, :] @ means
    if covariances.ndim == 3:
        whole = pooled(proportions, covariances + gaps**2)
        flat = _are_unlike(covariances) & _are_unlike(covariances / whole)
        return np.count_nonzero(flat | (covariances <= floors).any(axis=-1), axis=1) > 0
    flat = _is_flat(covariances)
    if flat.any():
        whole = pooled(proportions, covariances) + spread(proportions, gaps, SHARED)
        whitening = linalg.whitener(whole)[0]
        flat &= _is_flat(whitening @ covariances @ whitening.mT)
    # Judged on the precision, whose largest eigenvalue is exact however unlike the columns' floors are.
    white_rounding = linalg.whitener(covariances)[0] * np.sqrt(floors)
    within_rounding = _eigenvalues(white_rounding @ white_rounding.mT)[..., -1] >= 1
    return np.count_nonzero(flat | within_rounding, axis=1) > 0


def _is_flat(covariances: Host) -> Host:
    return _are_unlike(_eigenvalues(covariances))


def _are_unlike(variances: Host) -> Host:
    return ~(variances.min(axis=-1) > _FLATTEST * variances.max(axis=-1))


def _eigenvalues(matrices: Host) -> Host:
    finite = np.logical_and.reduce(np.isfinite(matrices), axis=(-2, -1))
    return np.where(finite[..., None], np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0.0)), np.nan)
