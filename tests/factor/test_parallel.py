"""Parallel analysis counts the axes that are there, and none in noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx


def with_axes(count, shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 0.7 * rng.normal(size=(shape[0], count)) @ rng.normal(size=(count, shape[1]))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", [(200, 30), (30, 200)])
def test_the_axes_are_counted_and_are_those_of_pca(shape, scale):
    x = with_axes(3, shape)
    found, fit = gx.parallel_analysis(x, scale), gx.pca(x, scale=scale)
    assert found.n_axes == fit.choose_dimension("parallel", x=x) == 3
    assert_allclose(found.table["eigenvalue"], fit.eigenvalues)
    assert found.table["kept"].tolist() == (found.table["p"] <= 0.05).cummin().tolist()


def test_skewed_noise_of_unequal_variances_has_no_axis():
    tables = (np.random.default_rng(seed).lognormal(size=(40, 10)) * np.arange(1, 11) for seed in range(60))
    assert sum(gx.parallel_analysis(x, n_permutations=19).n_axes > 0 for x in tables) <= 6


def test_a_constant_column_changes_nothing_on_any_device(double):
    x = with_axes(1, (20, 5))
    found = gx.parallel_analysis(double(np.column_stack([x, np.ones(20)])), True, n_permutations=19).table
    assert_allclose(found["threshold"], gx.parallel_analysis(x, True, n_permutations=19).table["threshold"])


def test_the_rule_needs_the_table_that_was_fitted():
    fit = gx.pca(with_axes(2, (30, 8)))
    for x in (None, with_axes(2, (30, 8), seed=1)):
        with pytest.raises(gx.InputError, match="table"):
            fit.choose_dimension("parallel", x=x)
