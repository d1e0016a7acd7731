"""Layouts, shortlists, races, and splitting and merging: each may change the time, or find more, but never mislead."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import gpuexpr as gx
from gpuexpr.backend.indexing import on_host
from gpuexpr.mixture import checkpoint, layouts
from gpuexpr.mixture.batch import Batch
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.expectation import Sample
from gpuexpr.mixture.families import MODELS, family
from gpuexpr.mixture.joining import joined
from gpuexpr.mixture.parameters import concatenate
from gpuexpr.mixture.partitions import partition_moments
from gpuexpr.mixture.samples import Needs, prepare
from gpuexpr.mixture.search import SplitMerge
from gpuexpr.mixture.stopping import Stopping
from gpuexpr.table.containers import computing
from tests.mixture import naive
from tests.support import blobs, data, host, same_partition


@pytest.mark.parametrize("model", [model for model in MODELS if family(model).layout != layouts.FULL])
@pytest.mark.parametrize("options", [{}, {"regularize": "prior"}, {"noise": True}, {"distribution": "t"}], ids=str)
def test_a_small_layout_gives_the_fit_of_full_covariances(monkeypatch, model, options):
    x, labels = blobs(300, 6, spread=1.2)
    x[:9] *= 4

    def fit():
        return gx.fit_mixture(x, 3, model=model, init=labels, n_starts=1, tol=1e-9, **options)

    own = fit()
    monkeypatch.setattr(
        "gpuexpr.mixture.problem._layouts_for", lambda families, _: dict.fromkeys(families, layouts.FULL)
    )
    assert_allclose(own.covariances, fit().covariances, atol=1e-7)
    assert_allclose(own.variances, np.diagonal(own.covariances, axis1=1, axis2=2))


@pytest.mark.parametrize(
    ("model", "shape", "k"), [("VVI", (150, 2000), 3), ("VII", (150, 2000), 3), ("EEE", (900, 120), 20)]
)
def test_memory_is_of_the_models_own_order(model, shape, k):
    x, labels = blobs(*shape, k)
    gx.fit_mixture(x[:, :20], k, model=model, n_starts=1)
    tracemalloc.start()
    fit = gx.fit_mixture(x, k, model=model)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Full covariances for 11 starts would be 25 MB for the smallest, in each of several copies.
    assert most < 75e6 and same_partition(fit.labels, labels)


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"distribution": "t"}], ids=str)
def test_shortlists_end_where_full_passes_do(double, monkeypatch, options):
    x, labels = blobs(900, 14, 5, spread=0.8)
    x[:20] *= 3 if options else 1

    def fit():
        return gx.fit_mixture(double(x), 5, init=labels, n_starts=1, tol=1e-8, **options)

    short = fit()
    monkeypatch.setattr(Driver, "_strides", lambda *_: False)
    full = fit()
    assert short.converged and short.starts["iterations"][0] % 7 == 1
    assert short.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-7)
    assert_allclose(host(short.posterior), host(full.posterior), atol=1e-5)


@pytest.mark.parametrize("model", ["VVV", "EEE", "VVI"])
def test_a_race_reports_the_likelihood_of_all_rows_in_any_float_type_or_store(model, tmp_path):
    x, labels = blobs(9000, 14, 6, spread=1.5)
    fit = gx.fit_mixture(x, 6, model=model, n_starts=4)
    assert fit.log_likelihood == pytest.approx(naive.evaluated(x, fit)[0].sum(), rel=1e-12)
    assert fit.log_likelihood == fit.starts["log_likelihood"].max() and adjusted_rand_score(labels, fit.labels) > 0.98
    np.save(tmp_path / "x.npy", x)
    for other in (x.astype(np.float32), np.load(tmp_path / "x.npy", mmap_mode="r")):
        assert_allclose(gx.fit_mixture(other, 6, model=model, n_starts=4).means, fit.means, atol=1e-3)


@pytest.mark.parametrize(
    ("n", "d", "k", "model"), [(300, 2, 4, "VVV"), (500, 4, 8, "EEE"), (1500, 14, 6, "VVV"), (5000, 8, 7, "VVI")]
)
def test_more_starts_keep_the_first_and_never_do_worse(n, d, k, model):
    x = blobs(n, d, 17, spread=2, seed=n)[0]
    fits = [gx.fit_mixture(x, k, model=model, n_starts=count) for count in (1, 3, 11, 16)]
    assert np.diff([fit.log_likelihood for fit in fits]).min() > -1e-3
    assert all(fit.starts["kind"].tolist() == fits[-1].starts["kind"].tolist()[: len(fit.starts)] for fit in fits)


@pytest.mark.parametrize("signal", [1e3, 1e-3], ids=["in the widest columns", "in the narrowest"])
def test_groups_are_found_whichever_columns_hold_them(signal):
    x, labels = blobs(1500, 3, 5, spread=6, seed=1)
    others = np.random.default_rng(0).normal(size=(1500, 3 if signal < 1 else 20))
    fit = gx.fit_mixture(np.hstack([x * signal, others]), 5, model="EEE")
    assert adjusted_rand_score(labels, fit.labels) > 0.95


@pytest.mark.parametrize("model", ["VVV", "EEE", "VVI", "VEV"])
def test_splitting_and_merging_mends_a_start_that_em_cannot(monkeypatch, model):
    x, labels = blobs(2400, 5, 12, spread=6)
    # Two components share the first group, and one has the last two.
    stuck = np.where(labels == 11, 10, np.where((labels == 0) & (x[:, 0] > x[labels == 0, 0].mean()), 11, labels))
    assert not same_partition(gx.fit_mixture(x, 12, model=model, init=stuck, n_starts=1).labels, labels)
    monkeypatch.setattr(
        "gpuexpr.mixture.starts._nearest",
        lambda points, *_, **__: gx.cdist(points, centres(points)).argmin(axis=1)[:, None],
    )

    def centres(points):
        scaled = (x - x.mean(axis=0)) / np.sqrt(x.var(axis=0).mean())
        return np.array([scaled[stuck == label].mean(axis=0) for label in range(12)])

    assert adjusted_rand_score(labels, gx.fit_mixture(x, 12, model=model, n_starts=1).labels) > 0.99
    monkeypatch.setattr("gpuexpr.mixture.search._ROUNDS", 0)
    assert adjusted_rand_score(labels, gx.fit_mixture(x, 12, model=model, n_starts=1).labels) < 0.95


@pytest.mark.parametrize("layout", [layouts.FULL, layouts.DIAGONAL, layouts.SHARED])
def test_joining_halves_gives_back_the_wholes(monkeypatch, layout):
    monkeypatch.setattr("gpuexpr.mixture.partitions._BLUR", 1e-30)
    x, labels = blobs(600, 4, 5, spread=8)
    halves = 2 * labels + (np.random.default_rng(0).random(600) < 0.4)
    split, whole = (partition_moments(x, np.ones(600), own[:, None], own.max() + 1, layout) for own in (halves, labels))
    for ours, expected in zip(joined(split, split.gaussians, layout, 5).gaussians, whole.gaussians, strict=True):
        assert_allclose(ours, expected, atol=1e-12)
    covariances = np.array([[np.cov(x[labels == label].T, bias=True) for label in range(5)]])
    assert_allclose(whole.scatter, layouts.reduced(covariances, whole.shares, layout), atol=1e-12)


@pytest.mark.parametrize(
    ("model", "d", "missing"),
    [("VVV", 2, False), ("VVV", 14, False), ("VVI", 5, False), ("EEE", 5, False), ("VVV", 3, True)],
)
def test_each_start_may_have_its_own_row_weights(double, model, d, missing):
    x, labels = blobs(400, d, 4, spread=3)
    x[:30, 0] = np.nan if missing else x[:30, 0]
    draws = np.random.default_rng(0).multinomial(400, np.full(400, 1 / 400), 3).T
    with computing(double(x)) as table:
        prepared = prepare(
            table, None, Needs(4, layouts=[family(model).layout], takes_missing=True), np.random.default_rng(0)
        )
        start = prepared.ordered.moments_of(np.eye(4)[labels], family(model).layout)
        sample = replace(prepared.ordered, weights=double(draws))
        batch = Driver([sample], [family(model)] * 3, Stopping(1e-8, 2000)).run(
            Batch.begin(on_host(concatenate([start] * 3)))
        )
    alone = [gx.fit_mixture(x, 4, model=model, weights=own, init=labels, n_starts=1).log_likelihood for own in draws.T]
    assert_allclose(batch.log_likelihood, alone, rtol=1e-9)


def test_a_given_tol_is_honoured_where_the_default_stops_sooner():
    x = np.random.default_rng(0).normal(size=(50_000, 3)) + 2.5 * np.eye(3)[np.arange(50_000) % 3]
    usual, exact = gx.fit_mixture(x, 3, n_starts=1), gx.fit_mixture(x, 3, n_starts=1, tol=1e-6)
    assert usual.converged and len(usual.history) < len(exact.history)
    # Sampling error is worth half a unit for each parameter.
    assert 0 < exact.log_likelihood - usual.log_likelihood < 0.1 * exact.n_parameters / 2
    step = gx.fit_mixture(x, 3, init=exact, n_starts=1, max_iter=1)
    assert_allclose(step.means, exact.means, atol=2e-6)


@pytest.mark.parametrize("reads", [3, 12, 24])
def test_a_race_with_a_ridge_resumes_from_any_read(monkeypatch, tmp_path, reads):
    x = np.maximum(blobs(4500, 14, 7, spread=2)[0], 0)
    options = {"n_components": [6], "models": ["VVV", "VVI"], "n_starts": 3}
    whole, advance, count = gx.select_mixture(x, **options), Driver._advance, iter(range(reads))
    assert whole.table["regularized"].all()

    def interrupted(driver, batch, starts):
        if len(driver.levels) > 1 and next(count, None) is None:
            raise KeyboardInterrupt
        advance(driver, batch, starts)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
        patched.setattr(Driver, "_advance", interrupted)
        gx.select_mixture(x, checkpoint=tmp_path / "state", **options)
    resumed = gx.select_mixture(x, checkpoint=tmp_path / "state", **options)
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    pd.testing.assert_frame_equal(resumed.best.starts, whole.best.starts)
    with pytest.raises(gx.InputError, match="other data or options"):
        gx.select_mixture(x, checkpoint=tmp_path / "state", noise=True, **options)


def test_mass_cytometry_fits_by_default_and_above_scikit_learn():
    cells = pd.read_csv(data("cytometry/cytof_blood.tsv.gz"), sep="\t")[::8]
    populations, x = cells.pop("celltype"), cells.to_numpy()
    fit = gx.fit_mixture(x, 20, n_starts=3)
    peer = GaussianMixture(20, reg_covar=fit.regularization, random_state=0).fit(x)
    assert fit.log_likelihood > len(x) * peer.score(x) and adjusted_rand_score(populations, fit.labels) > 0.6


def test_starts_that_left_a_race_come_back_if_the_leaders_collapse(monkeypatch):
    x = blobs(17_000, 8, 9, spread=2)[0]
    usual, expect, failures = gx.fit_mixture(x, 4, model="VVI"), Sample.expect, iter([True])
    finalists = usual.starts["status"] == "converged"
    assert not finalists.all() and usual.starts["log_likelihood"].max() == usual.log_likelihood

    def failing_once_on_all_rows(sample, *arguments):
        found = expect(sample, *arguments)
        return found._replace(valid=found.valid & False) if not sample.is_summary and next(failures, False) else found

    monkeypatch.setattr(Sample, "expect", failing_once_on_all_rows)
    fit = gx.fit_mixture(x, 4, model="VVI")
    assert (fit.starts["status"][finalists] == "collapsed").all() and fit.regularization is None and fit.converged
    assert fit.log_likelihood == pytest.approx(naive.evaluated(x, fit)[0].sum())


def test_a_table_that_may_be_transposed_is_pointed_out():
    with pytest.warns(gx.DataWarning) as caught:
        gx.fit_mixture(blobs(30, 8)[0].T, 2, n_starts=1)
    assert "transpose it" in str(caught[0].message)


def test_a_half_that_empties_ends_the_search_and_not_the_fit(monkeypatch):
    def split_far_apart(self, parameters, turn, rng):
        halves = split(self, parameters, turn, rng)
        halves.means[0, 0] += 1e4
        return halves

    (x, labels), split = blobs(900, 7, 3, 6), SplitMerge._split
    monkeypatch.setattr(SplitMerge, "_split", split_far_apart)
    assert same_partition(gx.fit_mixture(x, 3, model="VEI").labels, labels)
