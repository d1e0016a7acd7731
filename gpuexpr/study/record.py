"""What a study says of itself: the steps that it took, and checks on how they turned out."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from gpuexpr.errors import name_some, warn
from gpuexpr.stats.changes import Recipe
from gpuexpr.table.steps import History, Recorded, Step, as_steps, history

#: Causes that several checks see, besides single samples: unequal scales, and uneven noise.
LEVELS, NOISE = object(), object()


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
    #: The causes that were reported, each with the position of its check.
    _blamed: dict[Hashable, int] = field(default_factory=dict)
    #: By that position, the check's own message and the later checks that it accounts for.
    _followers: dict[int, tuple[str, list[str]]] = field(default_factory=dict)

    def add(self, *steps: Step | str) -> None:
        """A plain sentence is a `Remark`."""
        self.steps += as_steps(steps)

    def check(
        self,
        name: str,
        faults: Sequence[str],
        otherwise: str,
        *,
        causes: Iterable[Hashable] = (),
        blames: Iterable[Hashable] = (),
    ) -> None:
        """The check fails with `faults`: what was seen, the likely cause and what to try. With none it passes.

        If all the `causes` of a failure were reported already, the earlier check names this one, which is not listed.
        A failure also accounts for what it `blames`.
        """
        causes = list(causes) if faults else []
        if causes and all(cause in self._blamed for cause in causes):
            at = self._blamed[causes[0]]
            message, others = self._followers.setdefault(at, (self.checks[at].message, []))
            others.append(name)
            self.checks[at] = replace(self.checks[at], message=f"{message} It also trips {name_some(others)}.")
            return
        if faults:
            self._blamed = dict.fromkeys([*causes, *blames], len(self.checks)) | self._blamed
        self.checks.append(Check(name, not faults, " ".join(faults) or otherwise))

    def close(self) -> _CheckedFields:
        """The fields of a `Checked` result. A Python user hears of each failure as a `DataWarning`."""
        for check in self.checks:
            if self.warns and not check.passed:
                warn(check.message)
        return _CheckedFields(**history(self.steps), checks=tuple(self.checks))
