"""Student components, noise and missing values: against SciPy's densities and a direct maximisation."""

import dask.array
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuexpr as gx
from gpuexpr.mixture.families import MODELS
from tests.mixture import naive
from tests.mixture.test_fit import check_constraint
from tests.support import blobs, host, same_partition


def rows(n=300, d=3, k=2, df=None, missing=0.0, strays=0, spread=4.0, seed=0):
    rng, labels = np.random.default_rng(seed), np.arange(n) % k
    gaps = np.einsum("ni,nij->nj", rng.normal(size=(n, d)), (np.eye(d) + rng.normal(size=(k, d, d)) / (2 * d))[labels])
    x = spread * rng.normal(size=(k, d))[labels] + gaps * (np.sqrt(df / rng.chisquare(df, (n, 1))) if df else 1)
    x[:strays], labels[:strays] = rng.uniform(-20, 20, (strays, d)), -1
    x[rng.random(x.shape) < missing] = np.nan
    return x, labels


def sides(x):
    return np.nanmax(x, axis=0) - np.nanmin(x, axis=0)


@pytest.mark.parametrize("model", ["VVV", "VVI", "EEE"])
@pytest.mark.parametrize(("df", "missing"), [(4, 0), (None, 0.2), (4, 0.2)], ids=["t", "missing", "both"])
def test_em_ends_where_a_direct_maximisation_does(model, df, missing):
    x, labels = rows(240, 2 if missing and df else 3, df=df, missing=missing, spread=2.5, seed=3)
    fit = gx.fit_mixture(x, 2, model=model, distribution="t" if df else "gaussian", init=labels, n_starts=1)
    proportions, means, covariances, fitted_df = naive.fitted_parameters(fit)
    disturbed = np.full(2, 0.5), means + 0.2, 1.3 * covariances, None if df is None else np.full(2, 8.0)
    log_likelihood, parameters = naive.maximised(x, *disturbed, model)
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    for ours, direct in zip((proportions, means, covariances, fitted_df), parameters, strict=True):
        assert ours is direct is None or np.allclose(ours, direct, rtol=2e-3, atol=2e-3)


def test_one_student_component_is_scipys_fit():
    x = stats.t(3, 5, 2).rvs(2000, random_state=0)
    fit = gx.fit_mixture(x, 1, model="V", distribution="t")
    assert_allclose(
        [fit.df[0], fit.means.item(), fit.covariances.item() ** 0.5], stats.t.fit(x, 5, loc=4, scale=1), rtol=1e-4
    )
    assert fit.n_parameters == 3


@pytest.mark.parametrize("model", MODELS)
def test_every_model_takes_all_three_at_once(backend, model):
    x, labels = rows(df=5, missing=0.1, strays=15)
    x[20] = np.nan
    fit = gx.fit_mixture(backend(x), 2, model=model, distribution="t", noise=True, init=labels, n_starts=1, tol=1e-4)
    log_densities, posterior = naive.evaluated(x, fit, sides(x))
    assert fit.converged and backend.holds(fit.df) and np.diff(fit.history).min() > -1e-3
    assert host(fit.proportions).sum() + fit.noise_proportion == pytest.approx(1)
    backend.close(fit.log_likelihood, log_densities.sum())
    backend.close(fit.posterior, posterior)
    backend.close(fit.predict_proba(backend(x)), posterior)
    backend.close(fit.log_density(backend(x)), log_densities)
    if not backend.single:
        check_constraint(model, host(fit.covariances))


@pytest.mark.parametrize("model", ["VVV", "EEE", "VVI"])
@pytest.mark.parametrize("missing", [0, 0.02, 0.4])
def test_in_many_dimensions(double, model, missing):
    x, labels = rows(600, 14, 5, df=6, missing=missing, spread=3)
    fit = gx.fit_mixture(double(x), 5, model=model, distribution="t", n_starts=1, init=labels, tol=1e-3)
    log_densities, posterior = naive.evaluated(x[:100], fit)
    double.close(fit.log_density(double(x[:100])), log_densities)
    double.close(host(fit.posterior)[:100], posterior)
    double.close(fit.log_likelihood, host(fit.log_density(double(x))).sum())
    assert same_partition(host(fit.labels)[:30], labels[:30]) and 3 < np.median(host(fit.df)) < 10


def test_light_tails_and_clean_rows_cost_nothing_but_parameters():
    x = rows(4000)[0]
    plain, tailed, noisy = (gx.fit_mixture(x, 2, **how) for how in ({}, {"distribution": "t"}, {"noise": True}))
    assert tailed.converged and tailed.df.min() > 40 and noisy.converged and noisy.noise_proportion < 1e-3
    assert plain.bic < min(tailed.bic, noisy.bic) and plain.noise_proportion == 0 and plain.df is None


