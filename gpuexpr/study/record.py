"""What a study says of itself: the steps that it took, and checks on how they turned out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpuexpr.errors import warn
from gpuexpr.stats.changes import Recipe
from gpuexpr.table.steps import History, Recorded, Step, as_steps, history


@dataclass(frozen=True)
class Check:
    """One test of a study's outcome. If it failed, `message` says what was seen, the likely cause and what to try."""

    name: str
    passed: bool
    message: str


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Checked(Recorded):
    checks: tuple[Check, ...] = ()


class _CheckedFields(History):
    checks: tuple[Check, ...]


@dataclass
class Record:
    steps: list[Step] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    #: What `prepare` did to the values, for a model that is to be applied to the next table.
    recipe: Recipe = field(default_factory=Recipe)
    #: False for a part of a study, whose failed checks are issued with those of the whole.
    warns: bool = True

    def add(self, *steps: Step | str) -> None:
        """A plain sentence is a `Remark`."""
        self.steps += as_steps(steps)

    def check(self, name: str, faults: Sequence[str], otherwise: str) -> None:
        """The check fails with `faults`: what was seen, the likely cause and what to try. With none it passes."""
        self.checks.append(Check(name, not faults, " ".join(faults) or otherwise))

    def close(self) -> _CheckedFields:
        """The fields of a `Checked` result. A Python user hears of each failure as a `DataWarning`."""
        for check in self.checks:
            if self.warns and not check.passed:
                warn(check.message)
        return _CheckedFields(**history(self.steps), checks=tuple(self.checks))
