"""`gpuexpr compare`."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import (
    MIXTURE_RESULTS,
    Reading,
    ScaleFactors,
    Starts,
    pairs_of,
    refuse_stray_words,
    scale_factors_of,
)

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run
    from gpuexpr.table.aliases import Frame

#: Of a level's folder. File systems allow 255 bytes, which are 63 of the widest characters.
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Comparing:
    """The command's options that are `differential_binding`'s."""

    columns: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="REFERENCE OTHER", help="Each a column or file, a comma-separated list of replicates, or a pattern."
        ),
    ] = None
    samples: Annotated[list[Path] | None, Option(help="A sample sheet, whose conditions are compared.")] = None
    formula: Annotated[
        str | None, Option(help="With a sheet: pairs, batches or interactions, as '~ donor + group'.")
    ] = None
    reference: Annotated[str | None, Option(help="With a sheet: the factor and its baseline, as genotype=wt.")] = None
    against_input: Annotated[
        bool | None,
        Option(
            "--against-input/--no-against-input",
            help="Call only enrichment over an input or IgG.  [default: if the reference is named like one]",
        ),
    ] = None
    fdr: Annotated[
        float,
        Option(min=0, max=1, help="Rows with a q below this are enriched or depleted. The mixture method ignores it."),
    ] = 0.05
    groups: Annotated[int, Option(min=2, max=4, help="Call 4, 3 or 2 groups.")] = 4
    threshold: Annotated[float, Option(min=0, max=1, help="The posterior below which a row is unclassified.")] = 0.7
    hmm: Annotated[bool, Option("--hmm", help="Let neighbours along a chromosome inform each other.")] = False
    trend: Annotated[bool, Option(help="Correct a bias that varies with the signal; see --scaling.")] = True
    scaling: Annotated[
        str, Option(help="spike_ins, background, peaks, trend (which removes one between the conditions), or auto.")
    ] = "auto"
    scale_factors: ScaleFactors = None
    peaks: Annotated[
        bool | None, Option("--peaks/--tiling", help="Whether the rows are peaks.  [default: recognised]")
    ] = None
    pool: Annotated[bool, Option("--pool", help="Pool replicates, and call by the paper's mixture alone.")] = False
    transform: Annotated[
        str, Option(help="counts, normalized (scaled coverage), log2 (raw intensities), none (logs), or auto.")
    ] = "auto"
    normalize: Annotated[bool, Option(help="Correct for sequencing depth or channel bias.")] = True
    dye_swap: Annotated[bool, Option("--dye-swap", help="Columns come in pairs, every second pair exchanged.")] = False
    variant: Annotated[
        str,
        Option(help="auto; or, as with --pool, full, mirror, no_enriched, no_depleted, no_background, no_difference."),
    ] = "auto"
    annotation: Annotated[
        Path | None, Option(help="Features in BED, GFF3 or GTF: for the nearest genes, and to test the calls against.")
    ] = None
    models: Annotated[bool, Option("--models", help="Also fit EEV, VEV, EVV and VVV, as in the paper's table 1.")] = (
        False
    )
    max_gap: Annotated[int | None, Option(help="Bases beyond which chains and regions break.")] = None
    bin_size: Annotated[int | None, Option(help="Bases per bin, for BAM files and for tracks put on one grid.")] = None
    regions: Annotated[
        list[Path] | None, Option(help="Count BAM files in these peaks, BED or narrowPeak; may be repeated.")
    ] = None
    blacklist: Annotated[Path | None, Option(help="A BED file of places to leave out.")] = None
    min_quality: Annotated[int, Option(min=0, help="The least mapping quality of a read that is counted.")] = 10
    spike_ins: Annotated[
        list[str] | None,
        Option(help="To scale by: contigs such as 'dm6_*', a BAM file for each sample, or control peaks."),
    ] = None
    min_overlap: Annotated[int, Option(min=1, help="With a sheet: the samples that must have a consensus peak.")] = 2
    shift: Annotated[
        int | None, Option(min=0, help="Bases from a single read's 5' end to where it counts.  [default: estimated]")
    ] = None
    keep_duplicates: Annotated[bool, Option("--keep-duplicates", help="Count reads marked as duplicates.")] = False
    one_based: Annotated[bool | None, Option("--one-based/--zero-based", help="How the table counts positions.")] = None
    n_starts: Starts = 11
    checkpoint: Annotated[
        Path | None, Option(help="A file from which a killed fit of the paper's mixture resumes.")
    ] = None


@with_options
def command(
    run: "Run",
    reading: Reading,
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="A table or a sheet; or BAM files, tracks or scans, the reference first."),
    ],
    comparing: Comparing,
) -> None:
    """Compare ChIP or ATAC samples: where the mark is absent, the same, gained or lost."""
    from gpuexpr.cli.run import read_options
    from gpuexpr.report import chip as report

    if comparing.columns is not None:
        refuse_stray_words(files, "If it is a column, join replicates with commas: --columns a1,a2 b1,b2.")
    run.title(files)
    options: dict[str, Any] = vars(comparing) | {
        "reference": pairs_of(
            "--reference", [] if comparing.reference is None else [comparing.reference], "factor=level"
        ),
        "scale_factors": scale_factors_of(comparing.scale_factors),
        "regions": comparing.regions or None,
        "spike_ins": comparing.spike_ins or None,
        "options": read_options(reading),
    }
    common = run.common
    study = gx.differential_binding(
        files, **options, seed=common.seed, dtype=common.dtype, device=run.device, client=run.client
    )
    run.add_inputs(study._sources)
    run.adopt(study)
    _write_results(run, study)
    report.study(run.page, study, comparing.groups, comparing.threshold, comparing.fdr)
    run.page.choices |= {"transform": study.channels.transform, "method": study.method}
    run.results = _results(study)
    if study.by_level is not None:
        run.results["by_level"] = {key: _results(own) for key, own in study.by_level.items()}


def _results(study: "gx.DifferentialBinding") -> dict[str, object]:
    """For summary.json. What is taken from the mixture is None if it could not be fitted."""
    fitted = (*MIXTURE_RESULTS, "noise", "converged", "n_structured_starts", "most_calls_changed")
    results: dict[str, object] = {name: getattr(study.fit, name, None) for name in fitted}
    results |= {
        "transform": study.channels.transform,
        "ratio": study.channels.ratio,
        "dispersion": study.channels.dispersion,
        "method": study.method,
        "variant": getattr(study.fit, "model", None),
        "transitions": study.transitions,
        "calls": study.calls["call"].value_counts(sort=False).to_dict(),
        "conditions": study.conditions,
        "scalings": None if study.scalings is None else study.scalings.to_dict("records"),
    }
    if study.method != "mixture":
        groups = ("p_background", "p_identical", "p_enriched", "p_depleted")
        results["proportions"] = [study.calls[name].mean() for name in groups]
    return results


def _write_results(run: "Run", study: "gx.DifferentialBinding") -> None:
    """With several contrasts, each has a folder that is named after it."""
    from gpuexpr.report.page import free_name

    if study.by_level is None:
        _write_tables(run, study)
        return
    if study.patterns is not None:
        run.write("patterns.tsv", study.patterns)
    taken = ["report.html", "summary.json", "patterns.tsv"]
    for key, own in study.by_level.items():
        taken.append(free_name(re.sub(r"[^\w.+-]+", "_", key).strip("._")[:_LONGEST_NAME] or "level", taken))
        (run.folder / taken[-1]).mkdir()
        _write_tables(replace(run, folder=run.folder / taken[-1]), own)


def _write_tables(run: "Run", study: "gx.DifferentialBinding") -> None:
    tables = {
        "calls.tsv": study.calls,
        "models.tsv": study.models,
        "starts.tsv": None if study.fit is None else study.fit.starts,
        "regions.tsv": study.regions,
        "annotation.tsv": study.overlaps,
    }
    for name, table in tables.items():
        if table is not None:
            run.write(name, table)
    if study.regions is not None:
        _write_tracks(run, study.regions, *study.placed())


def _write_tracks(run: "Run", regions: "Frame", intervals: "Frame", calls: "Frame") -> None:
    """For a genome browser, with the chromosomes in the input's order."""
    from gpuexpr.intervals.regions import signal_track
    from gpuexpr.io.genome.tracks import as_bed
    from gpuexpr.plot.style import CALL_COLOURS

    order = {name: place for place, name in enumerate(intervals["chrom"].unique().astype(str))}
    along = regions.assign(place=regions["chrom"].map(order)).sort_values(["place", "start"], kind="stable")
    run.write("regions.bed", as_bed(along, CALL_COLOURS), header=False)
    # Adding 0 turns -0 into 0.
    signed = (calls["p_enriched"].to_numpy() - calls["p_depleted"].to_numpy()).round(4) + 0.0
    run.write("posterior.bedgraph", signal_track(intervals, signed), header=False)
