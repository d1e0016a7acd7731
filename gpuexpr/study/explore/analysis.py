"""The course's exploratory path, from the screen to discriminant analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.cluster.double import DoubleClustering, double_clustering
from gpuexpr.cluster.hierarchical import hclust
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.errors import InputError, check_choice, check_count, check_switch, counted, name_some
from gpuexpr.factor.discriminant import DiscriminantResult, discriminant
from gpuexpr.factor.mds import MDSResult, mds
from gpuexpr.factor.parallel import ParallelAnalysis, parallel_analysis
from gpuexpr.factor.pca import PCAResult, pca
from gpuexpr.factor.validation import CrossValidation, cross_validate_discriminant
from gpuexpr.resampling.stability import Stability, usual_counts
from gpuexpr.study.cells.variable_genes import USUAL_TOP, Cells
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.design.spelling import with_one_spelling
from gpuexpr.study.explore.groups import resampled_groups
from gpuexpr.study.explore.preparation import Preparation, PreparedTable, filtered, prepare
from gpuexpr.study.explore.screen import Screen, screen
from gpuexpr.study.inputs import as_expression, options_among
from gpuexpr.study.record import Checked, Record
from gpuexpr.study.scale.kinds import CELLS
from gpuexpr.study.subsample import drawn_rows
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Labelled, computing, load_rows, unlabel
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, has_names
from gpuexpr.table.matching import sheet_for
from gpuexpr.table.result import Result

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

_GENE_DISTANCES = ("euclidean", "correlation", "squared_correlation")
_MOST_AXES, _MOST_FACTORS = 20, 6
#: The rows that stand for a large table in steps that compare every row with every other.
MOST_SAMPLES, MOST_CELLS = 5000, 2000


@dataclass(frozen=True, repr=False, eq=False)
class Discrimination(Result):
    """One factor's discriminant analysis, on the samples at `rows`, and its cross-validation."""

    fit: DiscriminantResult
    validation: CrossValidation
    labels: Host
    rows: Host

    def _headline(self) -> str:
        return self.validation._headline()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study(Checked):
    """See `explore`. `pca` and `sample_tree` use every gene that varies; `gene_maps` (by distance),
    `heat_map` and `gene_classes` use the most variable, centred. All arrays are on the host.

    Of many rows, only those at `drawn` are in the tree, the heat map, the gene maps and the discriminant analyses;
    of many single cells, in the screen too.
    """

    screen: Screen
    #: The summaries of each sample, on the analysis scale.
    sample_summaries: Frame
    samples: Frame
    pca: PCAResult
    n_axes: int
    sample_tree: Hierarchy
    sample_classes: Host
    gene_maps: dict[str, MDSResult]
    heat_map: DoubleClustering
    gene_classes: Host
    discriminations: dict[str, Discrimination]
    transform: str = "none"
    drawn: Host = field(default_factory=lambda: np.empty(0, int))
    #: For single cells, their table as `prepare_cells` gives it.
    cells: Cells | None = None
    #: If asked for: the tree's stability, and the parallel analysis, of the rows at `drawn`.
    stability: Stability | None = None
    parallel: ParallelAnalysis | None = None

    def _headline(self) -> str:
        return f"of {len(self.samples):,} samples"

    def _answer(self) -> dict[str, object]:
        return {"leading axes": self.pca.eigenvalue_table().head(max(self.n_axes, 2))}


