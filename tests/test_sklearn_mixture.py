"""`GaussianMixture` in the place of scikit-learn's."""

import warnings

import numpy as np
import pytest
from sklearn import mixture
from sklearn.datasets import load_digits, load_iris
from sklearn.exceptions import ConvergenceWarning

import gpuexpr as gx
from gpuexpr.mixture.stopping import USUAL_TOL
from gpuexpr.sklearn import GaussianMixture
from gpuexpr.sklearn.fitting import engine_tol
from tests.support import host

X = load_iris().data
MEANS = X[[100, 0, 50]]
PRECISIONS = {
    "full": np.tile(4 * np.eye(4), (3, 1, 1)),
    "tied": 4 * np.eye(4),
    "diag": np.full((3, 4), 4.0),
    "spherical": np.full(3, 4.0),
}
ATTRIBUTES = ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_")


def both(kind, **options):
    start = {"weights_init": [0.3, 0.3, 0.4], "means_init": MEANS, "precisions_init": PRECISIONS[kind]}
    return (
        maker(3, covariance_type=kind, reg_covar=1e-3, **start, **options).fit(X)
        for maker in (GaussianMixture, mixture.GaussianMixture)
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 3, 2000])
@pytest.mark.parametrize("kind", PRECISIONS)
def test_the_same_start_gives_scikit_learns_fit_in_its_order(kind, max_iter):
    ours, theirs = both(kind, tol=1e-13, max_iter=max_iter)
    for name in ATTRIBUTES:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5, rtol=1e-5, strict=True)
    for name in ("predict", "predict_proba", "score_samples", "aic", "bic"):
        np.testing.assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-4)
    assert (ours.fit_predict(X) == theirs.predict(X)).all()
    assert ours.lower_bound_ == ours.lower_bounds_[-1] == pytest.approx(ours.score(X))


@pytest.mark.parametrize("kind", PRECISIONS)
def test_attributes_set_by_hand_are_used(kind):
    fitted, theirs = both(kind)
    theirs.means_[0] += 0.5
    for ours in (fitted, GaussianMixture(3, covariance_type=kind)):
        for name in ("weights_", "means_", "precisions_cholesky_", "covariances_"):
            setattr(ours, name, getattr(theirs, name))
        np.testing.assert_allclose(ours.score_samples(X), theirs.score_samples(X))
        assert ours.bic(X) == pytest.approx(theirs.bic(X))
        rows, labels = ours.sample(3000)
        assert (np.diff(labels) >= 0).all()
        np.testing.assert_allclose(rows[labels == 0].mean(axis=0), theirs.means_[0], atol=0.1)


def test_a_change_in_place_is_seen_and_spares_the_result():
    ours = GaussianMixture(2, n_init=1).fit(X)
    before = ours.score(X)
    ours.means_ += 1
    assert ours.score(X + 1) == pytest.approx(before)
    assert ours.result_.log_density(X).mean() == pytest.approx(before)


