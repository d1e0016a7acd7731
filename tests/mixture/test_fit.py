import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtri
from scipy.stats import multivariate_normal
from sklearn.datasets import load_iris

import gpuexpr as gx
from gpuexpr.chip.ipip.simulate import table_two
from gpuexpr.mixture.expectation import GUARDED, RELATIVE, WHITENED
from gpuexpr.mixture.families import MODELS, family
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Parameters
from gpuexpr.mixture.samples import Needs, prepare
from gpuexpr.table.containers import computing
from tests.support import ROOT, blobs, expected, host

IRIS, SPECIES = load_iris(return_X_y=True)


def naive_e_step(x, proportions, means, covariances):
    terms = np.log(proportions) + np.column_stack(
        [multivariate_normal(m, c).logpdf(x) for m, c in zip(means, covariances, strict=True)]
    )
    totals = logsumexp(terms, axis=1)
    return totals.sum(), np.exp(terms - totals[:, None])


def naive_moments(x, posterior):
    covariances = [np.atleast_2d(np.cov(x.T, aweights=p, bias=True)) for p in posterior.T]
    return Gaussians(posterior.mean(axis=0), posterior.T @ x / posterior.sum(axis=0)[:, None], np.array(covariances))


def parameters(fit):
    return Gaussians(*(host(a).astype(float) for a in (fit.proportions, fit.means, fit.covariances)))


@pytest.mark.parametrize("model", MODELS)
def test_iris_against_mclust(backend, model):
    fit, reference = (
        gx.fit_mixture(backend(IRIS), 3, model=model, init=SPECIES, n_starts=1),
        expected("iris_mixtures")[model],
    )
    assert fit.n_parameters == reference["n_parameters"] and fit.converged
    assert fit.log_likelihood >= reference["log_likelihood"] - 1e-3
    assert backend.holds(fit.means) and backend.holds(fit.posterior)
    backend.close(fit.log_likelihood, naive_e_step(IRIS, *parameters(fit))[0])


