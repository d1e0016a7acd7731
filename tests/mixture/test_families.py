"""What a new covariance family takes, and the rotations of the common axes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.backend.space import space_of
from gpuexpr.mixture.families import FAMILIES
from gpuexpr.mixture.families.rotations import best_rotation, rounds_of_pairs
from gpuexpr.mixture.gaussians import Family
from gpuexpr.report import methods
from tests.support import blobs


@dataclass(frozen=True)
class UnitVariance(Family):
    name: str = "UNIT"

    def maximise(self, moments, previous):
        space = space_of(moments.covariances)
        identity = space.eye(moments.means.shape[-1])
        return moments._replace(covariances=space.xp.broadcast_to(identity, moments.covariances.shape))

    def n_parameters(self, n_components, dimension):
        return n_components - 1 + n_components * dimension


def test_one_row_gives_a_family_to_fits_selection_chains_and_the_command(monkeypatch, cli):
    monkeypatch.setitem(FAMILIES, "UNIT", UnitVariance())
    x = blobs(300, 2, 2, 6)[0]
    fit = gx.fit_mixture(x, 2, model="UNIT", n_starts=3)
    assert fit.model == "UNIT" and fit.n_parameters == 5
    assert_allclose(fit.covariances, [np.eye(2)] * 2)
    assert set(gx.select_mixture(x, 2, models=["UNIT", "VVV"], n_starts=3).table["model"]) == {"UNIT", "VVV"}
    assert_allclose(gx.fit_hmm(x, 2, model="UNIT", init=fit).covariances, fit.covariances)
    pd.DataFrame(x, columns=["a", "b"]).add_prefix("g", axis=0).to_csv("x.tsv", sep="\t")
    status, text = cli("mixture", "x.tsv", "--models", "unit", "--components", "2", "--no-report")
    assert status == 0 and "model UNIT with 2 components" in text


@pytest.mark.parametrize(("model", "is_credited"), [("UNIT", False), ("VVV", True)])
def test_the_methods_credit_celeux_and_govaert_with_their_own_models_only(monkeypatch, model, is_credited):
    monkeypatch.setitem(FAMILIES, "UNIT", UnitVariance())
    selection = gx.select_mixture(blobs(100, 2, 2, 6)[0], 2, models=[model], n_starts=2)
    assert ("Celeux" in methods.mixtures(selection, "genes")[0]) == is_credited


@pytest.mark.parametrize("d", [1, 2, 3, 4, 7, 10])
def test_rounds_hold_every_pair_of_axes_and_no_axis_twice(d):
    rounds = [list(zip(pairs.first, pairs.second, strict=True)) for pairs in rounds_of_pairs(d)]
    assert {pair for pairs in rounds for pair in pairs} == set(zip(*np.triu_indices(d, 1), strict=True))
    assert all(len(np.unique(pairs)) == 2 * len(pairs) for pairs in rounds)


def test_no_angle_of_a_fine_grid_beats_the_rotation():
    rng = np.random.default_rng(0)
    roots, variances = rng.normal(size=(1, 3, 2, 5)), rng.uniform(0.5, 3, (1, 3, 2))
    scatter, shares = roots @ roots.mT, np.array([[0.2, 0.3, 0.5]])

    def misfit(rotation):
        return np.einsum("sk,skii,ski->", shares, rotation.mT @ scatter @ rotation, 1 / variances)

    found = best_rotation(shares, scatter, variances, rounds_of_pairs(2)[0])
    grid = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in np.linspace(0, np.pi, 500)]
    assert_allclose(found.mT @ found, np.eye(2)[None, None], atol=1e-14)
    assert misfit(found) <= min(map(misfit, grid))
