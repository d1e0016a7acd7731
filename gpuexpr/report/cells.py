"""The parts of a page that are about single cells."""

from dataclasses import replace

import pandas as pd

from gpuexpr import plot
from gpuexpr.errors import name_some
from gpuexpr.plot.cells import depths, dispersions
from gpuexpr.report import methods, models
from gpuexpr.report.effects import Effects
from gpuexpr.report.page import Page
from gpuexpr.study.cell_types import ByCellType
from gpuexpr.study.cells import Cells
from gpuexpr.study.pseudobulk import N_CELLS

_MOST_VOLCANOES = 12


def preparation(page: Page, cells: Cells) -> None:
    page.section("Cells and genes")
    caption = "The counts of each cell. A second heap at the left is empty droplets or debris; see --min-counts."
    if not cells.were_logs:
        page.draw("cells depths", caption, depths, cells.totals)
    caption = f"Each gene's dispersion against its mean. The {cells.shape[1]:,} that were kept are blue."
    page.draw("cells variable genes", caption, dispersions, cells.genes)


def cell_types(page: Page, found: ByCellType, alpha: float, adjust: str) -> None:
    effects = {name: Effects(study, alpha) for name, study in found.studies.items()}
    counts = pd.concat(
        [models.counts_table(own).assign(samples=len(own.study.samples)) for own in effects.values()],
        keys=list(effects),
        names=["cell type", None],
    ).droplevel(1)
    _findings(page, effects, adjust)
    page.methods.append(
        f"Each {found.column} was analysed separately; the figures given are those of {next(iter(effects))}."
    )
    page.methods += methods.expression(next(iter(found.studies.values())), alpha, adjust, page.options)
    if not page.is_drawn:
        return
    page.section("Genes up and down")
    page.table(f"At an adjusted p-value below {alpha:g}", counts, index=True)
    page.section("What changed")
    pairs = [(name, term) for name, own in effects.items() for term in own.with_findings]
    pairs = pairs or [(name, term) for name, own in effects.items() for term in list(own.by_term)[:1]]
    for name, term in pairs[:_MOST_VOLCANOES]:
        models.draw_volcano(page, effects[name], term, "log2 fold change", within=name)
    page.section("Every gene")
    listings = {
        name: models.every_gene(own, "log2 fold change", "log2 counts per million") for name, own in effects.items()
    }
    # The first view is the one shown, and the last are those dropped for room.
    ordered = sorted(listings, key=lambda name: not effects[name].with_findings)
    views = {f"{name}: {term}": view for name in ordered for term, view in listings[name].views.items()}
    if views:
        page.listing(replace(next(iter(listings.values())), views=views))
    page.section("The sums")
    sums = found.sums.samples
    caption = "How many cells each sum has. A sum of few cells is noisier, which its weights allow for only in part."
    page.draw("cells per sum", caption, plot.boxes_by_group, sums[N_CELLS], sums[found.column])
    page.table("The samples that were tested", sums, index=True, file="pseudobulk_samples.tsv")


def _findings(page: Page, effects: dict[str, Effects], adjust: str) -> None:
    fold = page.options.get("min_log2_fold")
    silent = [name for name, own in effects.items() if not own.with_findings]
    for name, own in effects.items():
        page.findings += [f"{name}: {models.finding(own, term, adjust, fold)}" for term in own.with_findings[:3]]
    if silent:
        alpha = effects[silent[0]].alpha
        page.findings.append(f"No gene is up or down at {alpha:g} ({adjust} adjustment) in {name_some(silent, 20)}.")