def check_constraint(model, covariances):
    values = np.linalg.eigvalsh(covariances)
    volumes = np.exp(np.log(values).mean(axis=1, keepdims=True))
    shapes = values / volumes if model[2] == "V" else covariances / volumes[..., None]
    if model[0] == "E":
        assert_allclose(volumes, volumes[0, 0])
    if model[1] != "V":
        assert_allclose(
            shapes, np.broadcast_to(shapes[0] if model[1] == "E" else np.eye(len(values[0])), shapes.shape), atol=1e-9
        )
    if model[2] == "I":
        assert_allclose(covariances, covariances * np.eye(len(values[0])), atol=1e-12)
    if model[2] == "E":
        assert_allclose(covariances @ covariances[0], covariances[0] @ covariances, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_each_step_keeps_the_constraint_and_never_lowers_the_likelihood(model, d):
    rng = np.random.default_rng(d)
    x = np.vstack(
        [rng.normal(size=(50, d)) @ (np.eye(d) + rng.normal(size=(d, d)) / 3) + rng.normal(0, 2, d) for _ in range(3)]
    )
    posterior, previous, history = rng.dirichlet(np.ones(3), 150), None, []
    for _ in range(12):
        previous = family(model).maximise(Gaussians(*(a[None] for a in naive_moments(x, posterior))), previous)
        check_constraint(model, previous.covariances[0])
        log_likelihood, posterior = naive_e_step(x, *(a[0] for a in previous))
        history.append(log_likelihood)
    fit = gx.fit_mixture(x, 3, model=model, n_starts=2)
    check_constraint(model, fit.covariances)
    assert np.diff(history).min() > -1e-9 and np.diff(fit.history).min() > -1e-9


@pytest.mark.parametrize("form", [RELATIVE, GUARDED, WHITENED])
def test_every_form_of_the_pass_against_scipy(double, form):
    x, labels = blobs(200, 3, spread=2)
    start = naive_moments(x, np.eye(3)[labels])
    with computing(double(x)) as table:
        data = prepare(table, None, Needs(3), np.random.default_rng(0))
        found = data.ordered.expect(
            Parameters(*(double(a[None]) for a in start._replace(means=start.means - data.centre))), form
        )
    log_likelihood, posterior = naive_e_step(x, *start)
    double.close(found.log_likelihood, [log_likelihood])
    double.close(host(found.moments.scatter)[0], naive_moments(x, posterior).covariances)


def test_odds_that_overflow_are_flagged_and_the_fit_goes_on(double):
    x, labels = blobs(300, 2, spread=60)
    start = naive_moments(x, np.eye(3)[labels])
    # Kernels have no relative form.
    with gx.configure(kernels=False), computing(double(x)) as table:
        data = prepare(table, None, Needs(3), np.random.default_rng(0))
        batch = Parameters(*(double(a[None]) for a in start._replace(means=start.means - data.centre)))
        flags = [host(data.ordered.expect(batch, form).overflow)[0] for form in (RELATIVE, GUARDED)]
    assert flags == [True, False]
    assert gx.fit_mixture(double(x), 3).log_likelihood == pytest.approx(naive_e_step(x, *start)[0], rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_fit_is_finished_on_all_rows(seed):
    x = gx.simulate_ip(seed=seed)[0]
    fit = gx.fit_mixture(x, 4, tol=1e-6)
    assert 0 <= fit.log_likelihood - gx.fit_mixture(x, 4).log_likelihood < 0.1
    log_likelihood, posterior = naive_e_step(x, *parameters(fit))
    assert fit.log_likelihood == pytest.approx(log_likelihood, rel=1e-11)
    assert log_likelihood >= naive_e_step(x, *table_two())[0]
    assert_allclose(naive_moments(x, posterior).means, fit.means, atol=3e-6)
    assert fit.icl == pytest.approx(fit.bic - 2 * np.log(posterior.max(axis=1)).sum())
    assert fit.starts.kind.nunique() == 5 and len(fit.starts) == 11


def test_a_small_overlapping_class_is_not_stopped_early(backend):
    x = np.concatenate([ndtri((np.arange(n) + 0.5) / n) + shift for n, shift in ((900, 0), (100, 2))])
    fit = gx.fit_mixture(backend(x), 2, model="E")
    assert host(fit.proportions)[1] == pytest.approx(0.103, abs=5e-4) and host(fit.means)[1, 0] == pytest.approx(
        1.98, abs=5e-3
    )
    assert fit.log_likelihood == pytest.approx(-1560.05, abs=5e-3)


def test_collapsed_starts_are_counted_and_never_chosen(backend):
    found = gx.select_mixture(backend([0, 0, 0, 1, 2, 3, 4, 5, 6]), [1, 2], models="VVV")
    assert found.best.n_components == 1 and found.best.bic == pytest.approx(43.80, abs=5e-3)
    assert found.table.collapsed_starts[1] > 0
    with pytest.raises(gx.InputError, match="collapsed"):
        gx.fit_mixture(backend([0, 0, 0, 5, 5, 5]), 2, regularize=None)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_units_and_order(backend, scale):
    fit = gx.fit_mixture(backend(np.array([-1, 0, 1, 9, 10, 11]) * scale), 2, seed=int(scale) % 7)
    backend.close(host(fit.means).ravel(), [0, 10 * scale])
    backend.close(host(fit.covariances).ravel(), [2 / 3 * scale**2] * 2)


@pytest.mark.parametrize("seed", range(6))
def test_reported_values_are_those_of_the_kept_start(seed):
    x = np.random.default_rng(seed).normal(size=(200, 5))
    fit = gx.fit_mixture(x, 5, n_starts=10, seed=seed)
    log_likelihood, posterior = naive_e_step(x, *parameters(fit))
    assert fit.log_likelihood == pytest.approx(log_likelihood) == fit.starts.log_likelihood.max()
    assert (fit.labels == posterior.argmax(axis=1)).all() and (fit.predict(x) == fit.labels).all()


def test_bic():
    for model, bic in (("EEE", 632.96), ("VVV", 580.84)):
        assert gx.fit_mixture(IRIS, 3, model=model).bic == pytest.approx(bic, abs=6e-3)
    assert_allclose(gx.select_mixture([-1, 1], 1, models=MODELS).table.bic, 7.06205, atol=1e-5)
    best = gx.select_mixture(IRIS, [1, 2, 3], models=["EEE", "VEV", "VVV"]).best
    assert (best.model, best.n_components) == ("VEV", 2)


def test_weights_count_rows(backend):
    fit = gx.fit_mixture(backend([0, 4]), 1, weights=[3, 1])
    backend.close(
        [host(fit.means).item(), host(fit.covariances).item(), fit.bic], [1, 3, gx.fit_mixture([0, 0, 0, 4], 1).bic]
    )
    weights = np.arange(150) % 3
    weighted, repeated = (
        gx.fit_mixture(backend(IRIS), 2, weights=weights),
        gx.fit_mixture(np.repeat(IRIS, weights, axis=0), 2),
    )
    backend.close(weighted.means, repeated.means, 1e-6)
    backend.close(weighted.icl, repeated.icl, 1e-6)


def test_tight_far_components_and_remote_rows():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(100, 2)), rng.normal(size=(100, 2)) + 1e7])
    assert_allclose(gx.fit_mixture(x, 2).covariances[1], np.cov(x[100:].T, bias=True), atol=1e-7)
    x = np.append(rng.normal(size=20_000), 3000.0)[:, None]
    fit = gx.fit_mixture(x, 1)
    assert fit.log_likelihood == pytest.approx(naive_e_step(x, *parameters(fit))[0])


