"""What a mixture's components hold, in variables that a reader knows."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import long_product
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import computing
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import Names, align, check_same_names
from gpuexpr.table.result import make_frame
from gpuexpr.table.steps import Step


class AxesKept(Step):
    count: int
    explained: float
    NOTE = "The fit is on {count} principal axes, which explain {explained:.1%} of the variance; see {OPTION}."
    METHOD = "The data were reduced to {count} principal components, which hold {explained:.1%} of the variance."
    OPTION = "--axes"


@dataclass(frozen=True)
class Profiles:
    """The (classes, p) `means` of the components, and the (p) `centre` and `deviations` of all the rows."""

    means: Host
    centre: Host
    deviations: Host
    variables: Names

    def standardized(self) -> Host:
        return (self.means - self.centre) / np.where(self.deviations > 0, self.deviations, np.inf)


def class_shares(fit: MixtureFit) -> Host:
    """The proportions, with that of the noise last if the fit has any."""
    shares = to_host(fit.proportions).astype(np.float64)
    return np.append(shares, fit.noise_proportion) if fit.noise_proportion else shares


def fitted_profiles(fit: MixtureFit) -> Profiles:
    """From the parameters. The means of a fit that carries its axes are rebuilt from those."""
    shares, means, variances = (
        to_host(part).astype(np.float64) for part in (fit.proportions, fit.means, fit.variances)
    )
    if fit._projection is not None and (on := fit._projection.axes) is not None:
        return Profiles(means @ on.axes.T + on.mean, on.mean, on.deviations, fit._projection.variables)
    shares = shares / shares.sum()
    centre = shares @ means
    return Profiles(means, centre, np.sqrt(shares @ (variances + (means - centre) ** 2)), fit.column_names)


def measured_profiles(fit: MixtureFit, x: Data, device: str | None = None) -> Profiles:
    """Means of any variables of the fit's rows, weighted by their posteriors, over the values that are present."""
    posterior = to_host(fit.posterior)
    with computing(align(with_named_rows(x), fit.row_names, "x"), device) as table:
        if table.shape[0] != len(posterior):
            raise InputError(f"x has {table.shape[0]:,} rows, but the fit has {len(posterior):,}.")
        check_same_names(table.row_names, fit.row_names, "x", "the fit's rows")
        table.reject_non_finite(allow_missing=True)
        beside = (posterior.astype(table.space.host_dtype, copy=False),)
        totals, weights = map(to_host, table.rows.sum(_weighted_totals, beside=beside, cost=3 * table.shape[1]))
        with np.errstate(invalid="ignore", divide="ignore"):
            means, centre = totals / weights, totals.sum(axis=0) / weights.sum(axis=0)
            squares = to_host(table.rows.sum(_squares, table.space.floats(centre)))
            return Profiles(means, centre, np.sqrt(squares / weights.sum(axis=0)), table.column_names)


def _weighted_totals(block: Array, posterior: Array) -> tuple[Array, Array]:
    space = space_of(block)
    present, weights = ~space.xp.isnan(block), space.floats(posterior).T
    return long_product(weights, space.xp.where(present, block, 0.0)), long_product(weights, space.floats(present))


def _squares(block: Array, centre: Array) -> Array:
    xp = namespace(block)
    return long_product(space_of(block).ones(block.shape[0]), xp.where(xp.isnan(block), 0.0, block - centre) ** 2)


def component_table(fit: MixtureFit, profiles: Profiles) -> Frame:
    """A row per component and one, labelled -1, for noise. `profiles` are `measured_profiles`."""
    import pandas as pd

    posterior, count = to_host(fit.posterior), len(profiles.means)
    classes = to_host(fit.labels) % count
    sizes = np.bincount(classes, minlength=count)
    uncertainties = np.bincount(classes, 1 - posterior.max(axis=1), count) / np.where(sizes > 0, sizes, np.nan)
    columns = {
        "component": np.append(np.arange(fit.n_components), -1)[:count],
        "proportion": np.append(to_host(fit.proportions), fit.noise_proportion)[:count],
        "size": sizes,
        "uncertainty": uncertainties,
    }
    if fit.df is not None:
        columns["df"] = np.append(to_host(fit.df), np.nan)[:count]
    means = pd.DataFrame(profiles.means, columns=[f"mean_{name}" for name in profiles.variables])
    return pd.concat([make_frame(columns), means], axis=1)
