"""The page of `compare`."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.chip.ipip.annotation import CAVEAT
from gpuexpr.chip.ipip.calls import IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.model import GROUPS
from gpuexpr.errors import counted
from gpuexpr.intervals.regions import DIFFERENTIAL
from gpuexpr.plot.differences import scalings
from gpuexpr.plot.style import CALL_COLOURS, Axes
from gpuexpr.report.chip_samples import patterns_section, samples_section
from gpuexpr.report.listings import MOST_ROWS, Axis, Chart, Details, Listing, with_text_columns
from gpuexpr.report.page import Page
from gpuexpr.study.binding.result import DifferentialBinding
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.labels import natural_order

_MOST_CHROMOSOMES, _MOST_LEVELS = 25, 12
#: How many of the input's own columns are listed.
_MOST_OWN_COLUMNS = 6
#: The overlaps with the annotation that get a sentence.
_MOST_OVERLAPS = 4
_NOTABLE_P = 0.01
_PLACE = ("chrom", "start", "end")
_SCALES = {"counts": "stabilised counts", "log2": "log2 intensity", "none": "as given"}


def study(page: Page, found: DifferentialBinding, groups: int, threshold: float, fdr: float) -> None:
    if page.is_drawn:
        _samples(page, found)
    if found.by_level is not None:
        _levels(page, found, found.by_level, groups, fdr)
        return
    page.findings += _count_calls(found, groups, threshold, fdr)
    if found.regions is not None:
        page.findings.append(_count_regions(found.regions))
    page.section("What changed")
    page.draw("ma", _ma_caption(found), plot.ma, found, size=(7.0, 4.8))
    # The mixture has a figure of its own by the name of "calls".
    name = "sides" if found.method == "mixture" else "calls"
    page.draw(name, "Each row's two means, corrected, by call.", plot.sides, found, size=(6.2, 4.8))
    _scalings(page, {"": found})
    if page.is_drawn:
        _every_row(page, found)
    if page.is_drawn and found.regions is not None:
        _genome(page, found)
    if found.overlaps is not None:
        _annotation(page, found.overlaps)
    if found.method == "mixture" and found.fit is not None:
        _mixture(page, found.channels, found.fit, found.conditions, groups, threshold)
    if found.models is not None:
        _free_models(page, found.models)


def _samples(page: Page, found: DifferentialBinding) -> None:
    table, conditions = found._samples
    values, transform = pd.concat([table.reference, table.other], axis=1), found.channels.transform
    labels = pd.Series({name: condition for condition, names in conditions.items() for name in names})
    values = np.log2(values.where(values > 0)) if transform == "log2" else values
    samples_section(page, values, labels[values.columns], table.outside_reads, transform == "counts")


def _levels(
    page: Page, found: DifferentialBinding, by_level: dict[str, DifferentialBinding], groups: int, fdr: float
) -> None:
    """Each contrast in brief. Its rows are in its folder."""
    page.findings += [_count_calls(own, groups, 0, fdr)[0] for own in by_level.values()]
    if found._patterns is not None:
        levels = list(found._patterns.profiles.columns)
        changes = np.column_stack([by_level[level].calls["log2_fold_change"] for level in levels[1:]])
        patterns_section(page, found._patterns, changes, levels)
    page.section("What changed")
    for key, own in list(by_level.items())[:_MOST_LEVELS]:
        page.draw(f"ma {key}", f"{own.conditions[1]} against {own.conditions[0]}. {_ma_caption(own)}", plot.ma, own)
    counts = {key: own.calls["call"].value_counts(sort=False) for key, own in by_level.items()}
    table = pd.DataFrame(counts).T.rename_axis(index="contrast", columns=None)
    page.table("Calls by contrast", table.loc[:, table.any()], index=True)
    _scalings(page, by_level)
    regions = {key: own.regions for key, own in by_level.items() if own.regions is not None and len(own.regions)}
    if page.is_drawn and regions:
        page.section("The surest regions")
        surest = pd.concat(
            {key: own.head(MOST_ROWS // len(regions)) for key, own in regions.items()}, names=["contrast"]
        )
        title = "Regions, surest first within each contrast (0-based starts)"
        page.listing(_on_ma_plot(title, surest.reset_index(level=0).reset_index(drop=True), found, names=[]))


def _scalings(page: Page, results: dict[str, DifferentialBinding]) -> None:
    """Side by side, where more than one applies."""
    shown = {key: own for key, own in results.items() if own.scalings is not None and len(own.scalings) > 1}
    if not shown:
        return
    page.section("What depends on the scaling")
    caption = "The calls under each scaling, the one used first. The dark part is called under all of them."
    for key, own in list(shown.items())[:_MOST_LEVELS]:
        page.draw(f"scalings {key}", f"{key}. {caption}" if key else caption, scalings, own, size=(5.8, 2.6))
    table = pd.concat({key: own.scalings for key, own in shown.items()}, names=["contrast"])
    page.table("Calls by scaling", table.reset_index(level=0, drop=len(results) == 1))


def _every_row(page: Page, found: DifferentialBinding) -> None:
    """The regions, and the rows behind them unless they are too many for a page."""
    has_regions = found.regions is not None
    page.section("Every region" if has_regions else "Every row")
    if found.regions is not None and len(found.regions):
        title = "Regions, surest first (0-based starts)"
        page.listing(_on_ma_plot(title, found.regions, found, names=[], file="regions.tsv"))
    if has_regions and len(found.calls) > MOST_ROWS:
        page.notes.append(f"The page lists the regions; calls.tsv has each of the {len(found.calls):,} rows.")
        return
    own = _own_columns(found.calls, has_places=has_regions)
    rows = found.calls[[*own, "call", "log2_fold_change", "q", "mean_reference", "mean_other", "stable"]]
    names = []
    if own:
        # Beside a position, only text that differs from row to row is a better name.
        first = rows[own[0]]
        if not has_regions or (first.dtype.kind == "O" and first.is_unique):
            names.append(str(own[0]))
    title = "All rows, surest first"
    if found.table.intervals is not None:
        places = found.table.intervals[list(_PLACE)].set_axis(rows.index)
        rows = pd.concat([places, rows], axis=1)
        title += " (0-based starts)"
    page.listing(_on_ma_plot(title, rows, found, names=names, file="calls.tsv", sort_by="q", is_minor=has_regions))


def _own_columns(calls: Frame, *, has_places: bool) -> list[Hashable]:
    """The first of those that came with the input. Positions are left to the columns that are 0-based."""
    own = list(calls.columns[: calls.columns.get_loc("call")])
    if has_places:
        own = [name for name in own if str(name).lower() not in (*_PLACE, "chr")]
    return own[:_MOST_OWN_COLUMNS]


def _on_ma_plot(title: str, rows: Frame, found: DifferentialBinding, **details: Unpack[Details]) -> Listing:
    shown = with_text_columns(rows.assign(mean=(rows["mean_reference"] + rows["mean_other"]) / 2))
    level = Axis("mean", "mean signal", "linear" if found.channels.transform == "none" else "log")
    change = Axis("log2_fold_change", "log2 fold change")
    charts = [Chart("MA plot", level, change), Chart("Volcano plot", change, Axis("q", "-log10 q", "-log10"))]
    details["charts"] = charts
    details["optional"] = [("mean_reference", "mean_other"), "confidence"]
    return Listing(title, {"": shown}, colour_by="call", colours=CALL_COLOURS, **details)


def _count_calls(found: DifferentialBinding, groups: int, threshold: float, fdr: float) -> list[str]:
    reference, other = found.conditions
    counts = found.calls["call"].value_counts()
    total = len(found.calls)
    shares = {name: f"{count:,} ({count / total:.1%})" for name, count in counts.items()}
    rate = "" if found.method == "mixture" else f", at a false discovery rate of {fdr:g}"
    if groups == 2:
        changed = f"{shares['different']} differ between {reference} and {other}"
    elif found.method == "input":
        changed = f"{shares['enriched']} are enriched in {other} over {reference}"
    else:
        changed = (
            f"{shares['enriched']} are enriched and {shares['depleted']} depleted in {other}, compared with {reference}"
        )
    others = [f"{shares[name]} are {name}" for name in ("identical", "background") if counts[name]]
    unclassified = f"{shares['unclassified']} unclassified at a threshold of {threshold:g}"
    is_changed = found.calls["call"].isin(DIFFERENTIAL)
    sure = ""
    if found.scalings is not None and len(found.scalings) > 1 and is_changed.any():
        sure = f" Of these calls, {(is_changed & found.calls['stable']).sum():,} hold under every scaling."
    return [
        f"Of {total:,} rows, {changed}{rate}.{sure}",
        f"{', '.join(others)}, and {unclassified}." if others else f"{unclassified}.",
    ]


def _count_regions(regions: Frame) -> str:
    bases = (regions["end"] - regions["start"]).sum()
    return f"The differential rows form {counted(len(regions), 'region')}, covering {bases:,} bases."


def _ma_caption(found: DifferentialBinding) -> str:
    caption = "Each row's change, after the correction, against its signal."
    if found.trend is None or found.method == "input":
        return caption
    done = "removed from the points" if found.trend["removed"].all() else "seen, and left in the points"
    return f"{caption} The dashed line is the trend that was {done}."


def _mixture(
    page: Page, channels: Channels, fit: IPComparison, names: tuple[str, str], groups: int, threshold: float
) -> None:
    page.findings.append(_starts(fit))
    page.section("The mixture")
    caption = f"The values that were fitted ({_SCALES[channels.transform]}), by call. Ellipses hold 95% of each group."
    page.draw(
        "calls", caption, plot.calls, channels, fit, groups=groups, threshold=threshold, names=names, size=(7.6, 6.2)
    )
    means = {"mean reference": fit.means[:, 0], "mean other": fit.means[:, 1]}
    page.table("Fitted groups", pd.DataFrame({"group": GROUPS, "proportion": fit.proportions, **means}))
    page.table("Variants of the model", fit.variants)
    page.table("Starts", fit.starts)


def _starts(fit: IPComparison) -> str:
    reached = f"{fit.n_structured_starts} of {len(fit.starts)} starts reached the expected structure"
    if fit.n_structured_starts < 2:
        return f"{reached}."
    if fit.most_calls_changed == 0:
        return f"{reached}, all with the same calls."
    verb = "differs" if fit.most_calls_changed == 1 else "differ"
    return f"{reached}; up to {counted(fit.most_calls_changed, 'call')} {verb} between them and the one kept."


def _genome(page: Page, found: DifferentialBinding) -> None:
    page.section("Along the genome")
    intervals, rows = found.placed()
    calls, features = rows["call"].array, found.features
    sizes = intervals["chrom"].value_counts()
    largest = set(sizes[sizes > 0].index[:_MOST_CHROMOSOMES])
    if np.count_nonzero(sizes) > _MOST_CHROMOSOMES:
        page.notes.append(f"Calls are drawn along the {_MOST_CHROMOSOMES} chromosomes with the most rows.")
    height = 1.7 if features is None else 2.2
    for place, name in enumerate(sorted(largest, key=lambda name: natural_order(str(name)))):
        caption = f"Calls along {name}."
        if place == 0:
            caption += " A track is darker where more of the rows have its call."
        page.draw(f"along {name}", caption, _along, intervals, calls, name, features, size=(10.5, height))


def _along(intervals: Frame, calls: Vector, chromosome: str, features: Frame | None, ax: Axes) -> None:
    """The rows are picked only now, so that the waiting figures do not hold a second copy of the genome."""
    here = (intervals["chrom"] == chromosome).to_numpy()
    plot.calls_along(intervals[here], calls[here], chromosome, features=features, ax=ax)


def _annotation(page: Page, overlaps: Frame) -> None:
    is_notable = (overlaps["p_shift"] <= _NOTABLE_P) & (overlaps["call"] != "unclassified")
    notable = overlaps[is_notable].nlargest(_MOST_OVERLAPS, "chi2")
    for row in notable.itertuples():
        page.findings.append(
            f"{row.share:.1%} of the {row.call} rows lie on {row.feature}, against {row.share_overall:.1%} of all "
            f"rows (circular-shift p = {row.p_shift:.3g})."
        )
    if notable.empty:
        page.findings.append(
            f"No call lies on any type of feature more or less than a circular shift would give (p > {_NOTABLE_P})."
        )
    page.notes.append(CAVEAT)
    page.section("Annotation")
    caption = "The share of each call's rows that touch each type of feature; dashes mark all rows."
    page.draw("annotation", caption, plot.overlaps, overlaps)
    page.table("Overlap with the annotation", overlaps)


def _free_models(page: Page, scores: Frame) -> None:
    page.section("Other models")
    page.table("The IP/IP model beside the free ones", scores)
    for row in scores.itertuples():
        page.findings.append(f"{row.model}: {row.n_parameters} parameters, BIC {row.bic:,.0f}, ICL {row.icl:,.0f}.")