def test_every_kind_of_init():
    fit = gx.fit_mixture(IRIS, 3, init=SPECIES, n_starts=1)
    for init in (fit, parameters(fit)._asdict(), tuple(parameters(fit)), fit.posterior, np.array(list("abc"))[SPECIES]):
        assert gx.fit_mixture(IRIS, 3, init=init, n_starts=1).log_likelihood == pytest.approx(fit.log_likelihood)
    for init in (
        SPECIES[:9],
        SPECIES % 2,
        np.ones((150, 3)),
        {"means": fit.means},
        parameters(fit)._replace(covariances=-fit.covariances),
    ):
        with pytest.raises(gx.InputError, match="init"):
            gx.fit_mixture(IRIS, 3, init=init)


def test_the_iteration_limit_is_not_called_convergence():
    with pytest.warns(gx.DataWarning, match="max_iter"):
        assert not gx.fit_mixture(IRIS, 4, max_iter=4).converged


def test_samples_follow_the_fit():
    fit = gx.fit_mixture(IRIS, 2)
    rows, labels = fit.sample(40_000)
    for found, wanted in zip(naive_moments(rows, np.eye(2)[labels]), parameters(fit), strict=True):
        assert_allclose(found, wanted, atol=0.02)


def test_saving_and_loading(tmp_path):
    frame = pd.DataFrame(IRIS, columns=list("abcd"))
    fit = gx.fit_mixture(frame, 3, model="VEV")
    fit.save(tmp_path / "fit")
    loaded = gx.load_mixture(tmp_path / "fit")
    assert (loaded.model, loaded.icl) == ("VEV", fit.icl) and loaded.starts.equals(fit.starts)
    assert_allclose(loaded.predict_proba(frame[list("dcba")]), fit.posterior)
    for content, message in (
        ({"header": np.array([{}], object)}, "not a"),
        ({"header": '{"format": "gpuexpr mixture", "version": 99}'}, "Upgrade"),
    ):
        np.savez(tmp_path / "bad.npz", **content)
        with pytest.raises(gx.InputError, match=message):
            gx.load_mixture(tmp_path / "bad.npz")


def test_files_of_format_version_1_still_open(tmp_path):
    stored = ROOT / "tests/reference"
    fit = gx.load_mixture(stored / "mixture_v1.npz")
    assert fit.predict([-1, 12]).tolist() == [0, 1] and fit.bic == pytest.approx(31.871, abs=1e-3)
    (tmp_path / "resume.npz").write_bytes((stored / "checkpoint_v1.npz").read_bytes())
    assert gx.fit_mixture([-1, 0, 1, 9, 10, 11], 2, checkpoint=tmp_path / "resume.npz").bic == pytest.approx(fit.bic)
