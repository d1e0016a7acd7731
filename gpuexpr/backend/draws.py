"""Random numbers. They are drawn on the host, so that every device gets the same ones."""

import numpy as np

from gpuexpr.errors import check_count


def generator(seed: int, *stream: int) -> np.random.Generator:
    """`stream` tells apart independent draws under one seed."""
    return np.random.default_rng([check_count("seed", seed, 0), *stream])
