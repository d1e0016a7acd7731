"""The options of `differential_expression` that say how to test a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import check_between, check_choice, check_path, check_switch
from gpuexpr.linear.inference import check_threshold

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io.text.source import ReadOptions


@dataclass(frozen=True, kw_only=True)
class ExpressionOptions:
    reference: Mapping[str, object] | None
    contrast: str | Sequence[str] | None
    moderated: bool
    trend: bool
    robust: bool
    sample_weights: bool
    min_log2_fold: float
    transform: str
    normalize: str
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
        for name in ("moderated", "trend", "robust", "sample_weights"):
            check_switch(name, getattr(self, name))
        if self.genes is not None:
            check_path("genes", self.genes)
        check_threshold(self.min_log2_fold)
        check_between("alpha", self.alpha, 0, 1)
        check_choice("type", self.type, (1, 2, 3))
