"""What the package raises and warns with, and helpers that word the messages."""

import contextlib
import os
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from pathlib import Path

#: The most that a count may be, by the name of its argument. Each is far above any real use, and is there so that a
#: slip is refused at once, and not after hours or once memory is full.
LIMITS: dict[str, float] = {
    **dict.fromkeys(("n_states", "workers", "degree"), 1000),
    **dict.fromkeys(("n_starts", "threads", "max_components"), 10_000),
    **dict.fromkeys(("n_components", "n_resamples", "n_null", "bins", "n_points"), 100_000),
    **dict.fromkeys(("k", "n_permutations", "n_shifts"), 1_000_000),
    "max_iter": 10_000_000,
    "n": 1_000_000_000,
    "seed": float("inf"),
}
#: For every other count, such as bases or rows.
_USUAL_LIMIT = 10**10
#: In characters. A message gives the two ends of a longer name.
_LONGEST_NAME = 200


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and a remedy."""

    def __reduce__(self) -> tuple[object, ...]:
        # Pickle would call a subclass's constructor with the message alone, and a process pool hangs if that fails.
        return _rebuilt, (type(self), self.args), vars(self)


def _rebuilt(kind: type[InputError], arguments: tuple[object, ...]) -> InputError:
    return kind.__new__(kind, *arguments)


class CollapseError(InputError):
    """The rows are too few or too alike for a mixture's components."""


class DataWarning(UserWarning):
    """The result stands, but something about the data should be known before trusting it."""


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the caller's code rather than at ours."""
    import inspect

    passed_over = (str(Path(__file__).parent), contextlib.__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(passed_over):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def name_some(items: Iterable[object], limit: int = 5) -> str:
    """List the first few items and count the others: ``'a', 'b' and 7 more``."""
    names = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    shown = ", ".join(map(_shortened, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}...{name[-half:]}"


def counted(count: int, noun: str) -> str:
    """``1 gene``, ``1,200 genes``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_bytes(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, str | Integral) and value == choice for choice in choices):
        raise InputError(f"{name} is {value!r}; choose one of {name_some(choices, 20)}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
    check_limit(name, int(value))
    return int(value)


def check_limit(name: str, value: int, shown_as: str = "") -> None:
    if value > (limit := LIMITS.get(name) or LIMITS.get(f"n_{name}", _USUAL_LIMIT)):
        raise InputError(f"{shown_as or name} is {value:,}; the limit is {limit:,}.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}; give a number between {low:g} and {high:g}.")


def check_switch(name: str, value: object) -> bool:
    """Refuse what is not True, False, 0 or 1: any word, even "False", would count as true."""
    # NumPy's booleans are known by their type code, since this module must import quickly.
    is_numpy_bool = getattr(getattr(value, "dtype", None), "kind", "") == "b" and getattr(value, "ndim", 1) == 0
    if not is_numpy_bool and not (isinstance(value, Integral) and int(value) in (0, 1)):
        raise InputError(f"{name} is {_shown(value)}; give True or False.")
    return bool(value)


def check_path(name: str, value: object) -> Path:
    """Refuse what is not a path: `open` would take a number for a file descriptor, and wait on it."""
    text = os.fspath(value) if isinstance(value, str | bytes | os.PathLike) else None
    if text is None or "\0" in os.fsdecode(text):
        raise InputError(f"{name} is {_shown(value)}; give a path, as a string or a pathlib.Path.")
    return Path(os.fsdecode(text))


def _shown(value: object) -> str:
    """A value as it was typed, or its type where that would fill the screen."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"of type {type(value).__name__}"


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(f"{purpose} needs the '{extra}' extra. In a clone of gpuexpr, run: pip install '.[{extra}]'")


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