@pytest.mark.parametrize("model", ["VVV", "EEE", "VII", "VEV"])
def test_a_model_gives_the_fit_of_fit_mixture(model):
    ours, fit = GaussianMixture(3, model=model, n_init=2).fit(X), gx.fit_mixture(X, 3, model=model, n_starts=2)
    np.testing.assert_array_equal(ours.covariances_, fit.covariances, strict=True)
    np.testing.assert_allclose(ours.precisions_, np.linalg.inv(fit.covariances), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "EEE", "covariance_type": "full"}, "only one of them"),
        ({"covariance_type": "round"}, "'covariance_type' parameter"),
        ({"reg_covar": -1}, "'reg_covar' parameter"),
        ({"weights_init": [0.5, 0.2]}, "normalized"),
        ({"means_init": MEANS}, "shape"),
        ({"precisions_init": -PRECISIONS["full"][:2]}, "positive-definite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gx.InputError, match=message):
        GaussianMixture(2, **options).fit(X)


def test_only_a_tighter_tol_gives_up_the_early_stop():
    assert engine_tol(1e-6) is USUAL_TOL
    assert isinstance(engine_tol(1e-3), type(USUAL_TOL)) and engine_tol(1e-3) == 1e-3
    assert type(engine_tol(1e-8)) is float and engine_tol(10) == 1


def test_warm_fits_go_on_in_the_same_order_and_warn_once_each():
    ours = GaussianMixture(3, means_init=MEANS, warm_start=True, max_iter=1, tol=1e-3)
    with pytest.warns(ConvergenceWarning) as caught:
        ours.fit(X)
    assert len(caught) == 1 and issubclass(caught[0].category, gx.DataWarning)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        assert any(ours.fit(X).converged_ for _ in range(100))
    assert ours.predict(X[[100, 0, 50]]).tolist() == [0, 1, 2]


@pytest.mark.parametrize("options", [{}, {"init_params": "kmeans"}, {"covariance_type": "diag"}], ids=str)
def test_constant_columns(options):
    digits = load_digits().data[:300]
    with pytest.warns(gx.DataWarning, match="constant columns"):
        assert np.isfinite(GaussianMixture(3, n_init=1, **options).fit(digits).score(digits))


@pytest.mark.filterwarnings("ignore:.*constant columns")
@pytest.mark.parametrize("distinct", [1, 2])
@pytest.mark.parametrize("kind", PRECISIONS)
def test_fewer_distinct_rows_than_components(kind, distinct):
    rows = np.repeat(MEANS[:distinct], 5, axis=0)
    with pytest.warns(gx.DataWarning, match="distinct rows"):
        ours = GaussianMixture(3, covariance_type=kind).fit(rows)
    assert ours.covariances_.shape == PRECISIONS[kind].shape
    np.testing.assert_allclose(ours.means_[ours.predict(rows)], rows)


@pytest.mark.parametrize("reg_covar", [None, 1e-6])
def test_a_given_mean_may_be_far_from_all_rows(reg_covar):
    ours = GaussianMixture(3, means_init=[X[0], X[100], X[0] + 100], reg_covar=reg_covar).fit(X)
    assert np.isfinite(ours.score(X))


def test_a_start_with_an_empty_component_keeps_only_its_means():
    with pytest.warns(gx.DataWarning, match="no rows"):
        ours = GaussianMixture(3, means_init=[X[0], X[100], X[0] + 100], precisions_init=PRECISIONS["full"]).fit(X)
    assert np.isfinite(ours.score(X))


def test_a_ridge_below_the_rounding_of_float32():
    digits = load_digits().data[:300].astype(np.float32)
    ours = GaussianMixture(10, n_init=1, reg_covar=1e-6).fit(digits)
    assert ours.precisions_.dtype == np.float32
    assert ours.score(digits) == pytest.approx(ours.lower_bound_, rel=1e-3)


def test_noise_tails_and_missing_values():
    holed = np.where(np.arange(X.size).reshape(X.shape) % 37, X, np.nan)
    ours = GaussianMixture(2, means_init=MEANS[:2], noise=True, distribution="t", tol=1e-3).fit(holed)
    assert ours.predict_proba(holed).shape == (150, 3)
    assert ours.predict(X[[100, 0]]).tolist() == [0, 1]
    assert ours.bic(holed) == pytest.approx(ours.result_.bic)


def test_verbose(capsys):
    GaussianMixture(2, n_init=2, verbose=2).fit(X)
    assert capsys.readouterr().out.count("Initialization") == 2


def test_attributes_and_samples_stay_on_the_card(gpu):
    rows = gpu.place(X, card=1)
    ours = GaussianMixture(3, means_init=gpu.place(MEANS, card=1), warm_start=True).fit(rows).fit(rows)
    assert {array.device.id for array in (*ours.sample(5), *(getattr(ours, name) for name in ATTRIBUTES))} == {1}
    ours.means_ = gpu.place(host(ours.means_) + 1, card=1)
    assert ours.score(gpu.place(X + 1, card=1)) == pytest.approx(ours.lower_bound_)
    assert ours.sample(5)[0].device.id == 1
