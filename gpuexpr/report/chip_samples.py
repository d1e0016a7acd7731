"""The parts of `compare`'s page that show the experiment as a whole: the samples, and the patterns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.patterns import Patterns
from gpuexpr.errors import counted
from gpuexpr.factor.pca import pca
from gpuexpr.plot import conditions as figures
from gpuexpr.report.page import Page
from gpuexpr.table.aliases import Frame

_MOST_ROWS, _MOST_PATTERNS, _PATTERNS_IN_ANSWER = 50_000, 12, 3
#: In reads. It keeps the noise of the emptiest rows out of the logs.
_PRIOR_COUNT = 4
_UNCHANGED = ("shared", "absent", "unclassified")


def samples_section(
    page: Page, values: Frame, conditions: "pd.Series[str]", outside_reads: Mapping[str, float] | None, are_counts: bool
) -> None:
    """Reads in peaks, PCA and correlations.

    `values` is rows x samples, as counts or as logs. `conditions` has one entry per column, in their order.
    `outside_reads` gives, by sample, the reads that fell in no row.
    """
    if not page.is_drawn:
        return
    page.section("The samples")
    conditions = pd.Series(np.asarray(conditions), values.columns, name="condition")
    table = conditions.to_frame().rename_axis("sample")
    if are_counts:
        shown = table["reads in rows"] = values.sum().rename("reads in the table's rows")
        if outside_reads is not None and all(name in outside_reads for name in values.columns):
            shown = (100 * shown / (shown + pd.Series(outside_reads)[values.columns])).rename("% of reads in peaks")
            table[shown.name] = shown
        caption = "Samples of one condition should be alike here; a low one had a weaker IP or less depth."
        page.draw("reads in peaks", caption, figures.sample_bars, shown, conditions)
    page.table("Samples", table, index=True)

    logs = _logs(values, are_counts)
    if len(logs) < 3 or logs.shape[1] < 3 or (logs.std() == 0).any() or (logs.std(axis=1) == 0).all():
        return
    caption = "The samples on their first principal axes. Replicates should lie together."
    page.draw("samples", caption, plot.factor_map, pca(logs.T, 2, device="cpu"), conditions)
    order = np.argsort(pd.factorize(conditions)[0], kind="stable")
    caption = "Correlations between the samples' log signals, by condition."
    page.draw("correlations", caption, figures.correlations, logs.iloc[:, order].corr(), size=(6.2, 5.2))


def _logs(values: Frame, are_counts: bool) -> Frame:
    """Evenly spaced rows that are complete, with counts brought to one depth."""
    rows = values.iloc[:: len(values) // _MOST_ROWS + 1].dropna().astype(float).reset_index(drop=True)
    if not are_counts:
        return rows
    rows = rows[rows.sum(axis=1) > 0]
    depths = rows.sum().clip(lower=1)
    return (rows * (depths.mean() / depths) + _PRIOR_COUNT).apply(np.log2)


def patterns_section(page: Page, patterns: Patterns, changes: Host, levels: Sequence[str]) -> None:
    """The commonest patterns, in the answer and as a heat map. `changes` and `levels` are `classify_patterns`'s."""
    sizes = patterns.sizes.drop(list(_UNCHANGED), errors="ignore")
    if sizes.empty:
        page.findings.append("No row has a pattern of gains or losses across the conditions.")
        return
    commonest = ", ".join(
        f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK} ({count:,})"
        for name, count in sizes.head(_PATTERNS_IN_ANSWER).items()
    )
    page.findings.append(
        f"Gains or losses from {levels[0]}: {counted(sizes.sum(), 'row')}, in {counted(len(sizes), 'pattern')}. "
        f"Commonest: {commonest}."
    )
    if not page.is_drawn:
        return
    page.section("Patterns")
    pattern, changes = patterns.table["pattern"].to_numpy(), np.column_stack([np.zeros(len(changes)), changes])
    bands = {str(name): changes[pattern == name] for name in sizes.index[:_MOST_PATTERNS]}
    caption = f"Each row's change from {levels[0]}, in the commonest patterns, with their numbers of rows."
    page.draw("patterns", caption, figures.patterns, bands, [str(level) for level in levels], size=(8.0, 6.0))
    medians = patterns.profiles.iloc[:, 1:].add_prefix("median log2 change in ")
    page.table(
        "Every pattern", pd.concat([patterns.sizes.rename("rows"), medians], axis=1).rename_axis("pattern"), index=True
    )