def explore(
    x: Data,
    samples: Frame | None = None,
    *,
    transform: str = "auto",
    normalize: str = "auto",
    missing: str = "mean",
    scale: bool = False,
    top: int = 500,
    method: str = "ward",
    metric: str = "euclidean",
    k: int = 5,
    factors: str | list[str] | None = None,
    remove_batch: str | Sequence[str] = (),
    protect: str | None = None,
    min_counts: float = 0,
    layer: str | None = None,
    stability: bool = False,
    seed: int = 0,
    device: str | None = None,
) -> Study:
    """Explore samples x genes: screen, PCA, MDS of the genes, double clustering, discriminant analysis.

    `transform` and `normalize` are those of `differential_expression`; `missing` is ``"mean"``, ``"pca"``
    or ``"drop"``. Maps and trees of genes show the `top` most variable, cut into `k` classes. Each of
    the sheet's `factors` gets a shrunk discriminant analysis on those genes, whose choice is blind
    to the labels. `notes` says what was dropped, filled or transformed, and `checks` how that turned out.

    Without `samples`, an AnnData's ``obs`` is the sheet.
    `remove_batch` names columns of the sheet whose effects are taken out first, but for those of the formula `protect`.
    Single cells go through `prepare_cells`, with `min_counts` and `layer`, and their tree is of their axes.
    With `stability`, resampling says where to cut the samples' tree, and `parallel_analysis` counts the axes.
    """
    check_choice("missing", missing, ("mean", "pca", "drop"))
    top, k, stability = check_count("top", top, 3), check_count("k", k), check_switch("stability", stability)
    record = Record()
    data, sheet = _with_sheet(x, samples, layer, record)
    wanted = options_among(Preparation, locals() | {"top": max(top, USUAL_TOP), "is_whole_study": True})
    prepared = prepare(data, wanted, record, device)
    logs = prepared.values
    cells = logs if isinstance(logs, Cells) else None
    sheet = sheet if cells is None else cells.samples
    drawn, part = _subsample(logs, seed, record)
    first_look, summaries = _screened(prepared, part, sheet, wanted)
    with computing(part) as table:
        components = pca(logs, min(_MOST_AXES, logs.shape[0] - 1, logs.shape[1]), scale=scale, seed=seed)
        # One cell's genes are mostly noise, which the first axes leave out.
        profiles = logs if cells is None else Labelled(components.scores, logs.index, None)
        leaves = load_rows(profiles, drawn) if len(drawn) < logs.shape[0] else profiles
        tree, resampled, parallel = hclust(leaves, method, metric), None, None
        if stability:
            counts = usual_counts(len(drawn))
            resampled = resampled_groups(leaves, counts, "hclust", record, linkage=method, metric=metric, seed=seed)
            parallel = parallel_analysis(part, scale, seed=seed)
        n_classes = tree.suggest_k() if resampled is None else resampled.best
        shown = _most_variable(part, top, cells is not None, record)
        centred = Labelled(shown.values - table.space.xp.mean(shown.values, axis=0), shown.index, shown.columns)
        heat_map = double_clustering(centred, method=method, metric=metric)
        if len(remove_batch):
            factors = []
            record.add("No discriminant analysis was made: the correction has seen every sample, so none is held out.")
        found = Study(
            screen=first_look,
            sample_summaries=summaries,
            samples=sheet,
            pca=components,
            n_axes=components.choose_dimension("elbow"),
            sample_tree=tree,
            sample_classes=_classes_of_all(profiles, drawn, to_host(tree.cut(n_classes))),
            gene_maps={name: mds(centred.transposed(), metric=name, seed=seed) for name in _GENE_DISTANCES},
            heat_map=heat_map,
            gene_classes=heat_map.columns.cut(min(k, centred.shape[1])),
            discriminations=_discriminate(shown, sheet, drawn, factors, seed, record),
            transform=prepared.transform,
            drawn=drawn,
        )
        found = on_host(found)
    return replace(found, cells=cells, stability=resampled, parallel=parallel, **record.close())


def _with_sheet(x: Data, samples: Frame | None, layer: str | None, record: Record) -> tuple["Expression", Frame]:
    """The table under the names that it has and no others, and its sheet under the same."""
    import pandas as pd

    from gpuexpr.io.expression.reading import Expression

    if isinstance(x, Expression) or hasattr(x, "obs_names"):
        data = as_expression(x, None, "rows", (), None, None, layer)
    else:
        values, index, columns = unlabel(x, "x")
        values = values if hasattr(values, "shape") else as_numbers(values, "x")
        values = values[:, None] if len(values.shape) == 1 else values
        data = as_expression(Labelled(values, None, None), None, "rows", (), None, None, layer)
        data = replace(data, index=_titled(index, "sample"), columns=_titled(columns, "gene"))
    n, p = data.shape
    if min(n, p) < 3:
        raise InputError(f"A study needs 3 samples and 3 genes or more; this table has {n} and {p}.")
    notes: list[str] = []
    own = data.samples.set_axis(data.index if has_names(data.index) else pd.RangeIndex(n))
    sheet = own if samples is None else sheet_for(samples, data.index, n, notes)
    record.add(*notes)
    if factors := factors_of(sheet):
        sheet = with_one_spelling(sheet, factors, record)
    return replace(data, samples=sheet.set_axis(data.index if has_names(data.index) else data.samples.index)), sheet


def _titled(names: Names, noun: str) -> Names:
    """So that notes speak of samples and genes."""
    return names.rename(noun) if names is not None and names.names == [None] else names


