from itertools import product

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose
from scipy.stats import norm

import gpuexpr as gx
from gpuexpr.chip.ipip.simulate import table_two
from tests.support import host


def unit_states(means, proportions=None):
    k = len(means)
    return {
        "proportions": np.full(k, 1 / k) if proportions is None else proportions,
        "means": means,
        "covariances": np.ones(k),
    }


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_against_enumeration(backend, n):
    rng = np.random.default_rng(n)
    x, means, initial, moves = (
        rng.normal(1, 1.5, n),
        np.array([0, 1, 2.5]),
        rng.dirichlet([2] * 3),
        rng.dirichlet([2] * 3, 3),
    )
    chains = np.arange(n) >= 5
    paths = np.array(list(product(range(3), repeat=n)))
    steps = np.where(np.diff(chains), initial[paths[:, 1:]], moves[paths[:, :-1], paths[:, 1:]])
    weights = initial[paths[:, 0]] * steps.prod(axis=1) * norm.pdf(x, means[paths]).prod(axis=1)
    fit = gx.fit_hmm(backend(x), 3, init=unit_states(means, initial), transitions=moves, sequences=chains, max_iter=0)
    backend.close(fit.log_likelihood, np.log(weights.sum()))
    backend.close(fit.posterior, np.einsum("p,pnk->nk", weights / weights.sum(), np.eye(3)[paths]))
    assert host(fit.path).tolist() == paths[weights.argmax()].tolist()


@pytest.mark.parametrize("iterations", [0, 3])
def test_against_hmmlearn(backend, iterations):
    x, start, lengths = gx.simulate_ip(21_001, run_length=20)[0], table_two(), [9000, 1, 12_000]
    moves = 0.9 * np.eye(4) + 0.1 * start.proportions
    peer = GaussianHMM(4, "full", n_iter=iterations, tol=-np.inf, init_params="", params="tmc", covars_prior=0)
    peer.n_features, peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = (
        2,
        start.proportions,
        moves,
        *start[1:],
    )
    peer.fit(x, lengths)
    fit = gx.fit_hmm(
        backend(x), 4, init=start, transitions=moves, sequences=np.repeat(list("abc"), lengths), max_iter=iterations
    )
    log_likelihood, posterior = peer.score_samples(x, lengths)
    backend.close(fit.log_likelihood, log_likelihood)
    backend.close(fit.posterior, posterior, 1e-8)
    backend.close(fit.transitions, peer.transmat_)
    assert np.mean(host(fit.path) != peer.decode(x, lengths)[1]) <= (1e-3 if backend.single else 0)


def test_chains_break_at_chromosomes_and_gaps():
    def log_likelihood(**options):
        return gx.fit_hmm(
            [0, 4], 2, init=unit_states([0, 4]), transitions=[[0.9, 0.1], [0.1, 0.9]], max_iter=0, **options
        ).log_likelihood

    assert log_likelihood() == pytest.approx(-4.82759, abs=1e-5)
    assert (
        log_likelihood(sequences=["1", "2"])
        == log_likelihood(positions=[0, 500], max_gap=100)
        == pytest.approx(-3.22350, abs=1e-5)
    )


def test_an_unvisited_state_stays_finite(backend):
    with pytest.warns(gx.DataWarning, match="state 2"):
        fit = gx.fit_hmm(backend([0, 1, 4, 3] * 20), 3, init=unit_states([0, 4, 1000]), max_iter=30)
    assert fit.unvisited == (2,) and np.isfinite(host(fit.covariances)).all()
    backend.close(host(fit.transitions).sum(axis=1), [1, 1, 1])


def test_the_hmm_makes_a_third_of_the_errors_in_any_row_order():
    x, groups = gx.simulate_ip(30_000, run_length=20)
    sequences, positions = np.arange(30_000) // 15_000, np.arange(30_000) % 15_000 * 50
    mixture, fit = gx.compare_ip(x), gx.compare_ip(x, hmm=True, sequences=sequences, positions=positions)
    assert max(np.mean(fit.labels != groups), np.mean(fit.path != groups)) <= np.mean(mixture.labels != groups) / 3
    assert fit.converged and np.diff(fit.history).min() > -1e-7
    order = np.random.default_rng(0).permutation(30_000)
    shuffled = gx.compare_ip(x[order], hmm=True, sequences=sequences[order], positions=positions[order])
    assert_allclose(shuffled.posterior, fit.posterior[order], atol=1e-3)


def test_a_transition_of_zero_that_the_data_need_is_reported():
    init = {"proportions": [0.5, 0.5], "means": [[0.0], [10.0]], "covariances": [[[1.0]], [[1.0]]]}
    x, chain = np.array([0.0, 0, 0, 10, 10, 10]), {"init": init, "max_iter": 0}
    with pytest.warns(gx.DataWarning, match="given as 0, from state 0 to 1"):
        gx.fit_hmm(x, 2, transitions=np.eye(2), **chain)
    assert not gx.fit_hmm(x, 2, transitions=[[0.5, 0.5], [0, 1]], **chain).notes
