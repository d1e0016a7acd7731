"""How rows are to be called, and what a comparison has settled before it calls them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.chip.ipip.calls import MERGES
from gpuexpr.errors import check_between, check_choice, check_path
from gpuexpr.study.binding.genome import ChainArguments
from gpuexpr.study.binding.table import ChipTable
from gpuexpr.study.design.experiment import ChipExperiment, LevelContrast, of_conditions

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
    dtype: str | None
    device: str | None
    client: "Client | None"

    def __post_init__(self) -> None:
        if self.checkpoint is not None:
            check_path("checkpoint", self.checkpoint)
        check_between("fdr", self.fdr, 0, 1)
        check_between("threshold", self.threshold, 0, 1)
        check_choice("groups", self.groups, tuple(MERGES))


class ChipPlan(NamedTuple):
    """What was settled before the fit. `chains` are the HMM's."""

    table: ChipTable
    experiment: ChipExperiment
    transform: str
    against_input: bool
    #: The name of the scaling to call by, and by the name of each that does not come from the rows, its factors.
    scaling: str
    factors: dict[str, dict[str, float]]
    follow_trend: bool
    dye_swap: bool
    chains: ChainArguments | None

    @property
    def are_counts(self) -> bool:
        return self.transform == "counts"

    def factors_of(self, scaling: str) -> Host:
        """What multiplies each sample to one scale."""
        return np.array([self.factors[scaling][name] for name in self.experiment.samples])

    def of_contrast(self, contrast: LevelContrast) -> "ChipPlan":
        """For its samples alone."""
        sides = dict(zip(contrast.names, (contrast.reference, contrast.other), strict=True))
        return self._replace(table=self.table.of_sides(*sides.values()), experiment=of_conditions(sides))
