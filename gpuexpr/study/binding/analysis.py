"""`differential_binding`: from the files of a ChIP experiment to its calls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.annotation import annotation_overlap
from gpuexpr.chip.ipip.calls import THRESHOLD
from gpuexpr.chip.ipip.compare import compare_ip_models
from gpuexpr.chip.ipip.model import VARIANTS
from gpuexpr.errors import InputError, check_choice, check_path, check_switch
from gpuexpr.study.binding.by_differences import call_by_differences
from gpuexpr.study.binding.by_input import call_over_input
from gpuexpr.study.binding.by_mixture import call_by_mixture
from gpuexpr.study.binding.by_model import call_by_model
from gpuexpr.study.binding.channels import choose_chip_transform, take_sides
from gpuexpr.study.binding.copy_number import InputsAllowedFor
from gpuexpr.study.binding.genome import chain_arguments, placed, ranked_regions
from gpuexpr.study.binding.levels import gather, patterns_of
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import ChipOutcome, DifferentialBinding, calls_table, scalings_table
from gpuexpr.study.binding.scalings import (
    SCALINGS,
    check_background,
    choose_scaling,
    is_tiled,
    known_factors,
)
from gpuexpr.study.binding.table import (
    AskedDesign,
    ChipReading,
    ChipTable,
    Side,
    release_parser_memory,
    take_table,
    with_layout,
)
from gpuexpr.study.checks.chip_scaling import check_foreign_contigs, check_scalings
from gpuexpr.study.checks.files import check_chip_files
from gpuexpr.study.checks.findings import check_direction_of_calls, check_global_shift
from gpuexpr.study.design.experiment import ChipExperiment, LevelContrast
from gpuexpr.study.inputs import options_among
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Table
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io.genome.spike_ins import SpikeInOption
    from gpuexpr.io.text.source import ReadOptions


class InputRecognised(Step):
    NOTE = "The reference is named like an input, so only enrichment over it is called; see {OPTION}."
    OPTION = "--no-against-input"


class GlobalChangeHidden(Step):
    NOTE = (
        "These rows alone cannot tell deeper sequencing from a gain or loss in most of them, so such a change was "
        "scaled away, whatever 'stable' says. To see it, give the BAM files or {OPTION}."
    )
    OPTION = "--spike-ins"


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
    scaling: str = "auto",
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
    spike_ins: "SpikeInOption" = None,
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
    """Compare the conditions of a ChIP or ATAC experiment, as ``gpuexpr compare`` does, whose options these are.

    `x` is what `gpuexpr.io.read_chip` reads or returns, or in memory a DiffBind sheet or a column per sample.
    `columns` names the reference and the other side, each by a name, a pattern or a list of replicates.
    Or `samples`, a sheet, names any number of conditions; its `formula` may add pairs, batches and interactions.

    Replicates set the noise, and rows with ``q < fdr`` are called. Without them, the noise is that of
    most rows of the same level, and a call also needs a posterior of `threshold`. `scaling` is
    ``"spike_ins"``, ``"background"``, ``"peaks"`` or ``"trend"``: by default the first that applies, but
    without replicates a trend is removed. `trend=False` corrects none. `scale_factors` multiply the samples
    instead: by name, or in the order of `columns`, or else of the input. `against_input` and `peaks`
    are recognised unless given. `pool`, or a `variant`, calls by the paper's mixture on pooled samples.
    A check that fails is also issued as a `DataWarning`.
    """
    device = device or gpu_of(x)
    given = _checked(dict(locals()))
    reading, how, record = options_among(ChipReading, given), options_among(CallOptions, given), Record()

    table, experiment, in_order = take_table(x, options_among(AskedDesign, given), reading, record)
    release_parser_memory()
    table = with_layout(table, peaks, record)
    features, genes = _read_annotation(annotation, table, record)
    check_chip_files(table.shared_share, table.intervals, features, record)
    tables, plan = _plan(table, experiment, in_order, given, record)
    parts = {contrast.key: Record() for contrast in experiment.contrasts}
    outcomes = _call(tables, plan, how, given["pool"], record, list(parts.values()))
    del tables
    sources = table.sources if annotation is None else (*table.sources, Path(annotation))
    extras = _Extras(features, genes, max_gap, models, sources)
    results = {
        contrast.key: _result(contrast, outcome, plan, how, extras, record, parts[contrast.key])
        for contrast, outcome in zip(experiment.contrasts, outcomes, strict=True)
    }
    gather(parts, record)
    found = patterns_of(outcomes, experiment, plan.transform == "counts", how, record)
    return replace(
        next(iter(results.values())),
        by_level=results if len(results) > 1 else None,
        patterns=None if found is None else table.rows.join(found.table.set_axis(table.rows.index), lsuffix="_input"),
        _patterns=found,
        **record.close(),
    )


class _Extras(NamedTuple):
    """What a result needs beyond its calls."""

    features: Frame | None
    genes: Frame | None
    max_gap: int | None
    models: bool
    sources: tuple[Path, ...]


def _plan(
    table: ChipTable, experiment: ChipExperiment, in_order: list[str], given: dict[str, Any], record: Record
) -> tuple[tuple[Table, Table], ChipPlan]:
    against_input, pool = given["against_input"], given["pool"]
    if against_input is None and table.reference_is_input and not pool and given["scale_factors"] is None:
        against_input = True
        record.add(InputRecognised())
    tables = _on_device(table, given["dtype"], given["device"])
    choosing = Record(checks=record.checks)
    transform = choose_chip_transform(tables, given["transform"], table.stated, choosing)
    noun = "peak" if table.are_peaks else "bin" if transform == "counts" else "probe"
    reference, *others = experiment.conditions
    record.add(SidesCompared(reference, ", ".join(others), len(table.rows), noun), *choosing.steps)
    factors = known_factors(table, given["scale_factors"], in_order, given["normalize"], record)
    is_modelled = experiment.has_replicates and not pool
    scaling = choose_scaling(given["scaling"], factors, is_tiled(table, transform), is_modelled=is_modelled)
    if scaling not in ("given", "spike_ins"):
        check_foreign_contigs(table.foreign_contigs, record)
        if against_input and table.are_peaks:
            check_background(factors, record)
    if table.controls and not (pool or against_input):
        record.add(InputsAllowedFor(table.control_of))
    chains = chain_arguments(table, given["max_gap"], record) if given["hmm"] else None
    settled = transform, bool(against_input), scaling, factors
    return tables, ChipPlan(table, experiment, *settled, given["trend"], given["dye_swap"], chains)


def _call(
    tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, pool: bool, record: Record, parts: list[Record]
) -> list[ChipOutcome]:
    """An outcome for each contrast. Only replicates join the contrasts in one model."""
    contrasts = plan.experiment.contrasts
    if plan.experiment.has_replicates and not (pool or plan.against_input):
        found = call_by_model(tables, plan, how, record, parts)
    else:
        call = (
            call_by_mixture
            if pool
            else call_over_input
            if plan.against_input and plan.are_counts
            else call_by_differences
        )
        if len(contrasts) == 1:
            found = [call(tables, plan, how, parts[0])]
        elif how.checkpoint is not None:
            raise InputError("--checkpoint holds one comparison; choose two conditions with --columns.")
        else:
            plans = zip(map(plan.of_contrast, contrasts), parts, strict=True)
            found = [call(_on_device(own.table, how.dtype, how.device), own, how, part) for own, part in plans]
    if how.checkpoint is not None and found[0].method != "mixture":
        record.add("The checkpoint was not used: only the paper's mixture, as with --pool, takes that long.")
    return found


def _result(
    contrast: LevelContrast,
    outcome: ChipOutcome,
    plan: ChipPlan,
    how: CallOptions,
    extras: _Extras,
    shared: Record,
    record: Record,
) -> DifferentialBinding:
    """Of one contrast. Its own steps and checks go to `record`, and follow those that all have `shared`."""
    table, features, channels = (
        plan.table.of_sides(contrast.reference, contrast.other),
        extras.features,
        outcome.channels,
    )
    calls = calls_table(table, outcome, plan.transform)
    _check_calls(calls, outcome, plan, record)
    return DifferentialBinding(
        calls=calls,
        regions=None if table.intervals is None else _regions(table, calls, extras.max_gap, extras.genes, record),
        method=outcome.method,
        fit=outcome.called.fit,
        channels=channels,
        table=table,
        trend=outcome.trend,
        transitions=outcome.called.transitions,
        features=features,
        overlaps=None if features is None else _overlaps(table, calls, features, how.seed, record),
        models=compare_ip_models(channels, n_starts=how.n_starts, seed=how.seed, device=how.device)
        if extras.models
        else None,
        conditions=contrast.names,
        scalings=None if outcome.directions is None else scalings_table(outcome.directions),
        _samples=(plan.table, plan.experiment.conditions),
        _directions=outcome.directions,
        _sources=extras.sources,
        **Record([*shared.steps, *record.steps], [*shared.checks, *record.checks], warns=False).close(),
    )


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    for name in ("hmm", "pool", "trend", "normalize", "dye_swap", "models"):
        check_switch(name, given[name])
    for name, check in (("against_input", check_switch), ("peaks", check_switch), ("annotation", check_path)):
        if given[name] is not None:
            check(name, given[name])
    if not isinstance(given["reference"], Mapping | None):
        raise InputError(
            f"reference is {given['reference']!r}; give a sheet's column and its baseline, as {{'condition': 'wt'}}. "
            "To name the reference's samples instead, use columns."
        )
    check_choice("variant", given["variant"], ("auto", *VARIANTS))
    check_choice("scaling", given["scaling"], ("auto", *SCALINGS))
    given["pool"] = given["pool"] or given["variant"] != "auto"
    if given["scaling"] == "trend" and (given["pool"] or given["against_input"] or not given["trend"]):
        raise InputError("--scaling trend cannot be used with --no-trend, --against-input, --pool or --variant.")
    if given["pool"] and (given["against_input"] or given["formula"] is not None):
        raise InputError("--pool and --variant use the paper's mixture, which takes no --against-input or --formula.")
    return given


def _on_device(table: ChipTable, dtype: str | None, device: str | None) -> tuple[Table, Table]:
    return take_sides(_in_float_type(table.reference, dtype), _in_float_type(table.other, dtype), device)


def _check_calls(calls: Frame, outcome: ChipOutcome, plan: ChipPlan, record: Record) -> None:
    if plan.against_input:
        return
    directions = outcome.directions or {}
    check_scalings(directions, outcome.scatter, record)
    if next(iter(directions), plan.scaling) in plan.factors:
        check_global_shift(calls, outcome.method, record)
    else:
        check_direction_of_calls(calls, record)
        if plan.are_counts and not (plan.factors or is_tiled(plan.table, plan.transform)):
            record.add(GlobalChangeHidden())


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
