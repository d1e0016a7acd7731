"""The page of `mixture`."""

from typing import Any

import numpy as np

from gpuexpr import plot
from gpuexpr.errors import counted
from gpuexpr.mixture.selection import MixtureSelection
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.table.result import Frame


def mixtures(page: Page, selection: MixtureSelection, shown: Any, noun: str, labels: Frame) -> None:
    best, table = selection.best, selection.table
    shares = ", ".join(f"{share:.1%}" for share in best.proportions)
    page.findings.append(
        f"By {selection.criterion.upper()}, the {noun} are best described by model {best.model} with "
        f"{counted(best.n_components, 'component')} ({shares})."
    )
    if len(table) > 1 and np.isfinite(gap := table[selection.criterion][1] - table[selection.criterion][0]):
        page.findings.append(
            f"The next best, {table['model'][1]} with {table['n_components'][1]}, is {gap:.1f} higher."
        )
    page.draw("criteria", f"{selection.criterion.upper()} of every model. Lower is better.", plot.criteria, selection)
    page.draw("mixture", f"The {noun} by most probable component, on the first variables.", plot.mixture, shown, best)
    page.methods += methods.mixtures(selection, noun)
    page.table(f"The {noun} and their components", labels, index=True, file="labels.tsv")
    page.section("How the model was chosen")
    page.table("Models, best first", table)
    page.table("Starts of the best model", best.starts)
