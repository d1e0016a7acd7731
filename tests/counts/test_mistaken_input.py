"""`glm` warns of values and offsets on the wrong scale, and of no others."""

import warnings

import numpy as np
import pytest

import gpuexpr as gx

RNG = np.random.default_rng(0)
FACTORS = np.array([0.5, 1, 2, 0.8, 1.3, 1])
COUNTS = RNG.poisson(FACTORS[:, None] * np.exp(RNG.uniform(0, 7, 200)) * RNG.gamma(20, 1 / 20, (6, 200)))
SHEET = {"group": list("aaabbb")}


@pytest.mark.parametrize(
    ("counts", "offsets", "said"),
    [
        (np.log2(COUNTS + 1), None, "counts look like logs"),
        (np.log1p(COUNTS), np.log(FACTORS), "counts look like logs"),
        (COUNTS, FACTORS, "not logged"),
        (COUNTS, np.tile(FACTORS[:, None], 200), "not logged"),
        (COUNTS * RNG.uniform(0.9, 1, COUNTS.shape), np.log(FACTORS), None),
        (COUNTS, np.log(COUNTS.sum(axis=1)), None),
        (COUNTS, np.ones(6), None),
    ],
)
def test_it_warns_only_of_a_wrong_scale(counts, offsets, said):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gx.glm(counts, "~ group", SHEET, offsets=offsets)
    assert [said in str(warning.message) for warning in caught] == ([True] if said else [])
