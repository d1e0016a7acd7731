"""What several contrasts say together: their checks, and each row's pattern across the conditions."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.patterns import Patterns, classify_patterns
from gpuexpr.chip.ipip.calls import CALLS
from gpuexpr.stats.pvalues import adjust_pvalues
from gpuexpr.stats.tails import f_tail
from gpuexpr.study.binding.options import CallOptions
from gpuexpr.study.binding.result import ChipOutcome
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.record import Check, Record
from gpuexpr.table.steps import Remark, Step

#: A level is absent from a row in which its samples average fewer reads: no fold change can be told from so few.
_FEWEST_READS = 2


class PatternsClassed(Step):
    METHOD = (
        "Rows that changed in any condition were classed by a mixture of their fold changes, as shared, gained or lost "
        "in each."
    )


def gather(parts: dict[str, Record], record: Record) -> None:
    """The contrasts' own steps and checks. What is said of only some of several begins with their names."""
    for key, part in parts.items():
        for step in part.steps:
            is_own = isinstance(step, Remark) and not all(step in other.steps for other in parts.values())
            if is_own or step not in record.steps:
                record.add(f"{key}: {step.note()}" if is_own else step)
    checks = [(key, check) for key, part in parts.items() for check in part.checks]
    for name in dict.fromkeys(check.name for _, check in checks):
        own = [(key, check) for key, check in checks if check.name == name]
        faults = [(key, check.message) for key, check in own if not check.passed]
        if len(parts) == 1 or not faults:
            record.checks.append(own[0][1] if len(parts) == 1 else Check(name, True, "It passed for every contrast."))
            continue
        others = f" The check also failed for {', '.join(key for key, _ in faults[1:])}." if faults[1:] else ""
        record.check(name, [f"For {faults[0][0]}: {faults[0][1]}{others}"], "")


def patterns_of(
    outcomes: list[ChipOutcome], experiment: ChipExperiment, are_counts: bool, how: CallOptions, record: Record
) -> Patterns | None:
    """Over the simple contrasts, if there are several and they have errors."""
    pairs = [pair for pair in zip(experiment.contrasts, outcomes, strict=True) if pair[0].is_simple]
    if len(pairs) < 2 or any(found.error is None for _, found in pairs):
        return None
    changes, errors, df = (
        np.column_stack([getattr(found, name) for _, found in pairs]) for name in ("change", "error", "df")
    )
    q_any = _as_a_whole(changes / errors, df.min(axis=1), np.array([contrast.weights for contrast, _ in pairs]))
    is_absent = np.all([found.called.codes == CALLS.index("background") for _, found in pairs], axis=0)
    levels = [experiment.contrasts[0].names[0], *(contrast.key for contrast, _ in pairs)]
    absent = np.repeat(is_absent[:, None], len(levels), axis=1)
    if are_counts:
        absent |= np.column_stack([pairs[0][1].means[:, 0], *(found.means[:, 1] for _, found in pairs)]) < _FEWEST_READS
    record.add(PatternsClassed())
    return classify_patterns(
        changes, errors, q_any, levels, absent=absent, fdr=how.fdr, seed=how.seed, device=how.device
    )


def _as_a_whole(t: Host, df: Host, weights: Host) -> Host:
    """Adjusted p-values of F, from (n, contrasts) statistics that correlate as their (contrasts, samples) weights."""
    units = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    f = np.sum(t @ np.linalg.pinv(units @ units.T) * t, axis=1) / len(weights)
    tested, p = np.isfinite(f), np.full(len(f), np.nan)
    p[tested] = f_tail(f[tested], np.full(1, float(len(weights))), df[tested])
    return adjust_pvalues(p)
