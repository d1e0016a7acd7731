"""One run of a command: its device, its folder of results, its report and its summary."""

import os
import platform
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuexpr import __version__
from gpuexpr.backend.devices import select_device
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import configure, thread_count
from gpuexpr.backend.workers import connect
from gpuexpr.cli.checksums import Checksums
from gpuexpr.cli.options import Common, Reading, Source, refuse_stray_words
from gpuexpr.cli.signals import sheltering_children
from gpuexpr.cli.usage import invocation
from gpuexpr.errors import DataWarning, InputError, check_choice
from gpuexpr.io import Expression, ReadOptions, read_distances, read_expression, write_table
from gpuexpr.io.results import (
    SUMMARY_KIND,
    SUMMARY_VERSION,
    FolderLock,
    plain,
    set_aside_notes,
    staged_folder,
    write_summary,
)
from gpuexpr.report import methods
from gpuexpr.report.page import Page
from gpuexpr.study.explore.preparation import Preparation, prepare
from gpuexpr.study.inputs import in_float_type, on_workers
from gpuexpr.study.record import Checked, Record
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled
from gpuexpr.table.steps import Remark, notes_of
from gpuexpr.table.workloads import weighing

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.backend.space import Host
    from gpuexpr.resampling.stability import Stability

_FILES_IN_TITLE = 4


@dataclass
class Run:
    """What a command reads through and writes to. `running` makes one."""

    common: Common
    #: What the library is given: a resolved device, or else the request, for each step or worker to resolve.
    device: str
    #: Where the results will be, and where they are written meanwhile.
    out: Path
    folder: Path
    page: Page
    inputs: list[Path]
    client: "Client | None" = None
    results: dict[str, Any] = field(default_factory=dict)
    checksums: Checksums = field(default_factory=Checksums)
    record: Record = field(default_factory=Record)

    def write(self, name: str, table: Frame, **options: bool) -> None:
        write_table(table, self.folder / name, **options)

    def add_inputs(self, paths: Sequence[Path]) -> None:
        self.inputs += paths
        self.checksums.begin(paths)

    def write_stability(self, found: "Stability", k: int, labels: "Host") -> "Host":
        """Of the `k` classes in `labels`. Returns each row's confidence."""
        self.write("stability.tsv", found.table)
        self.write("stability_classes.tsv", found.clusters(k, labels))
        self.results["n_groups"] = found.best
        return found.confidence(k, labels)

    def adopt(self, study: Checked) -> None:
        """Take over what a study says of itself, which may begin with how its table was read."""
        self.record.add(*(step for step in study._steps if step not in self.record.steps))
        self.record.checks += study.checks

    def title(self, files: Sequence[Path]) -> None:
        names = [path.name for path in files[:_FILES_IN_TITLE]]
        if len(files) > _FILES_IN_TITLE:
            names.append("...")
        self.page.title += f": {', '.join(names)}"

    def expression(self, source: Source, reading: Reading) -> Expression:
        """The table, in the run's float type."""
        self.title(source.file)
        found = read_source(source, reading)
        self.add_inputs(found._sources)
        self.record.add(*found._steps)
        self.page.annotation = found.genes
        return in_float_type(found, self.common.dtype)

    def prepared(self, data: Expression, source: Source, *, of: str, **wanted: Any) -> Labelled:
        """With the things to study, ``of``, in its rows. `wanted` are the fields of `Preparation`."""
        check_choice("--of", of, ("samples", "genes"))
        x = prepare(data, Preparation(min_counts=source.min_counts, **wanted), self.record, self.device).values
        if of == "samples":
            return x
        self.record.recipe.transpose(x.index)
        return x.transposed()

    def distances(self, source: Source, reading: Reading, *, transform: str, top: int | None) -> Labelled:
        """A table of distances. Options that it would ignore are refused."""
        unused = {
            "--samples": source.samples,
            "--transform": transform != "none",
            "--top": top,
            "--layer": source.layer,
            "--min-counts": source.min_counts,
            "--tx2gene": source.tx2gene,
            "--three-prime": source.three_prime,
            "--long": source.long,
            "--measure": source.measure,
            "--exclude": source.exclude,
            "A second file": source.file[1:],
        }
        for flag, given in unused.items():
            if given:
                raise InputError(f"{flag} cannot be used with a table of distances.")
        self.title(source.file)
        self.add_inputs(source.file)
        table = read_distances(source.file[0], options=read_options(reading))
        self.record.add(f"Read the distances between {len(table):,} items.")
        return in_float_type(Labelled(table.to_numpy(), table.index, table.columns), self.common.dtype)

    def spread(self, data: Labelled) -> Labelled:
        """The table on the run's workers, if it has any."""
        return on_workers(data, self.client)


def read_source(source: Source, reading: Reading) -> Expression:
    refuse_stray_words(source.file, "If it belongs to an option, put a formula in quotes, and join names with commas.")
    return read_expression(
        source.file,
        samples=source.samples,
        samples_in=source.samples_in,
        exclude=source.exclude or (),
        tx2gene=source.tx2gene,
        options=replace(
            read_options(reading), three_prime=source.three_prime, long=source.long, measure=source.measure
        ),
        layer=source.layer,
    )


def read_options(reading: Reading) -> ReadOptions:
    return ReadOptions(**asdict(reading))


