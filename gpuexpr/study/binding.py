"""`differential_binding`: from the files of a ChIP experiment to its calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.annotation import annotation_overlap
from gpuexpr.chip.ipip.calls import CALLS, MERGES, THRESHOLD, IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.compare import compare_ip_models
from gpuexpr.chip.ipip.model import GROUPS, VARIANTS
from gpuexpr.errors import InputError, check_between, check_choice, check_path, check_switch
from gpuexpr.study import genome, routes, scaling, sides, verdicts
from gpuexpr.study.channels import choose_chip_transform, take_sides
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.contrast import Plan
from gpuexpr.study.record import Check, Record
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.result import Result

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io import ChipTable, ReadOptions


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DifferentialBinding(Result):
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
    table: "ChipTable"
    trend: Frame | None
    #: With the HMM: from row to column, among the four groups for the mixture, and else among five states.
    transitions: Host | None
    #: With an annotation, its features and how the calls overlap them; with `models`, the paper's table 1.
    features: Frame | None
    overlaps: Frame | None
    models: Frame | None
    notes: tuple[str, ...]
    checks: tuple[Check, ...]
    _sources: tuple[Path, ...]

    @property
    def names(self) -> tuple[str, str]:
        """Of the reference and of the other side."""
        return sides.side_names(self.table)

    def placed(self) -> tuple[Frame, Frame]:
        """The 0-based intervals of the rows that have a position, and their rows of `calls`."""
        return genome.placed(self.table, self.calls)

    def _headline(self) -> str:
        return f"of {len(self.calls):,} rows"


def differential_binding(
    x: Data,
    columns: tuple[sides.Side, sides.Side] | None = None,
    *,
    samples: Sheets = None,
    formula: str | None = None,
    reference: Mapping[str, object] | None = None,
    against_input: bool | None = None,
    fdr: float = 0.05,
    groups: int = 4,
    threshold: float = THRESHOLD,
    hmm: bool = False,
    pool: bool = False,
    trend: bool = True,
    scale_factors: Sequence[float] | Mapping[str, float] | None = None,
    peaks: bool | None = None,
    transform: str = "auto",
    normalize: bool = True,
    dye_swap: bool = False,
    variant: str = "auto",
    annotation: PathLike | None = None,
    models: bool = False,
    max_gap: int | None = None,
    bin_size: int | None = None,
    regions: PathLike | Sequence[PathLike] | None = None,
    blacklist: PathLike | None = None,
    min_quality: int = 10,
    one_based: bool | None = None,
    options: "ReadOptions | None" = None,
    n_starts: int = 11,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    dtype: str | None = None,
    device: str | None = None,
    client: "Client | None" = None,
) -> DifferentialBinding:
    """Compare two ChIP samples, as ``gpuexpr compare`` does, whose options these are.

    `x` is what `gpuexpr.io.read_chip` reads or returns, or a table in memory with a column per sample.
    `columns` names the reference and the other side, each by a name, a pattern or a list of replicates.
    Or `samples`, a sheet, does; its `formula` may add a pairing or batches.

    Replicates set the noise, and rows with ``q < fdr`` are called. Without them, the noise is that of
    most rows of the same level, and a call also needs a posterior of `threshold`. A `trend` of the
    difference along the level is removed. `scale_factors` multiply the samples instead, as from
    spike-ins: by name, or in the order of `columns`, or else of the input. `against_input` and `peaks`
    are recognised unless given. `pool`, or a `variant`, calls by the paper's mixture on pooled samples.
    A check that fails is also issued as a `DataWarning`.
    """
    _check_switches(hmm=hmm, pool=pool, trend=trend, normalize=normalize, dye_swap=dye_swap, models=models)
    _check_switches(**_given(against_input=against_input, peaks=peaks, one_based=one_based))
    if regions is not None:
        for path in regions if isinstance(regions, list | tuple) else [regions]:
            check_path("regions", path)
    for name, given in _given(annotation=annotation, blacklist=blacklist, checkpoint=checkpoint).items():
        check_path(name, given)
    check_between("fdr", fdr, 0, 1)
    check_between("threshold", threshold, 0, 1)
    check_choice("groups", groups, tuple(MERGES))
    check_choice("variant", variant, ("auto", *VARIANTS))
    pool = pool or variant != "auto"
    if pool and (against_input or formula is not None):
        raise InputError("--pool and --variant use the paper's mixture, which takes no --against-input or --formula.")

    record = Record()
    device = device or gpu_of(x)
    reading = sides.Reading(
        one_based=one_based,
        bin_size=bin_size,
        regions=regions,
        blacklist=blacklist,
        min_quality=min_quality,
        options=options,
    )
    table, covariates, in_order = sides.take_table(
        x, columns, dye_swap, samples, formula, reference or {}, reading, record
    )
    table = replace(table, are_peaks=False) if pool else sides.with_layout(table, peaks, record.notes)
    features, genes = _read_annotation(annotation, table, record.notes)
    run_checks(stages.ChipFiles(table, features), record)
    if against_input is None:
        against_input = bool(table.reference_is_input) and not pool and scale_factors is None
        if against_input:
            record.notes.append(
                "The reference is named like an input, so only enrichment over it is called; see --no-against-input."
            )
    factors = scaling.given_factors(scale_factors, table, in_order, normalize, record.notes)
    if against_input and table.are_peaks and factors is None:
        factors = scaling.factors_from_outside(table, record)
    chains = genome.chain_arguments(table, max_gap, record.notes) if hmm else None
    how = verdicts.Calling(groups, threshold, fdr, chains, variant, n_starts, seed, checkpoint, device, client)

    tables = take_sides(_in_float_type(table.reference, dtype), _in_float_type(table.other, dtype), device)
    transform = choose_chip_transform(tables, transform, table.stated, record)
    if pool:
        outcome = routes.pooled(tables, transform, factors, how, record)
    else:
        swaps_dyes = dye_swap or sides.have_both_dyes(table)
        plan = Plan(bool(against_input), trend, factors, covariates, dye_swap, swaps_dyes)
        outcome = routes.contrasted(table, tables, transform, plan, how, record)
    calls = _calls_table(table, outcome, transform)
    run_checks(stages.ChipCalls(calls, outcome.method, bool(against_input), has_factors=factors is not None), record)

    notes, checks = record.close()
    return DifferentialBinding(
        calls=calls,
        regions=None if table.intervals is None else genome.ranked_regions(table, calls, max_gap, genes),
        method=outcome.method,
        fit=outcome.verdict.fit,
        channels=outcome.channels,
        table=table,
        trend=outcome.trend,
        transitions=outcome.verdict.transitions,
        features=features,
        overlaps=None if features is None else _overlaps(table, calls, features, seed),
        models=compare_ip_models(outcome.channels, n_starts=n_starts, seed=seed, device=device) if models else None,
        notes=notes,
        checks=checks,
        _sources=table.sources if annotation is None else (*table.sources, Path(annotation)),
    )


def _given(**options: object) -> dict[str, object]:
    return {name: value for name, value in options.items() if value is not None}


def _check_switches(**switches: object) -> None:
    for name, value in switches.items():
        check_switch(name, value)


def _in_float_type(side: Frame, dtype: str | None) -> Frame:
    if dtype is None:
        return side
    check_choice("dtype", dtype, ("float64", "float32"))
    return side if all(own == dtype for own in side.dtypes) else side.astype(dtype)


def _read_annotation(path: PathLike | None, table: "ChipTable", notes: list[str]) -> tuple[Frame | None, Frame | None]:
    """Its features by type, and its genes."""
    from gpuexpr.io.genome.annotation import read_annotation, read_genes

    if path is None:
        return None, None
    if table.intervals is None:
        raise InputError("--annotation needs positions: columns named chrom, start and end, or chr and position.")
    return read_annotation(path), read_genes(path, notes=notes)


def _calls_table(table: "ChipTable", outcome: routes.Outcome, transform: str) -> Frame:
    import pandas as pd

    verdict = outcome.verdict
    columns = {"call": pd.Categorical.from_codes(verdict.codes, CALLS)}
    columns |= {f"p_{group}": verdict.posterior[:, k].round(8) for k, group in enumerate(GROUPS)}
    if verdict.path is not None:
        columns["viterbi"] = pd.Categorical.from_codes(verdict.path, GROUPS)
    means = np.exp2(outcome.means) if transform == "log2" else outcome.means
    columns |= {"mean_reference": _shortened(means[:, 0]), "mean_other": _shortened(means[:, 1])}
    # Adding 0 turns -0.0 into 0.0.
    columns |= {"log2_fold_change": outcome.change.round(4) + 0.0, "q": _shortened(verdict.q)}
    carried = table.rows.rename(columns={name: f"input_{name}" for name in columns}, copy=False)
    return pd.DataFrame({**dict(carried.items()), **columns}, copy=False)


def _shortened(values: Host) -> Host:
    """To six significant digits, which is more than is known."""
    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(np.abs(np.where(values == 0, 1, values))))
        unit = 10.0 ** np.clip(5 - exponents, 0, 300)
        return np.round(values * unit) / unit


def _overlaps(table: "ChipTable", calls: Frame, features: Frame, seed: int) -> Frame:
    intervals, calls = genome.placed(table, calls)
    return annotation_overlap(intervals, calls["call"].array, features, seed=seed)
