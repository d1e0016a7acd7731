"""The paragraph of methods: what was done, in the past tense and without the options' names.

A study's steps each give their sentence. Those here are written from the results of single methods.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import to_host
from gpuexpr.errors import counted
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.factor.pca import PCAResult
    from gpuexpr.mixture.result import MixtureFit
    from gpuexpr.mixture.selection import MixtureSelection

_DISTANCES = {
    "euclidean": "Euclidean distances",
    "sqeuclidean": "squared Euclidean distances",
    "cityblock": "Manhattan distances",
    "mahalanobis": "Mahalanobis distances",
    "correlation": "Pearson correlation distances (1 - r)",
    "squared_correlation": "the distances sqrt(1 - r\N{SUPERSCRIPT TWO}), with Pearson's r",
    "spearman": "Spearman correlation distances (1 - r)",
    "squared_spearman": "the distances sqrt(1 - r\N{SUPERSCRIPT TWO}), with Spearman's r",
    "precomputed": "the given distances",
}
_PARTITIONS = {"kmeans": "k-means", "pam": "partitioning around medoids", "mixed": "k-means combined with Ward's tree"}


def paragraph(
    steps: Iterable[Step], analysis: Sequence[str], versions: Mapping[str, str], seed: int, dtype: str
) -> str:
    """Empty for a command that analyses nothing."""
    said = [*dict.fromkeys(filter(None, (step.method() for step in steps))), *analysis]
    if not said:
        return ""
    libraries = "Python {python}, NumPy {numpy}, SciPy {scipy}, pandas {pandas}".format_map(versions)
    precision = ", in single precision" if dtype == "float32" else ""
    software = f"The analysis used gpuexpr {versions['gpuexpr']} ({libraries}) with random seed {seed}{precision}."
    return " ".join([*said, software])


def distance_name(metric: str) -> str:
    return _DISTANCES.get(metric, f"{metric} distances")


def components(fit: "PCAResult", kept: int, noun: str) -> list[str]:
    n_rows, n_genes, is_scaled = fit.scores.shape[0], fit.axes.shape[0], (to_host(fit.scale) != 1).any()
    treated = "centred and scaled to unit variance" if is_scaled else "centred but not scaled"
    return [
        f"Principal components of {n_rows:,} {noun} were computed from {counted(n_genes, 'gene')}, {treated}.",
        f"The elbow of the scree plot suggested keeping {counted(kept, 'component')}.",
    ]


def clustering(method: str, metric: str, k: int, noun: str) -> list[str]:
    linkage = "Ward's criterion" if method == "ward" else f"{method} linkage"
    how = _PARTITIONS.get(method, f"hierarchical clustering with {linkage}")
    classes = "1 class" if k == 1 else f"{k} classes"
    return [f"The {noun} were divided into {classes} by {how}, on {distance_name(metric)}."]


def mixtures(selection: "MixtureSelection", noun: str, *, has_missing: bool = False) -> list[str]:
    from gpuexpr.mixture.families import Spectral, family

    table, best = selection.table, selection.best
    counts = sorted(table["n_components"].unique())
    is_range = len(counts) > 2 and counts[-1] - counts[0] == len(counts) - 1
    tried = f"{counts[0]} to {counts[-1]}" if is_range else " or ".join(map(str, counts))
    are_spectral = all(isinstance(family(model), Spectral) for model in table["model"].unique())
    source = " (Celeux and Govaert 1995)" if are_spectral else ""
    kind = "Gaussian" if best.df is None else "Student's t"
    noise = " and a uniform noise component" if best.noise_proportion else ""
    missing = ["Missing values were integrated out within EM, as missing at random."] if has_missing else []
    return [
        f"{kind} mixtures of {tried} components{noise} were fitted to the {noun} by EM, under "
        f"{counted(table['model'].nunique(), 'covariance model')}{source}.",
        *missing,
        f"{selection.criterion.upper()} selected model {best.model} with {counted(best.n_components, 'component')}, "
        f"the best of {counted(len(best.starts), 'start')}.",
        regularization(best),
    ]


def regularization(fit: "MixtureFit") -> str:
    used = fit.regularization
    if used is None:
        return "The covariances were not regularised."
    if isinstance(used, str):
        return "The covariances were regularised by a conjugate prior, mclust's default."
    limits = dict.fromkeys(f"{added:.3g}" for added in (np.min(to_host(used)), np.max(to_host(used))))
    by_scale = ", by the scale of its variable" if len(limits) > 1 else ""
    return f"The covariances were regularised by adding {' to '.join(limits)} to each variance{by_scale}."
