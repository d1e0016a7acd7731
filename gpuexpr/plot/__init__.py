"""Figures drawn from results. Each function takes a Matplotlib `ax`, or makes one, and returns it.

Matplotlib is imported where it is used, so that a command that draws nothing never loads it.
"""

from gpuexpr.plot.chip import calls, calls_along, overlaps
from gpuexpr.plot.cluster import dendrogram, distance_map, heat_map, silhouettes, variance_curve
from gpuexpr.plot.components import component_means, uncertainty
from gpuexpr.plot.describe import bars, boxes, boxes_by_group, histogram, profiles, scatter, scatter_matrix
from gpuexpr.plot.differences import ma, sides
from gpuexpr.plot.factor import biplot, component_boxes, correlation_circle, factor_map, scree
from gpuexpr.plot.linear import (
    box_cox,
    cook,
    interaction,
    mean_variance,
    pvalue_histogram,
    qq,
    regression,
    residuals,
    volcano,
)
from gpuexpr.plot.mixtures import criteria, mixture
from gpuexpr.plot.resampled import consensus, stability

__all__ = [
    "bars", "biplot", "box_cox", "boxes", "boxes_by_group", "calls", "calls_along", "component_boxes",
    "component_means", "consensus", "cook", "correlation_circle", "criteria", "dendrogram", "distance_map",
    "factor_map", "heat_map", "histogram", "interaction", "ma", "mean_variance", "mixture", "overlaps", "profiles",
    "pvalue_histogram", "qq", "regression", "residuals", "scatter", "scatter_matrix", "scree", "sides", "silhouettes",
    "stability", "uncertainty", "variance_curve", "volcano",
]  # fmt: skip
