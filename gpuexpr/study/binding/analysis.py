"""`differential_binding`: from the files of a ChIP experiment to its calls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.annotation import annotation_overlap
from gpuexpr.chip.ipip.calls import THRESHOLD
from gpuexpr.chip.ipip.compare import compare_ip_models
from gpuexpr.chip.ipip.model import VARIANTS
from gpuexpr.errors import InputError, check_choice, check_path, check_switch
from gpuexpr.study.binding.by_differences import call_by_differences
from gpuexpr.study.binding.by_mixture import call_by_mixture
from gpuexpr.study.binding.channels import choose_chip_transform, take_sides
from gpuexpr.study.binding.genome import chain_arguments, placed, ranked_regions
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import DifferentialBinding, calls_table
from gpuexpr.study.binding.size_factors import factors_from_outside, given_factors
from gpuexpr.study.binding.table import ChipReading, ChipTable, Side, side_names, take_table, with_layout
from gpuexpr.study.checks.files import check_chip_files
from gpuexpr.study.checks.findings import check_direction_of_calls, check_global_shift
from gpuexpr.study.inputs import options_among
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Table
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io.text.source import ReadOptions


class InputRecognised(Step):
    NOTE = "The reference is named like an input, so only enrichment over it is called; see {OPTION}."
    OPTION = "--no-against-input"


class SidesCompared(Step):
    reference: str
    other: str
    n_rows: int
    noun: str
    METHOD = "We compared {other} with {reference} in {n_rows:#{noun}}."


class RegionsMerged(Step):
    METHOD = "Neighbours with the same call were merged into regions."


class OverlapsTested(Step):
    METHOD = "Overlaps with annotated features were tested against circular shifts of the calls."


def differential_binding(
    x: Data,
    columns: tuple[Side, Side] | None = None,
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
    spike_ins: str | PathLike | Sequence[PathLike] | None = None,
    min_overlap: int = 2,
    shift: int | None = None,
    keep_duplicates: bool = False,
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
    device = device or gpu_of(x)
    given = _checked(dict(locals()))
    reading, how, record = options_among(ChipReading, given), options_among(CallOptions, given), Record()
    pool = pool or variant != "auto"

    table, comparison, in_order = take_table(x, columns, dye_swap, samples, formula, reference or {}, reading, record)
    table = replace(table, are_peaks=False) if pool else with_layout(table, peaks, record)
    features, genes = _read_annotation(annotation, table, record)
    check_chip_files(table.shared_share, table.intervals, features, record)
    if against_input is None and table.reference_is_input and not pool and scale_factors is None:
        against_input = True
        record.add(InputRecognised())
    tables, transform = _on_device(table, transform, dtype, device, record)
    factors = given_factors(scale_factors, table, in_order, normalize, record)
    if against_input and table.are_peaks and factors is None:
        factors = factors_from_outside(table, record)
    chains = chain_arguments(table, max_gap, record) if hmm else None
    plan = ChipPlan(table, comparison, transform, bool(against_input), trend, dye_swap, factors, chains)
    outcome = (call_by_mixture if pool else call_by_differences)(tables, plan, how, record)
    calls = calls_table(table, outcome, transform)
    _check_calls(calls, outcome.method, plan, record)

    return DifferentialBinding(
        calls=calls,
        regions=None if table.intervals is None else _regions(table, calls, max_gap, genes, record),
        method=outcome.method,
        fit=outcome.called.fit,
        channels=outcome.channels,
        table=table,
        trend=outcome.trend,
        transitions=outcome.called.transitions,
        features=features,
        overlaps=None if features is None else _overlaps(table, calls, features, seed, record),
        models=compare_ip_models(outcome.channels, n_starts=n_starts, seed=seed, device=device) if models else None,
        _sources=table.sources if annotation is None else (*table.sources, Path(annotation)),
        **record.close(),
    )


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    for name in ("hmm", "pool", "trend", "normalize", "dye_swap", "models"):
        check_switch(name, given[name])
    for name, check in (("against_input", check_switch), ("peaks", check_switch), ("annotation", check_path)):
        if given[name] is not None:
            check(name, given[name])
    check_choice("variant", given["variant"], ("auto", *VARIANTS))
    if (given["pool"] or given["variant"] != "auto") and (given["against_input"] or given["formula"] is not None):
        raise InputError("--pool and --variant use the paper's mixture, which takes no --against-input or --formula.")
    return given


def _on_device(
    table: ChipTable, asked: str, dtype: str | None, device: str | None, record: Record
) -> tuple[tuple[Table, Table], str]:
    """The two sides, and their transform."""
    tables = take_sides(_in_float_type(table.reference, dtype), _in_float_type(table.other, dtype), device)
    choosing = Record(checks=record.checks)
    transform = choose_chip_transform(tables, asked, table.stated, choosing)
    noun = "peak" if table.are_peaks else "bin" if transform == "counts" else "probe"
    record.add(SidesCompared(*side_names(table), len(table.rows), noun), *choosing.steps)
    return tables, transform


def _check_calls(calls: Frame, method: str, plan: ChipPlan, record: Record) -> None:
    if not plan.against_input and plan.factors is None:
        check_direction_of_calls(calls, record)
    elif not plan.against_input:
        check_global_shift(calls, method, record)


def _in_float_type(side: Frame, dtype: str | None) -> Frame:
    if dtype is None:
        return side
    check_choice("dtype", dtype, ("float64", "float32"))
    return side if all(own == dtype for own in side.dtypes) else side.astype(dtype)


def _read_annotation(path: PathLike | None, table: ChipTable, record: Record) -> tuple[Frame | None, Frame | None]:
    """Its features by type, and its genes."""
    from gpuexpr.io.genome.annotation import read_annotation, read_genes

    if path is None:
        return None, None
    if table.intervals is None:
        raise InputError("--annotation needs positions: columns named chrom, start and end, or chr and position.")
    notes: list[str] = []
    found = read_annotation(path), read_genes(path, notes=notes)
    record.add(*notes)
    return found


def _overlaps(table: ChipTable, calls: Frame, features: Frame, seed: int, record: Record) -> Frame:
    record.add(OverlapsTested())
    intervals, calls = placed(table, calls)
    return annotation_overlap(intervals, calls["call"].array, features, seed=seed)


def _regions(table: ChipTable, calls: Frame, max_gap: int | None, genes: Frame | None, record: Record) -> Frame:
    if not table.are_peaks:
        record.add(RegionsMerged())
    return ranked_regions(table, calls, max_gap, genes)
