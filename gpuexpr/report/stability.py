"""How many groups there are, and which are firm."""

from gpuexpr import plot
from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.report.page import Page
from gpuexpr.resampling.stability import ALPHA, FIRM, Stability
from gpuexpr.study.design.factors import factors_of
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names

_MOST_FACTORS, _MOST_QUANTITIES = 3, 2


def groups(page: Page, found: Stability, k: int, labels: Host, tracks: Frame | None, noun: str) -> None:
    """`labels` are the `k` classes that the command wrote."""
    page.findings.append(f"{_how_many(found, noun)} {_which_are_firm(found, k, labels)}".strip())
    page.section("How many groups")
    caption = "How well each cluster comes back in the resamples. "
    caption += "Among the stable k, the gap in the table below decides."
    page.draw("stability", caption, plot.stability, found, size=(7.0, 4.5))
    shown, classes = (k, labels) if k > 1 else (int(found.table["k"].iloc[0]), None)
    caption = f"How often two {noun} were put in one of {shown} classes. Firm groups are solid squares on white."
    if found.n_null:
        caption += " One long cloud can give such squares too, which is why they are judged against one."
    page.draw("consensus", caption, plot.consensus, found, tracks, k=shown, labels=classes, size=(8.0, 6.5))
    page.table("Each number of groups", found.table, file="stability.tsv")
    page.table("Each class", found.clusters(k, labels), file="stability_classes.tsv")


def _how_many(found: Stability, noun: str) -> str:
    counts = found.table["k"]
    tried = f"{counts.min()} to {counts.max()}" if len(counts) > 1 else f"{counts.min()}"
    if not found.n_null:
        return f"The most stable number of groups is {found.best}, of {tried}; one group could not be tested."
    if found.best == 1 and (found.table["p"] <= ALPHA).any():
        return f"The {noun} are not one Gaussian cloud, but no division into {tried} gives stable groups."
    if found.best == 1:
        return f"As far as so many {noun} can show, they are one group: no division ({tried} tried) beats chance."
    p = found.table.set_index("k")["p"][found.best]
    return f"The {noun} form {found.best} groups, of {tried} tried (p = {p:.2g} against data without groups)."


def _which_are_firm(found: Stability, k: int, labels: Host) -> str:
    if k == 1:
        return ""
    if found.best == 1 and not (found.table["p"] <= ALPHA).any():
        return f"So the {k} classes are cuts through one cloud."
    classes = found.clusters(k, labels)
    firm, loose = (classes["label"][classes["firm"] == wanted].tolist() for wanted in (True, False))
    which = "all" if not loose else "none" if not firm else f"only those labelled {name_some(firm, 20)}"
    whose = "these" if k == found.best else f"the {k} classes that were written instead"
    return f"Of {whose}, {which} are firm: several rows, with a Jaccard index of {FIRM} or more."


def annotation_tracks(sheet: Frame | None, rows: Names = None) -> Frame | None:
    """The columns of a sheet that a heat map shows: its first factors and quantities, for the `rows` so named."""
    if sheet is None or (rows is not None and len(rows) != len(sheet) and not sheet.index.is_unique):
        return None
    numbers = [name for name in sheet.select_dtypes("number") if sheet[name].nunique() > 1]
    shown = sheet[list(dict.fromkeys([*factors_of(sheet)[:_MOST_FACTORS], *numbers[:_MOST_QUANTITIES]]))]
    if not shown.shape[1]:
        return None
    return shown if rows is None or len(rows) == len(sheet) else shown.loc[rows]
