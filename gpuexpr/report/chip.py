"""The page of `compare`."""

from typing import Any

import numpy as np
import pandas as pd

from gpuexpr import plot
from gpuexpr.chip.annotation import CAVEAT
from gpuexpr.chip.calls import IPComparison
from gpuexpr.chip.channels import Channels
from gpuexpr.chip.model import GROUPS
from gpuexpr.errors import counted
from gpuexpr.plot.style import CALL_COLOURS, Axes
from gpuexpr.report import methods
from gpuexpr.report.listings import MOST_ROWS, Axis, Chart, Listing, with_text_columns
from gpuexpr.report.page import Page
from gpuexpr.study.binding import DifferentialBinding
from gpuexpr.table.result import Frame

_MOST_CHROMOSOMES, _MOST_OWN_COLUMNS = 25, 6
_PLACE = ("chrom", "start", "end")
_SCALES = {"counts": "stabilised counts", "log2": "log2 intensity", "none": "as given"}


def study(page: Page, found: DifferentialBinding, groups: int, threshold: float, fdr: float) -> None:
    page.findings += _count_calls(found, groups, threshold, fdr)
    page.methods += methods.binding(found, threshold, fdr, page.options)
    page.section("What changed")
    page.draw("ma", _ma_caption(found), plot.ma, found, size=(7.0, 4.8))
    page.draw(
        "sides" if found.method == "mixture" else "calls",
        "Each row's two means, corrected, by call.",
        plot.sides,
        found,
        size=(6.2, 4.8),
    )
    if page.is_drawn:
        _every_row(page, found)
    if found.regions is not None:
        _genome(page, found)
    if found.overlaps is not None:
        _annotation(page, found.overlaps)
    if found.method == "mixture" and found.fit is not None:
        _mixture(page, found.channels, found.fit, found.names, groups, threshold)
    if found.models is not None:
        _free_models(page, found.models)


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
    own = list(found.calls.columns[: found.calls.columns.get_loc("call")])
    own = [name for name in own if not has_regions or str(name).lower() not in (*_PLACE, "chr")][:_MOST_OWN_COLUMNS]
    rows = found.calls[[*own, "call", "log2_fold_change", "q", "mean_reference", "mean_other"]]
    # Beside a position, only text that differs from row to row is a better name.
    names = [
        str(name) for name in own[:1] if not has_regions or (rows[name].dtype.kind == "O" and rows[name].is_unique)
    ]
    title = "All rows, surest first"
    if found.table.intervals is not None:
        places = found.table.intervals[list(_PLACE)].set_axis(rows.index)
        rows, title = pd.concat([places, rows], axis=1), f"{title} (0-based starts)"
    page.listing(_on_ma_plot(title, rows, found, names=names, file="calls.tsv", sort_by="q", is_minor=has_regions))


def _on_ma_plot(title: str, rows: Frame, found: DifferentialBinding, **details: Any) -> Listing:
    shown = with_text_columns(rows.assign(mean=(rows["mean_reference"] + rows["mean_other"]) / 2))
    level = Axis("mean", "mean signal", "linear" if found.channels.transform == "none" else "log")
    change = Axis("log2_fold_change", "log2 fold change")
    charts = [Chart("MA plot", level, change), Chart("Volcano plot", change, Axis("q", "-log10 q", "-log10"))]
    details["optional"] = [("mean_reference", "mean_other"), "confidence"]
    return Listing(title, {"": shown}, charts, colour_by="call", colours=CALL_COLOURS, **details)


def _count_calls(found: DifferentialBinding, groups: int, threshold: float, fdr: float) -> list[str]:
    counts, total, (reference, other) = found.calls["call"].value_counts(), len(found.calls), found.names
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
    return [
        f"Of {total:,} rows, {changed}{rate}.",
        f"{', '.join(others)}, and {unclassified}." if others else f"{unclassified}.",
    ]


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
    return f"{reached}; up to {counted(fit.most_calls_changed, 'call')} differ between them and the one kept."


def _genome(page: Page, found: DifferentialBinding) -> None:
    regions = found.regions
    assert regions is not None
    bases = (regions["end"] - regions["start"]).sum()
    page.findings.insert(2, f"The differential rows form {counted(len(regions), 'region')}, covering {bases:,} bases.")
    if not page.is_drawn:
        return
    page.section("Along the genome")
    intervals, rows = found.placed()
    calls, features = rows["call"].array, found.features
    sizes = intervals["chrom"].value_counts()
    largest = set(sizes[sizes > 0].index[:_MOST_CHROMOSOMES])
    if np.count_nonzero(sizes) > _MOST_CHROMOSOMES:
        page.notes.append(f"Calls are drawn along the {_MOST_CHROMOSOMES} chromosomes with the most rows.")
    for name in (name for name in intervals["chrom"].unique() if name in largest):
        caption = f"Calls along {name}. A track is darker where more of the rows have its call."
        page.draw(
            f"along {name}",
            caption,
            _along,
            intervals,
            calls,
            name,
            features=features,
            size=(10.5, 1.7 if features is None else 2.2),
        )


def _along(intervals: Frame, calls: Any, chromosome: str, features: Frame | None, ax: Axes) -> None:
    """The rows are picked only now, so that the waiting figures do not hold a second copy of the genome."""
    here = (intervals["chrom"] == chromosome).to_numpy()
    plot.calls_along(intervals[here], calls[here], chromosome, features=features, ax=ax)


def _annotation(page: Page, overlaps: Frame) -> None:
    notable = overlaps[(overlaps["p_shift"] <= 0.01) & (overlaps["call"] != "unclassified")].nlargest(4, "chi2")
    for row in notable.itertuples():
        page.findings.append(
            f"{row.share:.1%} of the {row.call} rows lie on {row.feature}, against {row.share_overall:.1%} of all "
            f"rows (circular-shift p = {row.p_shift:.3g})."
        )
    if notable.empty:
        page.findings.append(
            "No call lies on any type of feature more or less than a circular shift would give (p > 0.01)."
        )
    page.notes.append(CAVEAT)
    page.section("Annotation")
    caption = "The share of each call's rows that touch each type of feature; dashes mark all rows."
    page.draw("annotation", caption, plot.overlaps, overlaps)
    page.table("Overlap with the annotation", overlaps)


def _free_models(page: Page, scores: Frame) -> None:
    page.section("Other models")
    page.table("The IP/IP model beside the free ones", scores)
    page.findings += [
        f"{m.model}: {m.n_parameters} parameters, BIC {m.bic:,.0f}, ICL {m.icl:,.0f}." for m in scores.itertuples()
    ]
