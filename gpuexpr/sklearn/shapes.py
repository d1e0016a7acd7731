"""A mixture's parameters in scikit-learn's shapes, and back in gpuexpr's. All of it is on the host, in float64."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from gpuexpr.backend.space import Host, Space, map_arrays
from gpuexpr.errors import InputError
from gpuexpr.mixture import families, layouts
from gpuexpr.mixture.evaluation import Exact
from gpuexpr.mixture.parameters import Parameters, each
from gpuexpr.mixture.result import MixtureFit, shown_fields
from gpuexpr.table.aliases import Data
from gpuexpr.table.intake import as_numbers

MODELS = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}


def checked(values: Data, name: str, shape: tuple[int, ...]) -> Host:
    """The messages here and below begin as scikit-learn's, which programs may match."""
    found = as_numbers(values, name).astype(np.float64)
    if found.shape != shape:
        raise InputError(f"The parameter '{name}' should have the shape of {shape}, but got {found.shape}.")
    if not np.isfinite(found).all():
        raise InputError(f"The parameter '{name}' should be finite.")
    return found


def checked_weights(values: Data, k: int) -> Host:
    weights = checked(values, "weights", (k,))
    if weights.min() < 0 or weights.max() > 1:
        raise InputError(
            "The parameter 'weights' should be in the range [0, 1], "
            f"but got max value {weights.min():.5f}, min value {weights.max():.5f}."
        )
    if abs(weights.sum() - 1) > 1e-6:
        raise InputError(f"The parameter 'weights' should be normalized, but got sum(weights) = {weights.sum():.5f}.")
    return weights


def in_layout(values: Data, name: str, kind: str, k: int, d: int) -> Host:
    """Matrices in the shape of a covariance type, as (K, d, d), (1, d, d) or (K, d) diagonals."""
    found = checked(values, name, {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}[kind])
    if kind == "spherical":
        return np.repeat(found[:, None], d, axis=1)
    return found[None] if kind == "tied" else found


def positive(values: Data, name: str, kind: str, k: int, d: int) -> Host:
    """`in_layout`, for covariances and precisions."""
    found = in_layout(values, name, kind, k, d)
    if found.ndim == 2:
        if (found <= 0).any():
            raise InputError(f"'{name}' should be positive.")
        return found
    # An inverse that was taken in float32 is only roughly symmetric.
    is_symmetric = np.abs(found - found.mT).max() <= 1e-4 * np.abs(found).max()
    if not is_symmetric or (np.linalg.eigvalsh(found) <= 0).any():
        raise InputError(f"'{name}' should be symmetric, positive-definite.")
    return (found + found.mT) / 2


def inverse_root(matrices: Host) -> Host:
    """The upper triangles U for which U U' is the inverse of each matrix."""
    if matrices.ndim == 2:
        return matrices**-0.5
    identity = np.eye(matrices.shape[-1])
    return np.stack([solve_triangular(root, identity, lower=True).T for root in np.linalg.cholesky(matrices)])


def squared(roots: Host) -> Host:
    return roots**2 if roots.ndim == 2 else roots @ roots.mT


def covariances_of(roots: Host) -> Host:
    """From roots of the precisions, whichever triangle they fill."""
    sizes = np.abs(roots) if roots.ndim == 2 else np.abs(np.linalg.slogdet(roots)[0])
    if not sizes.all():
        raise InputError("precisions_cholesky_ is singular.")
    return squared(1 / roots if roots.ndim == 2 else np.linalg.inv(roots).mT)


def attributes(mixture: MixtureFit, kind: str) -> dict[str, Host]:
    parameters = mixture._exact.parameters
    covariances, shown = parameters.covariances[0], shown_fields(parameters)
    roots = inverse_root(covariances)

    def shaped(matrices: Host) -> Host:
        if kind == "full":
            return np.array(layouts.in_full(matrices[None], mixture.n_components)[0])
        return np.array({"tied": matrices[0], "diag": matrices, "spherical": matrices[:, 0]}[kind])

    return {
        "weights_": shown["proportions"],
        "means_": shown["means"],
        "covariances_": shaped(covariances),
        "precisions_": shaped(squared(roots)),
        "precisions_cholesky_": shaped(roots),
    }


def mixture_of(
    weights: Host, means: Host, covariances: Host, model: str, space: Space, like: MixtureFit | None = None
) -> MixtureFit:
    """A mixture that no fit made. It takes its noise and its tails from `like`."""
    # The engine takes the log of a weight.
    weights = np.maximum(weights, np.finfo(np.float64).eps)
    gaussians = {"proportions": (weights / weights.sum())[None], "means": means[None], "covariances": covariances[None]}
    if like is not None and like.means.shape == means.shape:
        return _with(like, like._exact.parameters._replace(**gaussians), space)
    exact = Exact(Parameters(**gaussians))
    return MixtureFit(
        model=model,
        **map_arrays(space.floats, shown_fields(exact.parameters)),
        log_likelihood=math.nan,
        n_parameters=families.family(model).n_parameters(*means.shape),
        n_observations=math.nan,
        entropy=math.nan,
        converged=False,
        history=(),
        _exact=exact,
    )


def taken(fit: MixtureFit, order: Host, space: Space) -> MixtureFit:
    """These components of a fit. One that comes again is a spare, with next to no weight."""
    old = fit._exact.parameters
    new = each(lambda part: part[:, order] if part.ndim > 1 and part.shape[1] == fit.n_components else part, old)
    is_first = np.isin(np.arange(len(order)), np.unique(order, return_index=True)[1])
    new = new._replace(proportions=np.where(is_first, new.proportions, np.finfo(np.float64).eps))
    family, d = families.family(fit.model), old.means.shape[2]
    spare = family.n_parameters(len(order), d) - family.n_parameters(fit.n_components, d)
    return replace(_with(fit, new, space), n_parameters=fit.n_parameters + spare)


def _with(fit: MixtureFit, parameters: Parameters, space: Space) -> MixtureFit:
    shown = map_arrays(space.floats, shown_fields(parameters))
    return replace(fit, **shown, _exact=Exact(parameters, fit._exact.log_sides), _posterior=None)
