"""Statistics of expression and ChIP data, written once for NumPy and CuPy.

Names are imported on first use, so that ``import gpuexpr`` stays quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": "InputError DataWarning",
    "backend.settings": "configure",
    "backend.devices": "select_device",
    "backend.space": "to_host",
    "stats.prepare": "log_transform center standardize unit_margins rank filter_variables",
    "stats.counts": "log_cpm",
    "stats.describe": "describe quantiles histogram kernel_density",
    "stats.association": "covariance correlation correlation_ratio contingency",
    "stats.screen": "screen",
    "stats.pvalues": "adjust_pvalues log10_pvalues",
    "distance.pairwise": "pdist cdist squareform",
    "distance.variables": "similarity_to_distance variable_distances",
    "linear.ordinary": "lm LinearFit",
    "linear.mixed": "lmm MixedFit",
    "linear.joint": "joint_model",
    "linear.voom": "voom",
    "linear.student": "t_test",
    "linear.box_cox": "box_cox",
    "cluster.hierarchical": "hclust double_clustering",
    "cluster.tree": "Hierarchy",
    "cluster.kmeans": "kmeans mixed_clustering KMeansResult",
    "cluster.pam": "pam silhouette PAMResult",
    "factor.pca": "pca PCAResult",
    "factor.impute": "impute",
    "factor.discriminant": "discriminant cross_validate_discriminant DiscriminantResult",
    "factor.canonical": "cca CCAResult",
    "factor.correspondence": "correspondence CorrespondenceResult",
    "factor.mds": "mds MDSResult",
    "factor.study": "explore",
    "mixture.fit": "fit_mixture",
    "mixture.selection": "select_mixture MixtureSelection",
    "mixture.result": "MixtureFit load_mixture",
    "mixture.hmm": "fit_hmm HMMFit",
    "chip.compare": "compare_ip compare_ip_models",
    "chip.calls": "IPComparison",
    "chip.regions": "call_regions",
    "chip.annotation": "annotation_overlap",
    "chip.channels": "prepare_channels Channels",
    "chip.simulate": "simulate_ip",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("io", "plot", "sklearn"):
        return import_module(f"gpuexpr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuexpr' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"gpuexpr.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "io", "plot", "sklearn"]
