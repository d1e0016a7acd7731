"""The course's exploratory path, from the screen to discriminant analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.space import Host, to_host
from gpuexpr.cluster.double import DoubleClustering, double_clustering
from gpuexpr.cluster.hierarchical import hclust
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.errors import InputError, check_choice, check_count, counted, name_some
from gpuexpr.factor.discriminant import DiscriminantResult, discriminant
from gpuexpr.factor.mds import MDSResult, mds
from gpuexpr.factor.pca import PCAResult, pca
from gpuexpr.factor.validation import CrossValidation, cross_validate_discriminant
from gpuexpr.study import preparation, sheets, subsample
from gpuexpr.study.cells import USUAL_TOP, Cells
from gpuexpr.study.readiness import Ready, make_ready
from gpuexpr.study.record import Check, Record
from gpuexpr.study.screen import Screen
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Labelled, computing, load_rows
from gpuexpr.table.result import Result

_GENE_DISTANCES = ("euclidean", "correlation", "squared_correlation")
_MOST_AXES, _MOST_FACTORS = 20, 6


@dataclass(frozen=True, repr=False, eq=False)
class Discrimination(Result):
    """One factor's discriminant analysis, on the samples at `rows`, and its cross-validation."""

    fit: DiscriminantResult
    validation: CrossValidation
    labels: Host
    rows: Host


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study(Result):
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
    notes: tuple[str, ...]
    transform: str = "none"
    checks: tuple[Check, ...] = ()
    drawn: Host = field(default_factory=lambda: np.empty(0, int))
    #: For single cells, their table as `prepare_cells` gives it.
    cells: Cells | None = None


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
    seed: int = 0,
    device: str | None = None,
) -> Study:
    """Explore samples x genes: screen, PCA, MDS of the genes, double clustering, discriminant analysis.

    `transform` and `normalize` are those of `differential_expression`; `missing` is ``"mean"``, ``"pca"``
    or ``"drop"``. Maps and trees of genes show the `top` most variable, cut into `k` classes. Each of
    the sheet's `factors` gets a shrunk discriminant analysis on those genes, whose choice is blind
    to the labels. `notes` says what was dropped, filled or transformed, and `checks` how that turned out.

    `remove_batch` names columns of the sheet whose effects are taken out first, but for those of the formula `protect`.
    Single cells go through `prepare_cells`, with `min_counts` and `layer`, and their tree is of their axes.
    """
    check_choice("missing", missing, ("mean", "pca", "drop"))
    factors = [factors] if isinstance(factors, str) else factors
    top, k = check_count("top", top, 3), check_count("k", k)
    record = Record()
    steps = preparation.Steps(
        transform=transform,
        normalize=normalize,
        missing=missing,
        top=max(top, USUAL_TOP),
        min_counts=min_counts,
        remove_batch=[remove_batch] if isinstance(remove_batch, str) else remove_batch,
        protect=protect,
    )
    ready = make_ready(x, samples, layer, steps, record, seed, device)
    data, sheet, notes = ready.data, ready.sheet, record.notes
    with computing(ready.part) as table:
        components = pca(data, min(_MOST_AXES, data.shape[0] - 1, data.shape[1]), scale=scale, seed=seed)
        # One cell's genes are mostly noise, which the first axes leave out.
        profiles = data if ready.cells is None else Labelled(components.scores, data.index, None)
        tree = hclust(load_rows(profiles, ready.drawn) if ready.is_drawn else profiles, method, metric)
        shown = _genes_to_show(ready, top, notes)
        centred = Labelled(shown.values - table.space.xp.mean(shown.values, axis=0), shown.index, shown.columns)
        genes = centred.transposed()
        both = double_clustering(centred, method=method, metric=metric)
        if steps.remove_batch:
            factors = []
            notes.append(
                "No discriminant analysis was made: the correction has seen every sample, so none is held out."
            )
        discriminations = _discriminate(shown, sheet, ready.drawn, factors, seed, notes)
        said, checks = record.close()
        found: Study = on_host(
            Study(
                screen=ready.screen,
                sample_summaries=ready.summaries,
                samples=sheet,
                pca=components,
                n_axes=components.choose_dimension("elbow"),
                sample_tree=tree,
                sample_classes=subsample.classes_of_all(profiles, ready.drawn, to_host(tree.cut(tree.suggest_k()))),
                gene_maps={name: mds(genes, metric=name, seed=seed) for name in _GENE_DISTANCES},
                heat_map=both,
                gene_classes=both.columns.cut(min(k, genes.shape[0])),
                discriminations=discriminations,
                notes=said,
                transform=ready.transform,
                checks=checks,
                drawn=ready.drawn,
            )
        )
    return replace(found, cells=ready.cells)


def _genes_to_show(ready: Ready, top: int, notes: list[str]) -> Labelled:
    shown = preparation.filtered(ready.part, [], None, top=top)
    if shown.shape[1] < ready.data.shape[1]:
        notes.append(
            f"The PCA uses all {ready.data.shape[1]:,} genes{'' if ready.cells is None else ' that were kept'}; "
            f"gene maps and discriminant analyses use the {top:,} most variable."
        )
    return shown


def _discriminate(
    data: Labelled, sheet: Frame, drawn: Host, factors: list[str] | None, seed: int, notes: list[str]
) -> dict[str, Discrimination]:
    """`data` holds the sheet's rows at `drawn`."""
    sheet = sheet.iloc[drawn]
    if unknown := [name for name in factors or [] if name not in sheet]:
        raise InputError(f"The sample sheet has no column {name_some(unknown)}; it has {name_some(sheet.columns, 20)}.")
    if factors is None:
        factors = sheets.factors_of(sheet)
        if len(factors) > _MOST_FACTORS:
            notes.append(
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
            notes.append(f"No discriminant analysis of {name!r}: {error}")
            continue
        if len(rows) < len(sheet):
            notes.append(
                f"The analysis of {name!r} leaves out {counted(len(sheet) - len(rows), 'sample')} "
                "with no level, or alone in theirs."
            )
    return found
