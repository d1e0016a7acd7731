"""The page of `mixture`."""

from dataclasses import replace

import numpy as np

from gpuexpr import plot
from gpuexpr.errors import counted
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.plot.components import MOST_VARIABLES, percent, profile_map
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.report.symbols import symbols_for
from gpuexpr.study.explore.components import Profiles
from gpuexpr.table.aliases import Data, Frame

#: Beyond this many components, a sentence gives the range of their sizes.
_MOST_LISTED = 9


def mixtures(
    page: Page,
    selection: MixtureSelection,
    noun: str,
    *,
    shown: Data,
    labels: Frame,
    profiles: Profiles,
    components: Frame,
    has_missing: bool,
) -> None:
    """`shown` holds rows in the fit's coordinates, and `profiles` the means from before any axes."""
    best = selection.best
    _findings(page, selection, noun)
    page.methods += methods.mixtures(selection, noun, has_missing=has_missing)
    _figures(page, best, noun, shown, profiles)
    page.table("The components, and their means", components, file="components.tsv")
    page.table(f"The {noun} and their components", labels, index=True, file="labels.tsv")
    page.section("How the model was chosen")
    page.draw("criteria", f"{selection.criterion.upper()} of every model. Lower is better.", plot.criteria, selection)
    page.table("Models, best first", selection.table)
    page.table("Starts of the best model", best.starts)


def _findings(page: Page, selection: MixtureSelection, noun: str) -> None:
    best, table = selection.best, selection.table
    shares = ", ".join(map(percent, best.proportions))
    if best.n_components > _MOST_LISTED:
        shares = f"from {percent(min(best.proportions))} to {percent(max(best.proportions))}"
    page.findings.append(
        f"By {selection.criterion.upper()}, the {noun} are best described by model {best.model} with "
        f"{counted(best.n_components, 'component')} ({shares})."
    )
    if len(table) > 1:
        first, second = table.iloc[0], table.iloc[1]
        gap = second[selection.criterion] - first[selection.criterion]
        if np.isfinite(gap):
            page.findings.append(
                f"The next best, {second['model']} with {second['n_components']}, is {gap:.1f} higher."
            )
    kind = "Gaussian"
    if best.df is not None:
        limits = dict.fromkeys(f"{df:.3g}" for df in (min(best.df), max(best.df)))
        kind = f"Student, with {' to '.join(limits)} degrees of freedom"
    noise = f"Noise takes {percent(best.noise_proportion)}, with the label -1. " if best.noise_proportion else ""
    page.findings.append(f"The components are {kind}. {noise}{methods.regularization(best)}")


def _figures(page: Page, best: MixtureFit, noun: str, shown: Data, profiles: Profiles) -> None:
    count, width = profiles.means.shape
    if (symbols := symbols_for(profiles.variables, page.annotation)) is not None:
        profiles = replace(profiles, variables=symbols)
    height = float(np.clip(2.2 + 0.16 * count, 3.4, 8.0))
    page.draw(
        "components",
        f"The mean of each component's {noun}, in deviations from that of them all, and the component's size.",
        profile_map,
        best,
        profiles,
        size=(float(np.clip(4 + 0.17 * min(width, MOST_VARIABLES), 7.2, 11.0)), height),
    )
    page.draw(
        "uncertainty",
        f"How sure the {noun} of each component are. A component with much orange overlaps another.",
        plot.uncertainty,
        best,
        size=(5.8, max(4.5, height - 1)),
    )
    page.draw(
        "mixture",
        f"The {noun} by most probable component, on the first dimensions of the fit.",
        plot.mixture,
        shown,
        best,
        size=(5.8, 4.5) if count <= _MOST_LISTED else (8.4, 5.8),
    )
