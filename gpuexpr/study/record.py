"""What a study says of itself: notes on what it did, and checks on how that turned out."""

from dataclasses import dataclass, field

from gpuexpr.errors import warn
from gpuexpr.stats.changes import Recipe


@dataclass(frozen=True)
class Check:
    """One test of a study's outcome. If it failed, `message` says what was seen, the likely cause and what to try."""

    name: str
    passed: bool
    message: str


@dataclass
class Record:
    notes: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    #: What `prepared` did to the values, for a model that is to be applied to the next table.
    recipe: Recipe = field(default_factory=Recipe)

    def check(self, name: str, faults: list[str], otherwise: str) -> None:
        """Record a check that fails with these sentences, or passes with the other if there are none."""
        self.checks.append(Check(name, not faults, " ".join(faults) or otherwise))

    def close(self) -> tuple[tuple[str, ...], tuple[Check, ...]]:
        """The notes and checks for a result. A Python user hears of each failure as a `DataWarning`."""
        for check in self.checks:
            if not check.passed:
                warn(check.message)
        return tuple(dict.fromkeys(self.notes)), tuple(self.checks)
