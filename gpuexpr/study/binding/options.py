"""How rows are to be called, and what a comparison has settled before it calls them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.calls import MERGES
from gpuexpr.errors import check_between, check_choice, check_path
from gpuexpr.study.binding.genome import ChainArguments
from gpuexpr.study.binding.table import ChipTable
from gpuexpr.study.design.sides import Comparison

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class CallOptions:
    groups: int
    threshold: float
    fdr: float
    variant: str
    n_starts: int
    seed: int
    checkpoint: PathLike | None
    device: str | None
    client: "Client | None"

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            check_path("checkpoint", self.checkpoint)
        check_between("fdr", self.fdr, 0, 1)
        check_between("threshold", self.threshold, 0, 1)
        check_choice("groups", self.groups, tuple(MERGES))


class ChipPlan(NamedTuple):
    """What was settled before the fit. `factors` multiply the samples to one scale, and `chains` are the HMM's."""

    table: ChipTable
    comparison: Comparison
    transform: str
    against_input: bool
    follow_trend: bool
    dye_swap: bool
    factors: Host | None
    chains: ChainArguments | None

    @property
    def expects_a_trend(self) -> bool:
        """Over an input, or on a scale that was given, a difference that follows the level is the finding itself."""
        return self.against_input or self.factors is not None