def _subsample(logs: Labelled, seed: int, record: Record) -> tuple[Host, Labelled]:
    """The positions of the rows that stand for all, and those rows as one array."""
    are_cells, n = isinstance(logs, Cells), logs.shape[0]
    drawn = drawn_rows(n, MOST_CELLS if are_cells else MOST_SAMPLES, seed)
    if len(drawn) < n:
        noun, first = ("cells", "The screen, the tree") if are_cells else ("samples", "The tree")
        record.add(
            f"{first}, the heat map, the gene maps and the discriminant analyses use {len(drawn):,} of the {n:,} "
            f"{noun}, drawn at random; the PCA uses all. The other {noun} are put in the class whose centre is nearest."
        )
    if are_cells:
        record.add("The tree of the cells is made from their scores on the axes.")
    return drawn, load_rows(logs, drawn) if are_cells or len(drawn) < n else logs


def _screened(prepared: PreparedTable, part: Labelled, sheet: Frame, wanted: Preparation) -> tuple[Screen, Frame]:
    """The screen of the values as they were given, and the samples' summaries on the analysis scale."""
    if prepared.transform == CELLS:
        look = screen(part, sheet, transform="none")
        # Every gene of single cells is skewed, and a rare type of cell is no failed sample.
        return replace(
            look, findings={kind: said for kind, said in look.findings.items() if kind == "rare"}
        ), look.samples
    look = screen(prepared.given, sheet, transform=prepared.transform)
    is_as_read = prepared.transform == "none" and wanted.normalize == "auto" and not len(wanted.remove_batch)
    return look, (look if is_as_read else screen(prepared.values, transform="none")).samples


def _most_variable(part: Labelled, top: int, are_cells: bool, record: Record) -> Labelled:
    shown = filtered(part, Record(), None, top=top)
    if shown.shape[1] < part.shape[1]:
        record.add(
            f"The PCA uses all {part.shape[1]:,} genes{' that were kept' if are_cells else ''}; "
            f"gene maps and discriminant analyses use the {top:,} most variable."
        )
    return shown


def _classes_of_all(x: Labelled, drawn: Host, classes: Host) -> Host:
    """The rows that were drawn keep their class, and the others take that of the nearest class's centre."""
    if len(drawn) == x.shape[0]:
        return classes
    members = classes[:, None] == np.arange(classes.max() + 1)
    with computing(x) as table:
        centres = table.space.floats(members / members.sum(axis=0)).T @ table.rows.take(drawn)
        found = np.array(to_host(table.rows.stack(_nearest_centre, centres, least=64)))
    found[drawn] = classes
    return found


def _nearest_centre(block: Array, centres: Array) -> Array:
    # About one of the centres, so that a large common level does not cancel in the products.
    origin = centres[0, :]
    gaps = centres - origin
    return namespace(block).argmin(row_dots(gaps, gaps) - 2 * ((block - origin) @ gaps.T), axis=1)


def _discriminate(
    data: Labelled, sheet: Frame, drawn: Host, factors: str | list[str] | None, seed: int, record: Record
) -> dict[str, Discrimination]:
    """`data` holds the sheet's rows at `drawn`."""
    sheet = sheet.iloc[drawn]
    factors = [factors] if isinstance(factors, str) else factors
    if unknown := [name for name in factors or [] if name not in sheet]:
        raise InputError(f"The sample sheet has no column {name_some(unknown)}; it has {name_some(sheet.columns, 20)}.")
    if factors is None:
        factors = factors_of(sheet)
        if len(factors) > _MOST_FACTORS:
            record.add(
                f"Only the first {_MOST_FACTORS} factors were analysed, not {name_some(factors[_MOST_FACTORS:])}."
            )
            factors = factors[:_MOST_FACTORS]
    found = {}
    for name in factors:
        level_sizes = sheet[name].map(sheet[name].value_counts()).astype(float)
        rows = np.flatnonzero(level_sizes >= 2)
        labels = to_host(sheet[name].iloc[rows])
        part = load_rows(data, rows)
        try:
            fit = discriminant(part, labels, shrinkage="auto")
            validation = cross_validate_discriminant(part, labels, shrinkage="auto", seed=seed)
            found[name] = Discrimination(fit, validation, labels, drawn[rows])
        except InputError as error:
            record.add(f"No discriminant analysis of {name!r}: {error}")
            continue
        if len(rows) < len(sheet):
            record.add(
                f"The analysis of {name!r} leaves out {counted(len(sheet) - len(rows), 'sample')} "
                "with no level, or alone in theirs."
            )
    return found
