"""Checks on how ChIP samples were scaled: what depends on it, a weaker IP, and evidence that went unused."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.trend import UNLIKE, Trend
from gpuexpr.errors import counted, name_some
from gpuexpr.study.record import Record

#: Calls depend on the scaling if they do in this share of all rows, and in this share of those that any scaling calls.
#: The first is twice what a weaker IP may cause unnoticed; below the second, rows merely cross the limit of q.
_OF_ROWS, _OF_CALLS = 0.02, 0.25
#: In a short table, so many rows may cross that limit by chance.
_FEWEST = 5
#: In log2: by how much a trend must exceed its span for the span alone to mislead.
_BENT = 0.1
_WORDING = {
    "given": "the given factors",
    "spike_ins": "the spike-ins",
    "background": "the background",
    "peaks": "the rows themselves",
    "trend": "the rows with their trend removed",
}
_WOULD_SETTLE = {
    "given": "The calls hold if the factors are right.",
    "spike_ins": "The calls hold if every sample had the same amount of spike-in, or the control peaks did not change.",
    "background": "The calls hold if the IPs were equally efficient; spike-ins or control peaks would settle it "
    "(--spike-ins).",
}
_OTHERWISE = (
    "From the rows alone, a weaker IP and a real change look alike. Spike-ins or control peaks would settle it "
    "(--spike-ins), and the BAM files would tell the background."
)


def stable_rows(directions: dict[str, Host]) -> Host:
    """Whether each row is called the same way under every scaling."""
    first, *others = directions.values()
    return np.logical_and.reduce([np.ones(len(first), bool), *(other == first for other in others)])


def check_scalings(directions: dict[str, Host], scatter: float, record: Record) -> None:
    """Most calls are the same under every defensible scaling. The first of `directions` is the one that was used."""
    if scatter >= UNLIKE and "trend" in list(directions)[1:]:
        if moved := int(np.count_nonzero(next(iter(directions.values())) != directions["trend"])):
            record.add(
                "The sides differ so widely that their trend is taken for biology. Removing it would change the call "
                f"of {counted(moved, 'row')}, which 'stable' marks as false."
            )
        directions = {name: own for name, own in directions.items() if name != "trend"}
    if len(directions) < 2:
        return
    stable = stable_rows(directions)
    used, unstable = next(iter(directions)), int(np.count_nonzero(~stable))
    n_called = np.count_nonzero(np.any(list(directions.values()), axis=0))
    counts = "; ".join(
        f"by {_WORDING[name]}{' (used)' * (name == used)}, {np.count_nonzero(own > 0):,} enriched and "
        f"{np.count_nonzero(own < 0):,} depleted"
        for name, own in directions.items()
    )
    faults = [
        f"The calls of {unstable:,} rows depend on how the samples are scaled: {counts}.",
        _WOULD_SETTLE.get(used, _OTHERWISE),
        "The column 'stable' marks the calls that hold under all, and --scaling chooses.",
    ]
    are_many = unstable >= max(_OF_ROWS * len(stable), _OF_CALLS * n_called, _FEWEST)
    record.check("scaling", faults if are_many else [], f"The calls of {unstable:,} rows depend on the scaling.")


def check_efficiency(trend: Trend, names: tuple[str, str], scaling: str | None, record: Record) -> None:
    """The difference of two sides does not follow the level of signal, as it does under a weaker IP.

    There is no `scaling` where such a difference is the finding itself: over an input, or on a scale from outside.
    """
    span, is_removed = trend.span, scaling == "trend"
    if scaling is None or not trend.is_steep:
        record.check("efficiency", [], f"The difference moves by {span:+.2f} in log2 from weak rows to strong ones.")
        removed = f"A trend of {span:+.2f} in log2 along the level of signal was removed; see --no-trend."
        # From its highest offset to its lowest, the extreme hundredths of the rows aside.
        swing = np.ptp(trend.offsets_of(np.linspace(0.01, 0.99, 99)))
        if swing > abs(span) + _BENT:
            removed += f" It is not straight: its highest and lowest points are {swing:.2f} apart."
        if is_removed:
            record.add(removed)
        return
    weaker = names[1] if span < 0 else names[0]
    cause = "its IP was less efficient" if trend.are_counts else "its IP was less efficient, or by a dye's bias"
    seen = f"From weak rows to strong ones, {weaker} falls {2 ** abs(span):.1f}-fold behind the other, as if {cause}."
    faults = [seen, "The trend was kept, so it may account for many of the calls; --scaling trend removes it."]
    if is_removed:
        faults[1] = (
            "This trend was removed, so a loss of the mark at every site would be hidden. If you expect one, give "
            "--spike-ins or --scale-factors, or keep the trend with --no-trend."
        )
    elif trend.scatter >= UNLIKE:
        # Samples so unlike have a trend of their own, which is no fault.
        faults = []
        record.add("The samples are too unlike to tell a trend from their biology, so only depth was corrected.")
    record.check("efficiency", faults, "The samples are too unlike for their efficiencies to be compared.")


def check_foreign_contigs(contigs: tuple[str, ...], record: Record) -> None:
    """Called if the samples were scaled by neither spike-ins nor factors."""
    fault = (
        f"The contigs {name_some(contigs)} seem to be of a spike-in genome, but were compared like the others, so a "
        "gain or loss at every site would be missed. To scale by them, name them with --spike-ins."
    )
    if contigs:
        record.check("spike_ins", [fault], "")
