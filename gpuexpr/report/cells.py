"""The parts of a page that are about single cells."""

from dataclasses import replace

import pandas as pd

from gpuexpr import plot
from gpuexpr.errors import counted, name_some
from gpuexpr.plot.cells import depths, dispersions
from gpuexpr.report import models
from gpuexpr.report.effects import GeneEffects
from gpuexpr.report.page import Page
from gpuexpr.study.cells.pseudobulk import N_CELLS
from gpuexpr.study.cells.variable_genes import Cells
from gpuexpr.study.expression.cell_types import ByCellType
from gpuexpr.table.aliases import Frame

_MOST_VOLCANOES = 12
#: How many of a cell type's effects get a sentence.
_MOST_SAID = 3
_UNIT, _LEVEL = "log2 fold change", "log2 counts per million"


def preparation(page: Page, cells: Cells) -> None:
    page.section("Cells and genes")
    if not cells.were_logs:
        caption = "The counts of each cell. A second heap at the left is empty droplets or debris; see --min-counts."
        page.draw("cells depths", caption, depths, cells.totals)
    caption = f"Each gene's dispersion against its mean. The {cells.shape[1]:,} that were kept are blue."
    page.draw("cells variable genes", caption, dispersions, cells.genes)


def cell_types(page: Page, found: ByCellType) -> None:
    effects = {name: GeneEffects(study) for name, study in found.studies.items()}
    _findings(page, effects)
    for name, fit in found.fit.items():
        page.warnings += [f"{name}: {sentence}" for sentence in models.troubled_fits(fit.status)]
    if not page.is_drawn:
        return
    page.section("Genes up and down")
    page.table(f"At an adjusted p-value below {next(iter(effects.values())).alpha:g}", _counts(effects), index=True)
    page.section("What changed")
    _volcanoes(page, effects)
    page.section("Every gene")
    _every_gene(page, effects)
    page.section("The sums")
    sums = found.sums.samples
    caption = "How many cells each sum has. A sum of few cells is noisier, which its weights allow for only in part."
    page.draw("cells per sum", caption, plot.boxes_by_group, sums[N_CELLS], sums[found.column])
    page.table("The samples that were tested", sums, index=True, file="pseudobulk_samples.tsv")


def _findings(page: Page, effects: dict[str, GeneEffects]) -> None:
    for name, own in effects.items():
        page.findings += [f"{name}: {models.finding(own, term)}" for term in own.with_findings[:_MOST_SAID]]
        if unsaid := own.with_findings[_MOST_SAID:]:
            page.findings.append(f"{name}: top.tsv has {counted(len(unsaid), 'more effect')} with findings.")
        page.findings += [f"{name}: {said}" for said in models.present_in_one_group(own.study)]
    silent = [name for name, own in effects.items() if not own.with_findings]
    if silent:
        rule = models.rule(effects[silent[0]])
        page.findings.append(f"No gene is up or down{rule} in {name_some(silent, 20)}.")
    if len(silent) == len(effects):
        page.findings += [
            f"{name}: {said}" for name in silent[:_MOST_SAID] for said in models.near_misses(effects[name])[:1]
        ]


def _counts(effects: dict[str, GeneEffects]) -> Frame:
    tables = {name: models.counts_table(own).assign(samples=len(own.study.samples)) for name, own in effects.items()}
    return pd.concat(tables, names=["cell type", None]).droplevel(1)


def _volcanoes(page: Page, effects: dict[str, GeneEffects]) -> None:
    """Of the effects with findings; or, if there are none, of each type's first."""
    drawn = [(name, term) for name, own in effects.items() for term in own.with_findings]
    if not drawn:
        drawn = [(name, term) for name, own in effects.items() for term in list(own.by_term)[:1]]
    for name, term in drawn[:_MOST_VOLCANOES]:
        models.draw_volcano(page, effects[name], term, _UNIT, within=name)


def _every_gene(page: Page, effects: dict[str, GeneEffects]) -> None:
    """One table, with a view for each type and effect."""
    listings = {name: models.every_gene(own, _UNIT, _LEVEL) for name, own in effects.items()}
    # The first view is the one shown, and the last are those dropped for lack of space.
    ordered = sorted(listings, key=lambda name: not effects[name].with_findings)
    views = {f"{name}: {term}": view for name in ordered for term, view in listings[name].views.items()}
    if views:
        page.listing(replace(next(iter(listings.values())), views=views))
