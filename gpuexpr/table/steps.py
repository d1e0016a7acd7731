"""What was decided or done to a table, as typed steps. Notes, methods and ``summary.json`` are written from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any, ClassVar, TypedDict, TypeVar, dataclass_transform

from gpuexpr.errors import counted, name_some
from gpuexpr.table.result import Result

_Step = TypeVar("_Step", bound="Step")


class _Wording(Formatter):
    def get_value(self, key: int | str, args: Any, kwargs: Any) -> Any:
        return getattr(args[0], str(key))

    def format_field(self, value: Any, format_spec: str) -> Any:
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        return name_some(value) if format_spec == "some" else super().format_field(value, format_spec)


def by_how(**templates: str) -> Mapping[str, str]:
    """A template for each value of a step's field ``how``. A value that has none is not spoken of."""
    return templates


@dataclass_transform(frozen_default=True)
class Step:
    """A subclass is a frozen dataclass of facts: what was chosen, and on what evidence.

    `NOTE` tells the user, and `METHOD` is the sentence for a paper. Both are formats of the step's attributes, in which
    ``{n:#gene}`` gives "1,200 genes" and ``{names:some}`` the first few names. `OPTION` overrides the decision.
    """

    NOTE: ClassVar[str | Mapping[str, str]] = ""
    METHOD: ClassVar[str | Mapping[str, str]] = ""
    OPTION: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)

    def note(self) -> str:
        return self._worded(self.NOTE)

    def method(self) -> str:
        return self._worded(self.METHOD)

    def facts(self) -> dict[str, object]:
        own = {name: value.facts() if isinstance(value, Step) else value for name, value in vars(self).items()}
        return {"step": type(self).__name__, **own, "option": self.OPTION}

    def _worded(self, template: str | Mapping[str, str]) -> str:
        return _Wording().format(template if isinstance(template, str) else template.get(vars(self)["how"], ""), self)


class Remark(Step):
    """An observation or a piece of advice, on which nothing else depends."""

    text: str
    NOTE = "{text}"


def as_steps(entries: Iterable[Step | str]) -> list[Step]:
    return [Remark(entry) if isinstance(entry, str) else entry for entry in entries]


def notes_of(steps: Iterable[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, (step.note() for step in steps))))


class History(TypedDict):
    notes: tuple[str, ...]
    _steps: tuple[Step, ...]


def history(entries: Iterable[Step | str]) -> History:
    """The fields of a `Recorded` result."""
    steps = tuple(as_steps(entries))
    return History(notes=notes_of(steps), _steps=steps)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Recorded(Result):
    """A result with the steps that led to it, and their `notes`."""

    notes: tuple[str, ...] = ()
    _steps: tuple[Step, ...] = ()

    def __post_init__(self) -> None:
        # One that a program built itself has notes alone.
        if not self._steps:
            object.__setattr__(self, "_steps", tuple(as_steps(self.notes)))

    def _all(self, kind: type[_Step]) -> list[_Step]:
        return [step for step in self._steps if isinstance(step, kind)]
