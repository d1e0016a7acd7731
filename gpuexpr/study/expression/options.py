"""The options of `differential_expression` that say how to test a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpuexpr.backend.storage import PathLike
from gpuexpr.counts.glm import TESTS
from gpuexpr.errors import InputError, check_between, check_choice, check_path, check_switch
from gpuexpr.linear.inference import check_threshold

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io.text.source import ReadOptions


@dataclass(frozen=True, kw_only=True)
class ExpressionOptions:
    method: str
    reference: Mapping[str, object] | None
    contrast: str | Sequence[str] | None
    moderated: bool
    trend: bool
    robust: bool
    sample_weights: bool
    min_log2_fold: float
    transform: str
    normalize: str
    spike_ins: str | Sequence[str] | None
    scale_factors: Sequence[float] | Mapping[str, float] | None
    keep_controls: bool
    min_reads: float
    all_terms: bool
    type: int
    coding: str
    adjust: str
    family: str
    alpha: float
    genes: PathLike | None
    min_counts: float
    options: "ReadOptions | None"
    device: str | None
    client: "Client | None"

    def __post_init__(self) -> None:
        for name in ("moderated", "trend", "robust", "sample_weights", "all_terms", "keep_controls"):
            check_switch(name, getattr(self, name))
        if self.genes is not None:
            check_path("genes", self.genes)
        check_choice("method", self.method, ("voom", *TESTS))
        check_between("min_reads", self.min_reads, 0, math.inf)
        ways = [self.spike_ins is not None, self.scale_factors is not None, self.normalize != "auto"]
        if sum(ways) > 1:
            raise InputError(
                "--spike-ins, --scale-factors and --normalize each say how to scale the samples; give one."
            )
        check_threshold(self.min_log2_fold)
        check_between("alpha", self.alpha, 0, 1)
        check_choice("type", self.type, (1, 2, 3))

    @property
    def is_scaled_from_outside(self) -> bool:
        return self.spike_ins is not None or self.scale_factors is not None
