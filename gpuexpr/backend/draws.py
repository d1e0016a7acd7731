"""Random numbers. They are drawn on the host, so that every device gets the same ones."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import check_count

#: A batch of resamples holds no more weights, or other values, than this.
_BATCH_VALUES = 2**22
#: The first number of the streams of resamples.
_RESAMPLES = 1001


def generator(seed: int, *stream: int) -> np.random.Generator:
    """`stream` tells apart independent draws under one seed."""
    return np.random.default_rng([check_count("seed", seed, 0), *stream])


def resample_batches(count: int, values_each: int) -> list[range]:
    """The numbers of `count` resamples, in batches that fit in memory."""
    size = max(1, _BATCH_VALUES // values_each)
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def resample_weights(
    n: int, numbers: range, seed: int, *, subset: int | None = None, counts: Host | None = None
) -> Host:
    """(resamples, n) how often each row is drawn. A resample depends on its number and the seed alone.

    It is a `subset` of so many rows, or else a bootstrap, in which a row stands for its `counts` of copies.
    """
    weights = np.zeros((len(numbers), n))
    for own, number in zip(weights, numbers, strict=True):
        rng = generator(seed, _RESAMPLES, number)
        if subset is not None:
            own[rng.permutation(n)[:subset]] = 1
        elif counts is None:
            own[:] = np.bincount(rng.integers(n, size=n), minlength=n)
        else:
            own[:] = rng.multinomial(round(counts.sum()), counts / counts.sum())
    return weights
