"""Checks on the findings: that most rows do not change, that changes go both ways, and that p-values are sound."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.intervals.regions import DIFFERENTIAL
from gpuexpr.linear.design import Design
from gpuexpr.study.checks.normalization import how_to_normalize
from gpuexpr.study.record import LEVELS, NOISE, Record
from gpuexpr.study.subsample import FEWEST_GENES
from gpuexpr.table.aliases import Frame

#: Findings are many from this share of the rows, and go one way from this share of themselves.
_MANY, _ONE_WAY = 0.2, 0.9
_FEWEST_FINDINGS = 15
#: In log2, over the whole range of a term.
_OFF_CENTRE = 0.3
#: A flat histogram has a fifth of its p-values above 0.8, and a heap this share.
_HEAP = 0.4
#: In standard errors. Noise reaches this far in few rows, and as often on either side.
_FAR = 4
_FEWEST_ROWS, _LOPSIDED = 10, 3
#: A trend is worth a note if the variances of the weakest and the strongest third of the genes differ so much.
_STEEP_TREND, _GENES_FOR_A_TREND = 4, 300


def _are_many_and_one_way(up: int, down: int, n_rows: int) -> bool:
    return up + down >= _MANY * n_rows and max(up, down) >= _ONE_WAY * (up + down)


def check_effects(effects: Frame, design: Design, alpha: float, transform: str, record: Record) -> None:
    """The typical gene does not change (``centred``), and findings go both ways (``direction``)."""
    ranges = dict(zip(design.names, np.ptp(design.matrix, axis=0), strict=True))
    off_centre, one_way = [], []
    for name, genes in _changes(effects, design):
        median = genes["estimate"].median()
        agreeing = np.mean(np.sign(genes["estimate"]) == np.sign(median))
        # Three quarters, or 3.5 standard errors above a half.
        beyond_chance = max(0.75, 0.5 + 1.75 / np.sqrt(len(genes)))
        if abs(median) * ranges.get(name, 1.0) > _OFF_CENTRE and agreeing > beyond_chance:
            off_centre.append(f"{name} ({median:+.2f})")
        found = genes["estimate"][genes["p_adjusted"] < alpha]
        up = int((found > 0).sum())
        if len(found) >= _FEWEST_FINDINGS and _are_many_and_one_way(up, len(found) - up, len(genes)):
            one_way.append(f"{name} ({up:,} up, {len(found) - up:,} down, of {len(genes):,})")
    cause = f"Unless you expect a global change, the samples are not on one scale. {how_to_normalize(transform)}"
    fault = f"The median log fold change is far from 0 for {', '.join(off_centre[:5])}. {cause}"
    record.check("centred", [fault] if off_centre else [], "The typical gene does not change.", causes=[LEVELS])
    fault = f"The findings are many and nearly all one way for {', '.join(one_way[:5])}. {cause}"
    record.check("direction", [fault] if one_way else [], "The findings are few, or go both ways.", causes=[LEVELS])


def note_typical_changes(effects: Frame, design: Design, record: Record) -> None:
    medians = [f"{genes['estimate'].median():+.2f} for {name}" for name, genes in _changes(effects, design)]
    if medians:
        record.add(f"On that scale, the median gene's estimate is {', '.join(medians[:5])}.")


def _changes(effects: Frame, design: Design) -> Iterator[tuple[str, Frame]]:
    """Each term that measures a change in enough genes, with its rows that were tested."""
    has_intercept = any(not term.factors for term in design.terms)
    for name, rows in effects[effects["p"].notna()].groupby("term", sort=False):
        # Without an intercept, a factor's coefficients are its groups' means.
        is_a_mean = name in design.names and not has_intercept and "[T." not in name
        if len(rows) >= FEWEST_GENES and not is_a_mean:
            yield name, rows


def check_p_values(anova: Frame, record: Record) -> None:
    """They do not heap near 1, as they do when the noise is overestimated."""
    heaps = []
    for name, p in anova["p"].dropna().groupby(anova["term"], sort=False):
        share = np.mean(p > 0.8)
        # Four standard errors above a fifth.
        beyond_chance = 0.2 + 1.6 / np.sqrt(len(p))
        if len(p) >= FEWEST_GENES and share > max(_HEAP, beyond_chance):
            heaps.append(f"{name} ({share:.0%} above 0.8, where chance gives 20%)")
    fault = (
        f"The p-values heap near 1 for {', '.join(heaps[:5])}, so true changes are being missed. Something that is "
        "not in the model varies within the groups: a batch, a pairing or an outlying sample. Look for it with "
        "gpuexpr explore, and add it to --formula."
    )
    record.check("p_values", [fault] if heaps else [], "The p-values do not heap near 1.", causes=[NOISE])


def check_direction_of_calls(calls: Frame, record: Record) -> None:
    """Many calls of one kind are more often a bias than biology."""
    changes = calls["log2_fold_change"][calls["call"].isin(DIFFERENTIAL)]
    up, down = int((changes > 0).sum()), int((changes < 0).sum())
    fault = (
        f"The calls are many and nearly all one way: {up:,} enriched and {down:,} depleted of {len(calls):,} rows. "
        "Unless you expect a global change, the samples are not on one scale; check them on the MA plot, and see "
        "--scale-factors, --no-normalize and --against-input."
    )
    faults = [fault] if _are_many_and_one_way(up, down, len(calls)) else []
    record.check("direction", faults, "The calls are few, or go both ways.")


def check_global_shift(calls: Frame, method: str, record: Record) -> None:
    """Under the user's own scale, a shift of all rows is one that only replicates can judge."""
    level = calls["mean_reference"] + calls["mean_other"]
    shift = float(calls["log2_fold_change"][level >= level.median()].median())
    seen = f"On the scale that was used, a typical row has {2**shift:.2f} times as much in the second sample."
    limit = (
        "The paper's mixture takes the largest group as unchanged, so it cannot show that; leave out --pool."
        if method == "mixture"
        else "With no replicates, the rows are then called nearly all alike: identical under about 1.6-fold, and "
        "changed beyond. Trust log2_fold_change rather than the calls."
    )
    faults = [seen, f"If the factors are right, this is a global {'gain' if shift > 0 else 'loss'}.", limit]
    record.check("centred", faults if abs(shift) > _OFF_CENTRE and method != "replicates" else [], seen)
    record.add(seen)


def check_order_of_input(t: Host, record: Record) -> None:
    """An IP rises above its input. Only rises are called, so with the two exchanged nothing would be found."""
    in_input, in_ip = int(np.count_nonzero(t < -_FAR)), int(np.count_nonzero(t > _FAR))
    fault = (
        f"The sample taken for the input stands far above the IP in {in_input:,} rows, and far below it in {in_ip:,}. "
        "The two may be exchanged: give the input first, or name it first in --columns."
    )
    are_exchanged = in_input >= max(_FEWEST_ROWS, _LOPSIDED * in_ip)
    record.check("order", [fault] if are_exchanged else [], "The input does not stand out above the IP.")


def note_trend(means: Host, variances: Host, record: Record) -> None:
    """Say if a prior that is the same for all genes fits few of them."""
    known = variances > 0
    if np.count_nonzero(known) < _GENES_FOR_A_TREND:
        return
    weak, _, strong = map(np.median, np.array_split(variances[known][np.argsort(means[known])], 3))
    if max(weak, strong) > _STEEP_TREND * min(weak, strong):
        record.add(
            f"The weakest genes' variance is {weak / strong:.2g} times the strongest genes'. --trend allows for that, "
            "and may find more."
        )
