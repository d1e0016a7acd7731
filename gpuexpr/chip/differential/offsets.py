"""What each sample would show of one unit of signal: its depth or brightness, which may vary with the level."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.chip.differential.trend import Trend, fit_trend


class Samples(NamedTuple):
    """(n, samples) reads or log2 values, and the rows' log2 relative widths."""

    values: Array
    are_counts: bool
    widths: Array | None = None

    def take(self, rows: Host) -> "Samples":
        widths = None if self.widths is None else take_rows(self.widths, rows)
        return Samples(take_rows(self.values, rows), self.are_counts, widths)

    def pooled(self, columns: list[int]) -> Array:
        """Their summed reads, or their mean log."""
        total = reduce(add, (self.values[:, j] for j in columns))
        return total if self.are_counts else total / len(columns)


class Curve(NamedTuple):
    """The `trend` of the pooled columns `second` over the pooled columns `first`."""

    first: list[int]
    second: list[int]
    trend: Trend

    @classmethod
    def fit(cls, seen: Samples, first: list[int], second: list[int]) -> "Curve":
        """On rows that are on the host."""
        trend = fit_trend(seen.pooled(first), seen.pooled(second), seen.are_counts, widths=seen.widths)
        return cls(first, second, trend)

    def level(self, samples: Samples) -> Array:
        return self.trend.ruler.level(samples.pooled(self.first), samples.pooled(self.second), samples.widths)

    def at(self, samples: Samples) -> Array:
        return self.trend.offset_at(self.level(samples))


@dataclass(frozen=True)
class Offsets:
    """In log2. Each sample has its `flat` offset, unless a curve moves it.

    The curves of an entry of `within` share out the offset of some replicates: each is of one against its fellows, and
    one serves for two. A curve of `between` then moves its second columns together, until they match its first.
    """

    flat: Host
    within: tuple[tuple[Curve, ...], ...] = ()
    between: tuple[Curve, ...] = ()

    def of(self, samples: Samples) -> Array:
        """(n, samples), or (1, samples) if all are flat, with mean 0 in each row."""
        space = space_of(samples.values)
        xp = space.xp
        flat = space.floats(self.flat)
        own = [flat[j : j + 1] for j in range(len(self.flat))]

        def pooled(parts: list[Array]) -> Array:
            if samples.are_counts:
                return xp.log2(reduce(add, (2.0**part for part in parts)))
            return reduce(add, parts) / len(parts)

        for curves in self.within:
            gaps = {curve.second[0]: curve.at(samples) for curve in curves}
            if len(curves) == 1:
                gaps[curves[0].first[0]] = -gaps[curves[0].second[0]]
            parts = [
                -xp.log2(1 + 2.0**-gap) if samples.are_counts else gap * (1 - 1 / len(gaps)) for gap in gaps.values()
            ]
            rest = pooled([own[j] for j in gaps]) - pooled(parts)
            for j, part in zip(gaps, parts, strict=True):
                own[j] = part + rest
        for curve in self.between:
            move = curve.at(samples) + pooled([own[j] for j in curve.first]) - pooled([own[j] for j in curve.second])
            for j in curve.second:
                own[j] = own[j] + move
        offsets = xp.stack(xp.broadcast_arrays(*own), axis=1)
        return offsets - xp.mean(offsets, axis=1, keepdims=True)


def among_replicates(seen: Samples, columns: list[int]) -> tuple[Curve, ...]:
    """An entry of `Offsets.within`. Widths are left aside, so that all of a row's replicates have about one level."""
    fitted = columns[1:] if len(columns) == 2 else columns
    return tuple(Curve.fit(seen._replace(widths=None), [k for k in columns if k != j], [j]) for j in fitted)
