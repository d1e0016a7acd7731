"""What the two steps of EM hand each other, for a batch of starts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import where_rows
from gpuexpr.backend.space import Array, namespace
from gpuexpr.mixture import layouts
from gpuexpr.mixture.gaussians import Gaussians


class Parameters(NamedTuple):
    """What an M-step gives. `proportions` (starts, K) sum to 1, among the rows that are not noise.

    `means` is (starts, K, d), and `covariances` are in one of the `layouts`. For Student components they are scales.
    """

    proportions: Array
    means: Array
    covariances: Array
    #: (starts) the share of a uniform component, if there is one.
    noise: Array | None = None
    #: (starts, K) degrees of freedom, for Student components.
    df: Array | None = None

    @property
    def gaussians(self) -> Gaussians:
        return Gaussians(self.proportions, self.means, self.covariances)

    @property
    def layout(self) -> str:
        return layouts.layout_of(self.covariances, self.means.shape[1])


class Moments(NamedTuple):
    """What an E-step gives: its sufficient statistics, per unit of weight. They obey no family's constraint.

    Each component has its share, and the mean and the scatter of its rows, as its distribution weighs them.
    The last two are logs, so that any extrapolation of them means something.
    """

    shares: Array
    means: Array
    scatter: Array
    log_noise: Array | None = None
    #: The degrees of freedom that the rows' distances call for.
    log_df: Array | None = None

    @property
    def gaussians(self) -> Gaussians:
        """The components that fit best, under no constraint."""
        return Gaussians(self.shares, self.means, self.scatter)

    @property
    def layout(self) -> str:
        return layouts.layout_of(self.scatter, self.means.shape[1])

    def reduced(self, layout: str) -> "Moments":
        return self._replace(scatter=layouts.reduced(self.scatter, self.shares, layout))


_Fields = TypeVar("_Fields", Parameters, Moments, Gaussians)


def each(function: Callable[..., Array], *batches: _Fields) -> _Fields:
    """Apply a function to like fields of some batches. Those that a model lacks stay None."""
    fields = (None if arrays[0] is None else function(*arrays) for arrays in zip(*batches, strict=True))
    return type(batches[0])(*fields)


def choose(mask: Array, chosen: _Fields, other: _Fields) -> _Fields:
    return each(lambda a, b: where_rows(mask, a, b), chosen, other)


def concatenate(batches: Sequence[_Fields]) -> _Fields:
    xp = namespace(batches[0].means)
    return batches[0] if len(batches) == 1 else each(lambda *arrays: xp.concat(list(arrays)), *batches)


def scaled_difference(new: _Fields, old: _Fields, covariances: Array) -> Array:
    """(starts, values) changes, with means and covariances in units of the deviations of some `covariances`."""
    xp, starts = namespace(covariances), covariances.shape[0]
    deviations = xp.sqrt(layouts.variances(covariances))
    units = covariances if covariances.ndim == 3 else linalg.outer(deviations)
    changes = [a - b for a, b in zip(new, old, strict=True) if a is not None]
    changes[1:3] = changes[1] / deviations, changes[2] / units
    return xp.concat([xp.reshape(change, (starts, -1)) for change in changes], axis=1)


def largest_change(new: Parameters, old: Parameters) -> Array:
    """The paper's stopping criterion, made free of units by each component's own deviations."""
    xp = namespace(new.means)
    if new.df is not None and old.df is not None:
        new, old = new._replace(df=1 / new.df), old._replace(df=1 / old.df)
    return xp.max(xp.abs(scaled_difference(new, old, new.covariances)), axis=1)


def moments_from(
    counts: Array, first: Array, second: Array, origin: Array | float, pull: Array | None = None
) -> Moments:
    """Moments from sums taken about `origin`, with `second` in any layout.

    `pull` is the total weight within `first` and `second`, where a distribution makes it other than `counts`.
    """
    layout = layouts.layout_of(second, counts.shape[1])
    pull = counts if pull is None else pull
    shift = first / pull[..., None]
    second = second if layout == layouts.DIAGONAL else (second + second.mT) / 2
    scatter = (second - layouts.spread(pull, shift, layout)) / layouts.per_component(counts, layout)
    return Moments(counts / namespace(counts).sum(counts, axis=-1, keepdims=True), origin + shift, scatter)