@pytest.mark.parametrize("model", ["VVV", "EEE", "VVI"])
@pytest.mark.parametrize(("n", "d", "k"), [(600, 3, 2), (3000, 14, 4)])
def test_noise_takes_the_strays_with_no_help(model, n, d, k):
    x, labels = rows(n, d, k, strays=n // 20, seed=1)
    fit = gx.fit_mixture(x, k, model=model, noise=True)
    assert fit.noise_proportion == pytest.approx(0.05, abs=0.012)
    assert np.mean((fit.labels == -1) == (labels == -1)) > 0.99 and (fit.predict(x) == fit.labels).all()
    assert fit.row_table().columns[-1] == "p_noise"


def test_values_missing_at_random_do_not_bias_the_fit():
    """The second column is lost where the first is high. Filling in the mean, or dropping rows, would be far off."""
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 5000)
    x[x[:, 0] > 0.3, 1] = np.nan
    fit = gx.fit_mixture(x, 1)
    assert_allclose(fit.means[0], 0, atol=0.05)
    assert_allclose(fit.covariances[0], [[1, 0.8], [0.8, 1]], atol=0.06)


def test_a_complete_fit_predicts_rows_with_gaps():
    fit, x = gx.fit_mixture(rows()[0], 2), rows(40, missing=0.3)[0]
    assert_allclose(fit.predict_proba(x), naive.evaluated(x, fit)[1], atol=1e-12)


@pytest.mark.parametrize("model", ["VVV", "EEE", "VII"])
def test_files_and_dask_give_the_fit_in_memory_and_it_is_saved_whole(model, tmp_path):
    x, weights = rows(900, df=5, missing=0.1, strays=30)[0], np.arange(900) % 3
    options = {"model": model, "distribution": "t", "noise": True, "regularize": "prior", "n_starts": 2}
    fit = gx.fit_mixture(x, 2, weights=weights, **options)
    assert_allclose(gx.fit_mixture(x.repeat(weights, axis=0), 2, **options).means, fit.means, atol=1e-4)
    np.save(tmp_path / "x.npy", x)
    for stored in (np.load(tmp_path / "x.npy", mmap_mode="r"), dask.array.from_array(x, chunks=(400, 3))):
        assert_allclose(gx.fit_mixture(stored, 2, weights=weights, **options).posterior, fit.posterior, atol=1e-5)
    fit.save(tmp_path / "fit.npz")
    loaded = gx.load_mixture(tmp_path / "fit.npz")
    assert (loaded.regularization, loaded.noise_proportion, loaded.bic) == ("prior", fit.noise_proportion, fit.bic)
    assert_allclose(loaded.predict_proba(x), fit.posterior, atol=1e-12)
    assert np.array_equal(loaded.df, fit.df) and np.array_equal(loaded.covariances, fit.covariances)
    again = gx.fit_mixture(x, 2, weights=weights, init=loaded, **options | {"n_starts": 1})
    assert again.starts["iterations"][0] < 12 and again.log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("model", ["VVV", "EEE", "VVI"])
def test_draws_have_the_fitted_tails(model):
    fit = gx.fit_mixture(rows(2000, df=4)[0], 2, model=model, distribution="t")
    refit = gx.fit_mixture(fit.sample(20_000)[0], 2, model=model, distribution="t", init=fit, n_starts=1)
    assert_allclose(refit.df, fit.df, rtol=0.1)
    assert_allclose(refit.covariances, fit.covariances, atol=0.1)


def test_what_cannot_be_fitted_is_named():
    frame = pd.DataFrame(blobs(60, 3)[0], columns=list("abc"))
    with pytest.raises(gx.InputError, match="'b' has only missing"):
        gx.fit_mixture(frame.assign(b=np.nan), 2)
    with pytest.raises(gx.InputError, match="infinite"):
        gx.fit_mixture(frame.assign(b=[np.inf, np.nan] * 30), 2)
    with pytest.raises(gx.InputError, match="'c' is constant, so noise"):
        gx.fit_mixture(frame.assign(c=1.0), 2, noise=True, regularize=0.1)
    with pytest.raises(gx.InputError, match="distribution"):
        gx.fit_mixture(frame, 2, distribution="skew")
    with pytest.raises(gx.InputError, match="missing"):
        gx.fit_hmm(frame.mask(frame > 5), 2)


@pytest.mark.parametrize("model", ["VVV", "VVI", "EEE"])
@pytest.mark.parametrize("regularize", [0.01, "prior"])
def test_heavy_tails_do_not_undo_a_regularizer(model, regularize):
    """Gaussian rows, in which each group has half of its markers at 0."""
    rng, groups = np.random.default_rng(0), np.arange(1200) % 2
    x = (rng.normal(size=(1200, 20)) + 8) * (np.arange(20) % 2 == groups[:, None])
    fit = gx.fit_mixture(x, 2, model=model, distribution="t", regularize=regularize, n_starts=2)
    assert same_partition(fit.labels, groups) and fit.df.min() > 15
