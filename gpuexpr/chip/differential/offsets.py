"""What each sample would show of one unit of signal: its depth or brightness, which may vary with the level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace, space_of
from gpuexpr.chip.differential.trend import Trend, fit_trend


class Samples(NamedTuple):
    """(n, samples) reads or log2 values, the reference's columns first, and the rows' log2 relative widths."""

    values: Array
    n_reference: int
    are_counts: bool
    widths: Array | None = None

    @property
    def columns(self) -> tuple[range, range]:
        return range(self.n_reference), range(self.n_reference, self.values.shape[1])

    def pooled(self) -> tuple[Array, Array]:
        """Each side's summed reads, or its mean log."""
        return self.pool(self.values)

    def pool(self, values: Array) -> tuple[Array, Array]:
        """Other (n, samples) values, combined by side as the samples' own are."""
        xp = namespace(values)
        combine = xp.sum if self.are_counts else xp.mean
        return combine(values[:, : self.n_reference], axis=1), combine(values[:, self.n_reference :], axis=1)


@dataclass(frozen=True)
class Offsets:
    """`between` relates the pooled sides, and `within` each sample to the `anchors` of its side, which has None.

    With `slides`, the samples are pairs on one slide: each of the other side is related to its own reference.
    With `fixed`, the (samples) log2 offsets are given.
    """

    between: Trend
    anchors: tuple[int, int] = (0, 1)
    within: tuple[Trend | None, ...] = (None, None)
    slides: tuple[tuple[int, Trend], ...] = ()
    fixed: Host | None = None

    def of(self, samples: Samples) -> Array:
        """(n, samples) log2 offsets with mean 0 in each row."""
        space = space_of(samples.values)
        xp = space.xp
        if self.fixed is not None:
            return xp.broadcast_to(space.floats(self.fixed - self.fixed.mean()), samples.values.shape)
        if self.slides:
            columns = self._on_slides(samples)
        else:
            shift = self.between.offset_at(self.between.level(*samples.pooled(), samples.widths))
            columns = self._of_side(samples, 0, 0.0) + self._of_side(samples, 1, shift)
        offsets = xp.stack(columns, axis=1)
        return offsets - xp.mean(offsets, axis=1, keepdims=True)

    def _on_slides(self, samples: Samples) -> list[Array]:
        """Each sample's offset from the reference on its slide."""
        values = samples.values
        columns = [space_of(values).zeros(values.shape[0])] * samples.n_reference
        for column, (partner, slide) in zip(samples.columns[1], self.slides, strict=True):
            columns.append(slide.offset_at(slide.level(values[:, partner], values[:, column])))
        return columns

    def _of_side(self, samples: Samples, side: int, shift: Array) -> list[Array]:
        """The offsets of one side's samples, which pool to `shift`."""
        values, anchor = samples.values, self.anchors[side]
        space = space_of(values)
        own = []
        for column in samples.columns[side]:
            trend = self.within[column]
            if trend is None:
                own.append(space.zeros(values.shape[0]))
            else:
                own.append(trend.offset_at(trend.level(values[:, anchor], values[:, column], samples.widths)))
        pooled = space.xp.log2(sum(2.0**part for part in own)) if samples.are_counts else sum(own) / len(own)
        return [part - pooled + shift for part in own]


def fit_offsets(seen: Samples, between: Trend, *, flat: bool) -> Offsets:
    """Relate the replicates of each side to one another, on rows that are on the host."""
    strengths = np.nansum(seen.values, axis=0)
    first, second = (side[int(np.argmax(strengths[side]))] for side in seen.columns)
    within = []
    for side, anchor in zip(seen.columns, (first, second), strict=True):
        for column in side:
            pair = seen.values[:, anchor], seen.values[:, column]
            within.append(
                None if column == anchor else fit_trend(*pair, seen.are_counts, flat=flat, widths=seen.widths)
            )
    return Offsets(between, (first, second), tuple(within))


def fit_slides(seen: Samples, between: Trend, partners: Host, *, flat: bool) -> Offsets:
    """Relate each sample of the other side to the reference that shares its slide."""
    trends = [
        fit_trend(seen.values[:, partner], seen.values[:, column], False, flat=flat)
        for partner, column in zip(partners, seen.columns[1], strict=True)
    ]
    return Offsets(between, slides=tuple(zip(map(int, partners), trends, strict=True)))
