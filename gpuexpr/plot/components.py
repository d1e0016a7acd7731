"""Figures of what a mixture's components hold, a row for each."""

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import check_count, check_switch
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.plot.cluster import shading
from gpuexpr.plot.names import name_ticks, names_of
from gpuexpr.plot.style import NOISE, Axes, canvas, colour, legend
from gpuexpr.study.explore.components import Profiles, class_shares, fitted_profiles, measured_profiles
from gpuexpr.table.aliases import Data

MOST_VARIABLES = 60
#: In deviations. Beyond it a colour grows no deeper, so that one rare component does not bleach the rest.
_DEEPEST = 3.0
#: Bands of the posterior with their colours, from the surest down, and the limits between them.
_BANDS = {"0.99 or more": "#0072B2", "0.9 to 0.99": "#9CCBEA", "0.7 to 0.9": "#F5C869", "under 0.7": "#D55E00"}
_LIMITS = (0.99, 0.9, 0.7)


def class_key(fit: MixtureFit, count: int) -> tuple[list[str], list[str]]:
    """The names and colours of the components, and of the noise if `count` reaches to it."""
    components = range(fit.n_components)
    return [*map(str, components), "noise"][:count], [*map(colour, components), NOISE][:count]


def component_means(
    fit: MixtureFit,
    x: Data | None = None,
    *,
    scale: bool = True,
    n_variables: int = MOST_VARIABLES,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of components by variables, beside each component's size.

    `x` holds any variables of the fit's rows, such as the markers behind principal axes. Without it the fit's own
    means are shown: for a mixture that the command saved, in the variables from before its axes. `scale` shows
    deviations from each variable's mean. Of more than `n_variables`, those that most mark each component are kept.
    """
    scale, n_variables = check_switch("scale", scale), check_count("n_variables", n_variables)
    profiles = fitted_profiles(fit) if x is None else measured_profiles(fit, x)
    return profile_map(fit, profiles, scale=scale, n_variables=n_variables, ax=ax)


def profile_map(
    fit: MixtureFit,
    profiles: Profiles,
    *,
    scale: bool = True,
    n_variables: int = MOST_VARIABLES,
    ax: Axes | None = None,
) -> Axes:
    """`component_means`, from means that are at hand."""
    ax = canvas(ax)
    gaps = profiles.standardized()
    shown = _marking(np.nan_to_num(gaps[: fit.n_components]), n_variables)
    shares = class_shares(fit)
    values = np.full((len(shares), len(shown)), np.nan)
    # The parameters give the noise no mean, and its row then stays blank.
    values[: len(gaps)] = (gaps if scale else profiles.means)[: len(shares), shown]
    reach = min(float(np.nanmax(np.abs(values), initial=0)), _DEEPEST) or 1.0
    palette, low, high = ("RdBu_r", -reach, reach) if scale else shading(values)
    image = ax.imshow(values, cmap=palette, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
    names, colours = class_key(fit, len(shares))
    total = gaps.shape[1]
    name_ticks(ax.xaxis, names_of(profiles.variables, total, shown), most=len(shown))
    name_ticks(ax.yaxis, names, rotation=0)
    ax.set_ylabel("component")
    if len(shown) < total:
        ax.set_xlabel(f"the {len(shown):,} of {total:,} variables that most mark the components", fontsize=8)
    ax.spines[:].set_visible(False)
    _sizes(ax.inset_axes((1.01, 0, 0.17, 1)), shares, colours)
    key = ax.figure.colorbar(image, cax=ax.inset_axes((1.2, 0.15, 0.018, 0.7)))
    key.set_label("deviations from the mean" if scale else "mean", fontsize=8)
    key.ax.tick_params(labelsize=7)
    return ax


def _marking(gaps: Host, most: int) -> Host:
    """Each component takes its most distinct variables in turn. They stand by the component that is highest in them."""
    turns = np.argsort(-np.abs(gaps), axis=1, kind="stable").T.ravel()
    chosen = turns[np.sort(np.unique(turns, return_index=True)[1])][:most]
    return chosen[np.lexsort((-gaps[:, chosen].max(axis=0), gaps[:, chosen].argmax(axis=0)))]


def _sizes(ax: Axes, shares: Host, colours: list[str]) -> None:
    bars = ax.barh(np.arange(len(shares)), shares, color=colours)
    ax.bar_label(bars, [percent(share) for share in shares], padding=2, fontsize=7 if len(shares) <= 30 else 6)
    ax.set(xlim=(0, 1.7 * shares.max()), ylim=(len(shares) - 0.5, -0.5), xticks=[], yticks=[])
    ax.set_xlabel("size", fontsize=8, loc="left")
    ax.spines[:].set_visible(False)


def percent(share: float) -> str:
    """A rare component must not read as 0.0%."""
    return f"{share:.1%}" if share >= 0.001 else f"{share:.2%}" if share >= 0.0001 else "<0.01%"


def uncertainty(fit: MixtureFit, x: Data | None = None, *, ax: Axes | None = None) -> Axes:
    """Each component's rows, by their posterior for it. With `x`, those rows in place of the fit's own."""
    ax = canvas(ax)
    posterior = to_host(fit.posterior if x is None else fit.predict_proba(x))
    count = posterior.shape[1]
    bands, shades = list(_BANDS), list(_BANDS.values())
    places = np.digitize(posterior.max(axis=1), _LIMITS)
    counts = np.bincount(posterior.argmax(axis=1) * len(bands) + places, minlength=count * len(bands))
    counts = counts.reshape(count, len(bands))
    sizes = counts.sum(axis=1)
    shares = 100 * counts / np.maximum(sizes, 1)[:, None]
    for band, shade in enumerate(shades):
        ax.barh(np.arange(count), shares[:, band], left=shares[:, :band].sum(axis=1), color=shade)
    names, _ = class_key(fit, count)
    name_ticks(ax.yaxis, [f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True)], rotation=0)
    ax.set(xlabel="% of its rows", ylabel="component (rows)", xlim=(0, 100), ylim=(count - 0.5, -0.5))
    legend(ax, bands, shades, title="posterior")
    return ax