@contextmanager
def running(name: str, common: Common, options: dict[str, Any], checksums: Checksums | None = None) -> Iterator[Run]:
    """Yield the `Run` of a command. When the block ends, write its report and summary, and print its findings.

    `options` has all that the command was given, by Python names. If the block raises, no results are left.
    """
    check_choice("--dtype", common.dtype, ("float64", "float32"))
    checksums = checksums or Checksums.of_files_among(options)
    if len(options.get("file", ())) == 1:
        options = options | {"file": options["file"][0]}
    remote = common.scheduler is not None or common.workers is not None
    # Only a scheduler's workers may have a GPU that this machine lacks.
    is_automatic = common.device == "auto" or (common.scheduler is not None and common.device != "cpu")
    device = None if is_automatic else select_device(common.device)
    out = common.out or Path(f"gpuexpr-{name}")
    page = Page(f"gpuexpr {name}", options=options, is_drawn=common.report)
    page.command, page.directory = invocation()
    inputs: list[Path] = []
    lock = FolderLock(out)
    with ExitStack() as stack:
        stack.enter_context(configure(memory=common.memory))
        # The demo prints between its steps, each of which has a bar of its own.
        stack.enter_context(progress("" if name == "demo" else page.title))
        folder = stack.enter_context(staged_folder(out, inputs, lock))
        asked = common.device if remote or device is None else device.name
        run = Run(common, asked, out, folder, page, inputs, checksums=checksums)
        stack.callback(run.checksums.stop)
        if remote:
            with sheltering_children() if common.workers else nullcontext():
                run.client = stack.enter_context(connect(common.scheduler, common.workers, common.device))
        with warnings.catch_warnings(record=True) as caught, weighing() as steps:
            warnings.simplefilter("always", DataWarning)
            yield run
        device = device or steps.outcome
        page.checks = run.record.checks
        _add_warnings(page, caught)
        lock.take()
        page.notes = list(
            dict.fromkeys([*notes_of(run.record.steps), *page.notes, *set_aside_notes(out, folder, name, inputs)])
        )
        where = device.name if run.client is None else f"Dask workers ({len(run.client.nthreads())})"
        fallback = f" (no GPU: {device.reason})" if device.reason and not remote else ""
        _add_choices(page, where + fallback)
        page.paragraph = methods.paragraph(run.record.steps, page.methods, versions(), common.seed, common.dtype)
        if common.report:
            _write_report(run)
        _write_summary(run, name, {"name": where, "reason": device.reason})
    _print_outcome(run, where + fallback)


def _add_warnings(page: Page, caught: list[warnings.WarningMessage]) -> None:
    """Each once, and none that a failed check already says."""
    failures = [check.message for check in page.failed_checks]
    issued = [str(warning.message) for warning in caught if warning.category is DataWarning]
    page.warnings[:] = [text for text in dict.fromkeys([*issued, *page.warnings]) if text not in failures]


def _add_choices(page: Page, device: str) -> None:
    """Every option that has a value. What the command settled stands in place of what was asked."""
    given = {key.replace("_", " "): plain(value) for key, value in page.options.items() if value not in (None, [])}
    page.choices = given | page.choices | {"device": device, "gpuexpr": __version__}


def _write_report(run: Run) -> None:
    # The tables are final, and are hashed while the figures are drawn.
    run.checksums.begin([path for path in run.folder.iterdir() if path.suffix in (".tsv", ".h5ad", ".npy")])
    # What a library remarks while drawing is nothing that a user could act on.
    with warnings.catch_warnings(record=True):
        run.page.write(run.folder)


def _print_outcome(run: Run, device: str) -> None:
    """Failed checks come last, where they cannot be missed."""
    page = run.page
    print(*page.notes, f"Computed on {device}.", "", *page.findings, sep="\n", flush=True)
    for warning in page.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"\nReport: {run.out / 'report.html'}" if run.common.report else f"\nResults: {run.out}", flush=True)
    for check in page.failed_checks:
        print(f"\nWarning: the check '{check.name}' failed. {check.message}", file=sys.stderr)


def versions() -> dict[str, str]:
    found = {"gpuexpr": __version__, "python": platform.python_version()}
    return found | {name: _version_of(name) for name in ("numpy", "scipy", "pandas", "array-api-compat")}


def _version_of(package: str) -> str:
    """A module that is loaded says so sooner than its metadata can be found and parsed."""
    module = sys.modules.get(package.replace("-", "_"))
    return getattr(module, "__version__", None) or metadata.version(package)


def _write_summary(run: Run, name: str, device: dict[str, object]) -> None:
    summary = {
        "format": SUMMARY_KIND,
        "format_version": SUMMARY_VERSION,
        "command": name,
        "command_line": run.page.command,
        "directory": run.page.directory,
        "findings": run.page.findings,
        "checks": [asdict(check) for check in run.page.checks],
        "warnings": [*run.page.warnings, *(check.message for check in run.page.failed_checks)],
        "notes": run.page.notes,
        "steps": [step.facts() for step in run.record.steps if not isinstance(step, Remark)],
        "methods": run.page.paragraph,
        "results": run.results,
        "options": run.page.options,
        "device": device | {"threads": thread_count(), "CUPY_TF32": os.environ.get("CUPY_TF32")},
        "versions": versions(),
        "inputs": [{"path": str(path), "sha256": run.checksums.of(path)} for path in run.inputs],
    }
    write_summary(run.folder, summary, run.checksums.of)
