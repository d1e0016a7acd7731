"""The page of `mixture`."""

import numpy as np

from gpuexpr import plot
from gpuexpr.errors import counted
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.table.aliases import Data, Frame


def mixtures(page: Page, selection: MixtureSelection, shown: Data, noun: str, labels: Frame) -> None:
    best, table = selection.best, selection.table
    shares = ", ".join(f"{share:.1%}" for share in best.proportions)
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
    if table["n_components"].nunique() > 1 and best.n_components == table["n_components"].max():
        page.findings.append("That is the most components that were tried, so more may fit better; see --components.")
    page.draw("criteria", f"{selection.criterion.upper()} of every model. Lower is better.", plot.criteria, selection)
    page.draw(
        "mixture",
        f"The {noun} by most probable component, on the first dimensions of the fit.",
        plot.mixture,
        shown,
        best,
    )
    page.methods += methods.mixtures(selection, noun)
    page.table(f"The {noun} and their components", labels, index=True, file="labels.tsv")
    page.section("How the model was chosen")
    page.table("Models, best first", table)
    page.table("Starts of the best model", best.starts)
