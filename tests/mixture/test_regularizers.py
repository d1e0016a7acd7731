"""Ridges against scikit-learn, the prior and noise against mclust, and what `auto` does and leaves alone."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture

import gpuexpr as gx
from gpuexpr.mixture.families import MODELS
from tests.mixture import naive
from tests.support import ROOT, blobs, host, same_partition

MCLUST = json.loads((ROOT / "tests/reference/mclust.json").read_text())


def fitted_as_in_mclust(case, model, place=np.asarray):
    x, labels = np.array(MCLUST["x"]), np.array(MCLUST["labels"])
    rows = labels >= (0 if case == "prior" else -1)
    x = x[rows] if len(model) == 3 else x[rows, 2]
    options = {"noise": case != "prior", "regularize": None if case == "noise" else "prior"}
    return gx.fit_mixture(place(x), 3, model=model, init=labels[rows], n_starts=1, tol=1e-9, **options)


@pytest.mark.parametrize(
    ("case", "model"), [(case, model) for case in ("prior", "noise", "both") for model in MCLUST[case]]
)
def test_the_prior_and_noise_are_mclusts(double, case, model):
    fit, reference = fitted_as_in_mclust(case, model, double), MCLUST[case][model]
    assert fit.converged and fit.n_parameters == reference["n_parameters"]
    assert fit.regularization == (None if case == "noise" else "prior")
    if model == "VVE":
        # In this model mclust ends lower, without noise too.
        assert fit.log_likelihood >= reference["log_likelihood"]
        return
    assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=1e-4)
    order = np.argsort(np.array(reference["means"])[:, 0])
    assert_allclose(host(fit.proportions), np.array(reference["proportions"])[order], atol=1e-5)
    assert fit.noise_proportion == pytest.approx(sum(reference["proportions"][3:]), abs=1e-5)
    assert_allclose(host(fit.means), np.array(reference["means"])[order], atol=1e-5)
    assert_allclose(host(fit.covariances).ravel(), np.array(reference["covariances"])[order].ravel(), atol=1e-5)


@pytest.mark.parametrize("d", [3, 16])
@pytest.mark.parametrize(("model", "kind"), [("VVV", "full"), ("EEE", "tied"), ("VVI", "diag"), ("VII", "spherical")])
def test_a_number_is_scikit_learns_reg_covar(double, model, kind, d):
    x, labels = blobs(400, d, 4, spread=3 / d**0.5)
    x[:, -1] = 7
    fit = gx.fit_mixture(double(x), 4, model=model, init=labels, n_starts=1, regularize=0.05, tol=1e-9)
    precisions = np.linalg.inv(host(fit.covariances))
    precisions = {"tied": precisions[0], "diag": 1 / host(fit.variances), "spherical": precisions[:, 0, 0]}.get(
        kind, precisions
    )
    start = {"weights_init": host(fit.proportions), "means_init": host(fit.means), "precisions_init": precisions}
    peer = GaussianMixture(4, covariance_type=kind, reg_covar=0.05, tol=1e-13, **start).fit(x)
    assert fit.converged and fit.regularization == 0.05
    assert_allclose(peer.means_, host(fit.means), atol=1e-6)
    assert_allclose(peer.precisions_, precisions, rtol=1e-6, atol=1e-6)
    assert (fit.log_likelihood, fit.bic) == pytest.approx((400 * peer.score(x), peer.bic(x)), rel=1e-8)


def markers(seed=0, n=900, d=9, k=3):
    """Each population has a few markers, and is exactly 0 in most of the others."""
    rng, truth = np.random.default_rng(seed), np.arange(n) % k
    rates = np.where(np.arange(d) % k == truth[:, None], 30, 0.002)
    return np.arcsinh(rng.poisson(rates * rng.lognormal(0, 0.3, (n, d))) / 5), truth


@pytest.mark.parametrize("model", ["VVV", "VVI", "EVI", "EVV", "VVE"])
@pytest.mark.parametrize("n", [900, 6000])
def test_auto_adds_a_ridge_where_every_start_collapses_and_says_so(model, n):
    x, truth = markers(n=n)
    x[truth == 0, 1] = 0
    with pytest.raises(gx.InputError, match=r"collapsed.*regularize"):
        gx.fit_mixture(x, 3, model=model, regularize=None, init=truth, n_starts=1)
    with pytest.warns(gx.DataWarning, match="added to each variance"):
        fit = gx.fit_mixture(x, 3, model=model)
    assert same_partition(fit.labels, truth) and "added" in fit.notes[0]
    assert fit.regularization == pytest.approx(np.median(x.var(axis=0)) / 100)
    assert fit.log_likelihood == pytest.approx(naive.evaluated(x, fit)[0].sum())
    assert gx.fit_mixture(x, 3, model=model, regularize=fit.regularization).log_likelihood == fit.log_likelihood


@pytest.mark.parametrize("units", [1e-6, 1e6, 10.0 ** np.arange(-4, 5)], ids=["small", "large", "unlike"])
def test_the_automatic_ridge_follows_the_units(units):
    x, truth = markers()
    fit, scaled = gx.fit_mixture(x, 3), gx.fit_mixture(x * units, 3)
    assert same_partition(scaled.labels, truth)
    assert_allclose(scaled.regularization / units**2, fit.regularization, rtol=0.05 if np.ndim(units) else 1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_auto_changes_nothing_where_a_start_is_valid(model):
    x = np.round(blobs(240, 3, spread=2)[0], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gx.DataWarning)
        auto, plain = (gx.fit_mixture(x, 3, model=model, n_starts=3, regularize=how) for how in ("auto", None))
    assert auto.regularization is None and auto.log_likelihood == plain.log_likelihood


def test_selection_regularises_for_ties_but_not_for_want_of_rows():
    x, truth = markers()
    found = gx.select_mixture(x, [1, 3], models=["VVV"])
    assert same_partition(found.best.labels, truth) and found.table["regularized"].tolist() == [True, False]
    few = gx.select_mixture(blobs(20, 8, 2)[0], [1, 5], models=["VVV"])
    assert few.table["status"].tolist() == ["converged", "collapsed"] and few.best.regularization is None
    assert gx.select_mixture(blobs(20, 8, 2)[0], 5, models=["VVV"]).best.regularization > 0


@pytest.mark.parametrize("model", MODELS)
def test_the_prior_fits_ties_in_every_model(model):
    x, truth = markers(n=300)
    assert same_partition(gx.fit_mixture(x, 3, model=model, regularize="prior", n_starts=2).labels, truth)


@pytest.mark.parametrize("given", ["ridge", -1, np.nan, True, [0.1, 0.1], [[0.1]], ["a", "b", "c"], {}])
def test_a_bad_regularize_is_named(given):
    with pytest.raises(gx.InputError, match="regularize"):
        gx.fit_mixture(blobs(30, 3)[0], 2, regularize=given)


@pytest.mark.parametrize(
    ("counts", "expected"), [([1, 2, 3], "most"), ([3, 4], "fewest"), ([2, 3, 4], None), (3, None)]
)
def test_a_choice_at_the_edge_of_the_range_is_warned_of(counts, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = gx.select_mixture(blobs(300, 3)[0], counts, models="EII", n_starts=3)
    assert [str(warning.message) for warning in caught] == list(found.notes)
    assert [expected in note for note in found.notes] == [True] * bool(expected)
