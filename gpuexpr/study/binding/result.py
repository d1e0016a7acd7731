"""What a ChIP comparison finds, on its way to the table of calls."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.space import Host, host_space
from gpuexpr.chip.differential.patterns import Patterns
from gpuexpr.chip.ipip.calls import CALLS, IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.model import GROUPS
from gpuexpr.study.binding.genome import placed
from gpuexpr.study.binding.table import ChipTable, side_names
from gpuexpr.study.checks.chip_scaling import stable_rows
from gpuexpr.study.record import Checked
from gpuexpr.table.aliases import Frame
from gpuexpr.table.result import from_records, tally
from gpuexpr.table.steps import Step, by_how

NO_REPLICATES = (
    "With no replicates, the variation between cultures is not known. A call says that these two samples differ at "
    "a row by more than their usual scatter, not that the conditions do."
)


class RowsCalled(Step):
    how: str
    threshold: float
    fdr: float
    uses_hmm: bool
    METHOD = by_how(
        posterior="{chains}Calls required a posterior probability of at least {threshold:g}.",
        tested="Changes were called at a false discovery rate (Benjamini and Hochberg's) of {fdr:g}.",
        bayesian="{chains}Changes were called at a false discovery rate (Bayesian) of {fdr:g}.",
    )

    @property
    def chains(self) -> str:
        return "Neighbours along each chromosome were linked by a hidden Markov model. " if self.uses_hmm else ""


class RowCalls(NamedTuple):
    """Host arrays: positions in `CALLS`, (n, 4) posteriors, q-values, and with the HMM the Viterbi groups."""

    codes: Host
    posterior: Host
    q: Host
    path: Host | None
    transitions: Host | None
    fit: IPComparison | None


class ChipOutcome(NamedTuple):
    """On the host: (n, 2) `means` in the input's reads or in logs, and each row's log2 fold `change`."""

    method: str
    called: RowCalls
    channels: Channels
    means: Host
    change: Host
    trend: Frame | None = None
    #: By scaling, the one called by first: each row's call as 1, -1 or 0. None where only one applies.
    directions: dict[str, Host] | None = None
    #: The standard error of `change`, and its degrees of freedom.
    error: Host | None = None
    df: Host | None = None
    #: Of the sides about their trend, in log2.
    scatter: float = 0.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DifferentialBinding(Checked):
    """See `differential_binding`. `calls` is the table of ``calls.tsv``, a row per input row.

    `regions` is that of ``regions.tsv``, or None without positions. `method` is ``"replicates"``,
    ``"single"``, ``"input"``, or ``"mixture"`` for the paper's model alone. With any other, `fit` is a
    fit of that model which tells background from identical, on 200,000 rows at most; it is None if
    it failed. `trend` is the bias seen along the level: ``mean``, ``log2_fold_change`` and ``removed``.
    """

    calls: Frame
    regions: Frame | None
    method: str
    fit: IPComparison | None
    channels: Channels
    table: ChipTable
    trend: Frame | None
    #: With the HMM: from row to column, among the four groups for the mixture, and else among five states.
    transitions: Host | None
    #: With an annotation, its features and how the calls overlap them; with `models`, the paper's table 1.
    features: Frame | None
    overlaps: Frame | None
    models: Frame | None
    #: The names of the reference's condition and of the other.
    conditions: tuple[str, str]
    #: A row for each scaling that applies, the one used first: ``scaling``, ``enriched`` and ``depleted``.
    scalings: Frame | None = None
    #: With several contrasts, the result of each. The fields above are then those of the first.
    by_level: dict[str, "DifferentialBinding"] | None = None
    #: The table of ``patterns.tsv``.
    patterns: Frame | None = None
    _patterns: Patterns | None = None
    #: Every sample of the experiment, and its condition.
    _samples: tuple[ChipTable, dict[str, list[str]]]
    _directions: dict[str, Host] | None = None
    _sources: tuple[Path, ...]

    @property
    def names(self) -> tuple[str, str]:
        """Of the samples of the reference and of the other side."""
        return side_names(self.table)

    def placed(self) -> tuple[Frame, Frame]:
        """The 0-based intervals of the rows that have a position, and their rows of `calls`."""
        return placed(self.table, self.calls)

    def _headline(self) -> str:
        return f"of {len(self.calls):,} rows"

    def _answer(self) -> dict[str, object]:
        return {"calls of each kind": tally(self.calls["call"].to_numpy(object))} if "call" in self.calls else {}


def calls_table(table: ChipTable, outcome: ChipOutcome, transform: str) -> Frame:
    import pandas as pd

    called = outcome.called
    # The mixture's own posteriors are its fit's too. The others are rounded in place, which spares a genome a copy.
    posterior = called.posterior.round(8, None if outcome.method == "mixture" else called.posterior)
    columns = {"call": pd.Categorical.from_codes(called.codes, CALLS)}
    columns |= {f"p_{group}": posterior[:, k] for k, group in enumerate(GROUPS)}
    if called.path is not None:
        columns["viterbi"] = pd.Categorical.from_codes(called.path, GROUPS)
    means = np.exp2(outcome.means) if transform == "log2" else outcome.means
    columns |= {"mean_reference": _shortened(means[:, 0]), "mean_other": _shortened(means[:, 1])}
    # Adding 0 turns -0.0 into 0.0.
    columns |= {"log2_fold_change": outcome.change.round(4) + 0.0, "q": _shortened(called.q)}
    columns["stable"] = stable_rows(outcome.directions or {"": np.zeros(len(called.q), np.int8)})
    carried = {f"input_{name}" if name in columns else name: values for name, values in table.rows.items()}
    return pd.DataFrame(carried | columns, copy=False)


def scalings_table(directions: dict[str, Host]) -> Frame:
    return from_records(
        {"scaling": name, "enriched": np.count_nonzero(own > 0), "depleted": np.count_nonzero(own < 0)}
        for name, own in directions.items()
    )


def _shortened(values: Host) -> Host:
    """To six significant digits, which is more than is known."""

    def block(span: slice) -> Host:
        with np.errstate(all="ignore"):
            exponents = np.floor(np.log10(np.abs(np.where(values[span] == 0, 1, values[span]))))
            unit = 10.0 ** np.clip(5 - exponents, 0, 300)
            return np.round(values[span] * unit) / unit

    return stack_blocks(block, len(values), host_space(), cost=4)
