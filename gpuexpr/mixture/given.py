"""A start that the user gives: labels, posteriors, parameters or an earlier fit."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.aliases import Array
from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.kernels.whitened import Densities
from gpuexpr.backend.space import Host, is_array, map_arrays, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture import layouts
from gpuexpr.mixture.distributions import densities, with_noise
from gpuexpr.mixture.evaluation import NOISE_LABEL
from gpuexpr.mixture.expectation import WHITENED
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Parameters
from gpuexpr.mixture.result import Fit
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.starts import GIVEN, Starts
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, check_same_names, encode_labels

#: Labels or posteriors; parameters by name or in the order of `Gaussians`; or a fit.
Init: TypeAlias = Data | Mapping[str, Data] | tuple[Data, Data, Data] | Fit
Blur: TypeAlias = Callable[[Densities, Array], tuple[Array, Array]]


def user_start(
    table: Table, data: Prepared, init: Init, k: int, layout: str = layouts.FULL, blur: Blur | None = None
) -> Starts:
    """A start from labels (n), posteriors (n, K), parameters, or an earlier fit. `blur` is the regularizer's."""
    has_noise = data.ordered.log_sides is not None
    if (named := as_parameters(init, table.column_names)) is not None:
        noise, df = getattr(init, "noise_proportion", 0.0), getattr(init, "df", None)
        parameters = Parameters(
            *checked_parameters(named, data.centre, k),
            noise=np.array([noise]) if noise and has_noise else None,
            df=None if df is None else to_host(df)[None].astype(np.float64),
        )
        placed = map_arrays(data.ordered.space.wide.floats, parameters)
        blurred = None if blur is None or df is None else blur(densities(placed)[0], placed.proportions * data.total)
        found = data.ordered.expect(placed, WHITENED, blur=blurred)
        if not to_host(found.valid)[0]:
            raise InputError("init's covariances are too small beside the data's; start from wider ones.")
        return Starts((f"{GIVEN} parameters",), on_host(found.moments).reduced(layout))
    given = table.per_row(init, "init")
    posteriors = _checked_posteriors(table, given, k, has_noise)
    moments = on_host(data.ordered.moments_of(posteriors[:, :k], layout))
    if posteriors[:, k:].any():
        weights = None if data.ordered.weights is None else to_host(data.ordered.weights)
        moments = with_noise(moments, np.average(posteriors, axis=0, weights=weights).astype(np.float64)[None])
    return Starts((f"{GIVEN} labels" if given.ndim == 1 else f"{GIVEN} posteriors",), moments)


def _checked_posteriors(table: Table, given: Host, k: int, has_noise: bool) -> Host:
    """(n, K), or with the noise as a further column."""
    if given.ndim == 1:
        is_noise = (given == NOISE_LABEL) & has_noise
        codes = np.full(len(given), k)
        codes[~is_noise], levels = encode_labels(given[~is_noise], "init")
        if len(levels) != k:
            raise InputError(f"init has {len(levels)} distinct labels, but {k} components are asked for.")
        return (codes[:, None] == np.arange(k + has_noise)).astype(table.space.host_dtype)
    posteriors = as_numbers(given, "init").astype(table.space.host_dtype)
    if posteriors.shape[1:] not in ((k,), (k + has_noise,)):
        raise InputError(f"init has shape {posteriors.shape}; posteriors must be {table.shape[0]} x {k + has_noise}.")
    sound = (posteriors >= 0).all(axis=1) & (np.abs(posteriors.sum(axis=1) - 1) < 0.02)
    if not sound.all():
        raise InputError(f"init's posteriors must be >= 0 and sum to 1; see {table.name_rows(np.flatnonzero(~sound))}.")
    return posteriors


def as_parameters(init: Init, columns: Names) -> Mapping[str, Data] | None:
    """The parameters in a fit of these `columns`, a dict or a triple; None if `init` is none of those."""
    if all(hasattr(init, name) for name in Gaussians._fields):
        check_same_names(getattr(init, "column_names", None), columns, "init", "the variables of x")
        return {name: getattr(init, name) for name in Gaussians._fields}
    if isinstance(init, tuple) and len(init) == 3 and (is_array(init[1]) or np.ndim(init[1])):
        return dict(zip(Gaussians._fields, init, strict=True))
    return init if isinstance(init, Mapping) else None


def checked_parameters(given: Mapping[str, Data], centre: Host, k: int) -> Gaussians:
    d = len(centre)
    shapes = {"proportions": (k,), "means": (k, d), "covariances": (k, d, d)}
    if set(given) != set(shapes):
        raise InputError(f"init's parameters must be named {', '.join(shapes)}; it has {', '.join(given)}.")
    arrays = []
    for name, shape in shapes.items():
        values = as_numbers(given[name], f"init's {name}").astype(np.float64)
        is_one_number_each = d == 1 and values.size == k
        if not (values.shape == shape or is_one_number_each) or not np.isfinite(values).all():
            raise InputError(f"init's {name} must be finite, with shape {shape}; it has shape {values.shape}.")
        arrays.append(values.reshape(1, *shape))
    proportions, means, covariances = arrays
    if (proportions <= 0).any():
        raise InputError("init's proportions must be positive.")
    if not linalg.cholesky(covariances)[1].all():
        raise InputError("init's covariances must be positive definite.")
    return Gaussians(proportions / proportions.sum(), means - centre, covariances)
