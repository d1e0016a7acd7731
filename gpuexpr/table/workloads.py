"""How long a call would take on the CPU, from its table's size, which is what ``device="auto"`` decides by.

An estimate needs only to be right within a few times. It is never a timing, so that a run can be repeated.
"""

import inspect
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpuexpr.backend.devices import Device, select_device
from gpuexpr.backend.settings import thread_count

_Output = TypeVar("_Output")
_Options: TypeAlias = Mapping[str, Any]


class Size(NamedTuple):
    n: int
    p: int
    #: The non-zeros of a sparse table; None for a dense one.
    entries: int | None = None


def _passes(size: Size, _: _Options) -> float:
    return 3e-7 * size.entries if size.entries is not None else 2e-8 * size.n * size.p


def _per_value(seconds: float) -> Callable[[Size, _Options], float]:
    return lambda size, options: _passes(size, options) if size.entries is not None else seconds * size.n * size.p


def _total(options: _Options, *names: str, usual: int) -> float:
    """Of the first of these arguments that is given: a count, or the sum of several. A bad one is refused later."""
    given = next((options[name] for name in names if options.get(name) is not None), usual)
    try:
        return float(np.sum(np.asarray(given, float)))
    except (TypeError, ValueError):
        return usual


def _em(size: Size, options: _Options) -> float:
    model, k = options.get("model", "VVV"), _total(options, "n_components", "n_states", "max_components", usual=4)
    per_component = (size.p + 12) * (4 if str(model).endswith("I") or model == "EEE" else size.p + 12)
    return 4e-10 * size.n * k * per_component


def _selection(size: Size, options: _Options) -> float:
    models = options["models"]
    return _em(size, options) * (len(models) if isinstance(models, list | tuple) else 8 if models is None else 1)


def _kmeans(size: Size, options: _Options) -> float:
    return 6e-10 * size.n * (size.p + 10) * _total(options, "k", usual=50) * _total(options, "n_starts", usual=11)


def _decomposition(size: Size, options: _Options) -> float:
    """Beyond a few thousand, the short side no longer counts: a few axes are found by iteration."""
    products = 4e-11 * size.n * size.p * min(size.n, size.p, 4000)
    return _passes(size, options) + (products if size.entries is None else 0.0)


def _pairs(size: Size, options: _Options) -> float:
    """The products alone, since a card saves nothing on writing the distances to the host's memory."""
    others = getattr(options.get("y"), "shape", None) or (size.n / 2,)
    return float(size.n * others[0] * size.p * (2e-10 if options.get("metric") == "cityblock" else 4e-11))


def _reduced_pairs(size: Size, options: _Options) -> float:
    return _pairs(size, options) + 1e-9 * size.n**2


def _resampled(once: Callable[[Size, _Options], float], name: str) -> Callable[[Size, _Options], float]:
    return lambda size, options: once(size, options) * _total(options, name, usual=100)


#: Seconds on one core, from the benchmarks and from ``doctor --speed``. Any other call makes a few `_passes`.
_SECONDS: dict[str, Callable[[Size, _Options], float]] = {
    **dict.fromkeys(("fit_mixture", "compare_ip", "compare_ip_models"), _em),
    "select_mixture": _selection,
    "fit_hmm": _per_value(1.5e-6),
    "bootstrap_lrt": _resampled(_em, "n_resamples"),
    **dict.fromkeys(("kmeans", "mixed_clustering"), _kmeans),
    "stability": _resampled(_kmeans, "n_resamples"),
    **dict.fromkeys(("pca", "correspondence", "discriminant", "cca", "covariance", "correlation"), _decomposition),
    "parallel_analysis": _resampled(_decomposition, "n_permutations"),
    "explore": lambda size, options: 3 * _decomposition(size, options),
    **dict.fromkeys(("pdist", "cdist", "hclust", "pam", "double_clustering"), _pairs),
    **dict.fromkeys(("neighbors", "radius_graph", "silhouette", "mds"), _reduced_pairs),
    **dict.fromkeys(("glm", "lmm"), _per_value(1e-6)),
    **dict.fromkeys(("voom", "sample_weights", "differential_expression"), _per_value(2e-7)),
    "differential_binding": _per_value(1e-6),
}
#: Twice the cores take about 0.6 of the time.
_SCALING = 0.75


def cpu_seconds(method: str, size: Size, options: _Options) -> float:
    return float(_SECONDS.get(method, _passes)(size, options) / thread_count() ** _SCALING)


@dataclass
class Weighing:
    """One call. Its first table settles the device, so that its steps never disagree on where their arrays are."""

    method: str = ""
    options: _Options = field(default_factory=dict)
    chosen: Device | None = None
    #: What the calls that have ended within this one chose.
    within: list[Device] = field(default_factory=list)

    @property
    def outcome(self) -> Device:
        """The card if any step took it, and otherwise the last reason not to."""
        choices = [*([self.chosen] if self.chosen else []), *self.within]
        return next((device for device in choices if device.name != "cpu"), choices[-1] if choices else Device("cpu"))


_current: ContextVar[Weighing | None] = ContextVar("weighing", default=None)


@contextmanager
def weighing(method: str = "", options: _Options | None = None) -> Iterator[Weighing]:
    outer, own = _current.get(), Weighing(method, options or {})
    token = _current.set(own)
    try:
        yield own
    finally:
        _current.reset(token)
    if outer is not None and (own.chosen or own.within):
        outer.within.append(own.outcome)


def weighed(function: Callable[..., _Output]) -> Callable[..., _Output]:
    """A public function whose ``device="auto"`` is decided by its own work."""

    @wraps(function)
    def call(*arguments: object, **options: object) -> _Output:
        if options.get("device") != "auto":
            return function(*arguments, **options)
        given = inspect.signature(function).bind(*arguments, **options)
        given.apply_defaults()
        with weighing(function.__name__, given.arguments):
            return function(*arguments, **options)

    return call


def seconds_of_call(size: Size | None) -> float:
    """For the current call on a table of this size. None is a table that is on a card already, and should stay."""
    call = _current.get() or Weighing()
    return math.inf if size is None else cpu_seconds(call.method, size, call.options)


def automatic_device(size: Size | None) -> Device:
    call = _current.get() or Weighing()
    if call.chosen is None:
        call.chosen = device = select_device("auto", cpu_seconds=seconds_of_call(size))
        logging.getLogger("gpuexpr").info("Computing on %s%s", device.name, device.reason and f": {device.reason}")
    return call.chosen
