import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import gpuexpr as gx
from gpuexpr.chip.ipip.model import GROUPS, VARIANTS, IPModel
from gpuexpr.chip.ipip.simulate import table_two
from gpuexpr.mixture.gaussians import Gaussians
from tests.mixture.test_fit import naive_e_step, naive_moments
from tests.support import data, host

X, TRUTH = gx.simulate_ip(4000)


@pytest.fixture(scope="module")
def rat():
    return pd.read_csv(data("chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv"), sep="\t")


def directions(first, second, **options):
    calls = gx.compare_ip(gx.prepare_channels(first, second), **options).calls()
    return (calls == "enriched").astype(int) - (calls == "depleted")


@pytest.mark.parametrize("seed", range(10))
def test_table_two_is_recovered(seed):
    fit = gx.compare_ip(gx.simulate_ip(seed=seed)[0])
    assert (fit.model, fit.n_parameters, fit.warnings) == ("full", 19, ())
    assert_allclose(fit.proportions, table_two().proportions, atol=0.01)
    assert_allclose(fit.means, table_two().means, atol=0.05)


def test_on_every_backend(backend):
    fit = gx.compare_ip(backend(X), n_starts=3)
    assert backend.holds(fit.posterior) and np.mean(fit.calls() != gx.compare_ip(X).calls()) <= 1e-3
    log_likelihood, posterior = naive_e_step(
        X, *(host(a).astype(float) for a in (fit.proportions, fit.means, fit.covariances))
    )
    backend.close(fit.log_likelihood, log_likelihood)
    backend.close(fit.posterior, posterior)


def covariances_from(theta):
    axes = np.column_stack([np.cos(theta[[0, 0, 1, 2]]), np.sin(theta[[0, 0, 1, 2]])])
    return (
        np.exp(theta[7]) * np.eye(2)
        + (np.exp(theta[3:7]) - np.exp(theta[7]))[:, None, None] * axes[:, :, None] * axes[:, None]
    )


def test_the_m_step_is_the_constrained_maximum():
    moments = naive_moments(X, np.eye(4)[TRUTH])

    def loss(covariances):
        return moments.proportions @ (
            np.linalg.slogdet(covariances)[1]
            + np.trace(np.linalg.solve(covariances, moments.covariances), axis1=1, axis2=2)
        )

    best = minimize(lambda theta: loss(covariances_from(theta)), [0.8, 1.2, 0.3, -2, 2, 0, 0, -2], tol=1e-10)
    found = IPModel("full").maximise(Gaussians(*(a[None] for a in moments)), None).covariances[0]
    assert loss(found) <= best.fun + 1e-10
    assert_allclose(found, covariances_from(best.x), atol=1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_plain_steps_never_lower_the_likelihood(variant):
    k = len(VARIANTS[variant])
    posterior, previous, history = np.random.default_rng(0).dirichlet(np.ones(k) / 3, 300), None, []
    for _ in range(30):
        previous = IPModel(variant).maximise(Gaussians(*(a[None] for a in naive_moments(X[:300], posterior))), previous)
        log_likelihood, posterior = naive_e_step(X[:300], *(a[0] for a in previous))
        history.append(log_likelihood)
    assert np.diff(history).min() > -1e-9


def test_mirror():
    fit = gx.compare_ip(X, variant="mirror")
    assert fit.n_parameters == 15 and fit.log_likelihood < gx.compare_ip(X).log_likelihood
    assert_allclose(fit.means[2], fit.means[3, ::-1])
    assert_allclose(fit.covariances[2], fit.covariances[3, ::-1, ::-1])


@pytest.mark.parametrize(
    ("absent", "variant"),
    [([2], "no_enriched"), ([3], "no_depleted"), ([0], "no_background"), ([2, 3], "no_difference")],
)
def test_the_default_finds_which_group_is_absent(absent, variant):
    x, groups = gx.simulate_ip(20_000)
    fit = gx.compare_ip(x[~np.isin(groups, absent)])
    assert fit.model == variant and variant in fit.notes[0] and not fit.proportions[absent].any()
    assert not {GROUPS[k] for k in absent} & set(fit.calls())
    assert fit.variants.query("chosen").variant.item() == variant


def test_a_component_on_the_diagonal_is_never_differential():
    fit = gx.compare_ip(X[TRUTH < 2], variant="full")
    assert np.isin(fit.calls(), ["enriched", "depleted"]).mean() < 0.002
    assert_allclose(fit.posterior.sum(axis=1), 1)


def test_the_threshold_applies_after_merging():
    fit = gx.compare_ip(X)
    p = fit.posterior
    split = (p[:, :2].max(axis=1) < 0.7) & (p[:, :2].sum(axis=1) >= 0.7)
    assert split.any() and set(fit.calls(4)[split]) == {"unclassified"} and set(fit.calls(3)[split]) == {"identical"}
    assert set(fit.calls(2)) == {"identical", "different", "unclassified"}
    assert set(fit.calls(2)[(p[:, 2:].max(axis=1) < 0.7) & (p[:, 2:].sum(axis=1) > 0.7) & (X[:, 0] > 8)]) == {
        "different"
    }
    assert np.mean(fit.calls(threshold=0) == np.array(GROUPS)[p.argmax(axis=1)]) > 0.995


@pytest.mark.parametrize("hmm", [False, True])
def test_missing_and_empty_rows_keep_their_place(double, hmm):
    x = gx.simulate_ip(3000, run_length=20)[0]
    x[5, 0], x[100:300] = np.nan, 0
    fit = gx.compare_ip(double(x), hmm=hmm, n_starts=2)
    assert fit.calls()[5] == "unclassified" and np.isnan(host(fit.posterior)[5]).all()
    assert set(fit.calls()[100:300]) == {"background"} and (fit.n_missing, fit.n_empty, fit.n_observations) == (
        1,
        200,
        2799,
    )


def test_one_artefact_does_not_decide_the_fit(double):
    fit = gx.compare_ip(double(np.vstack([X, [500, 7]])), n_starts=2)
    assert fit.model == "full" and "left out of the fit" in fit.notes[-1]
    assert np.mean(fit.calls()[:-1] == gx.compare_ip(X).calls()) > 0.999 and fit.calls()[-1] == "depleted"


def test_next_to_no_reads_give_no_calls():
    assert not directions(*np.random.default_rng(0).poisson(0.02, (2, 50_000))).any()


def test_doubtful_data_draw_a_warning():
    with pytest.warns(gx.DataWarning, match="correlate poorly"):
        gx.compare_ip(np.column_stack([X[:, 0], X[::-1, 1]]), n_starts=3)
    with pytest.warns(gx.DataWarning, match=r"lie \+2\.\d+ off the diagonal"):
        shifted = gx.compare_ip(X + np.array([0, 3]), n_starts=3)
    assert np.mean(shifted.calls() == "enriched") < 0.3
    for x, message in ((X[:, :1], "two"), (X[:10], "at least 20"), (X[:, [0, 0]], "copies")):
        with pytest.raises(gx.InputError, match=message):
            gx.compare_ip(x)


def test_the_papers_table_one():
    table = gx.compare_ip_models(X, n_starts=5).set_index("model")
    assert table.n_parameters.to_dict() == {"IP/IP": 19, "EEV": 17, "VEV": 20, "EVV": 20, "VVV": 23}
    assert table.bic.idxmin() == "IP/IP" and table.log_likelihood.idxmax() == "VVV"


def test_rat_calls_follow_their_bins_swap_exactly_and_hold_in_float32(rat):
    fit = gx.compare_ip(gx.prepare_channels(rat.BN, rat.SHR))
    assert fit.model == "full" and np.linalg.eigvalsh(fit.covariances).min() > 0.25
    calls = fit.calls()
    assert (rat.SHR > rat.BN)[calls == "enriched"].all() and (rat.SHR < rat.BN)[calls == "depleted"].all()
    swapped = gx.compare_ip(gx.prepare_channels(rat.SHR, rat.BN))
    assert_array_equal(pd.Series(swapped.calls()).replace({"enriched": "depleted", "depleted": "enriched"}), calls)
    assert_allclose(swapped.posterior, fit.posterior[:, [0, 1, 3, 2]], atol=1e-6)
    single = gx.compare_ip(gx.prepare_channels(rat.BN.astype("f"), rat.SHR.astype("f")))
    assert single.posterior.dtype == np.float32 and np.mean(single.calls() == calls) >= 0.999


def test_float32_passes_give_the_same_calls():
    x = gx.simulate_ip(200_000)[0]
    single = gx.compare_ip(x.astype(np.float32))
    assert single.converged and np.mean(single.calls() == gx.compare_ip(x).calls()) >= 0.999


@pytest.mark.parametrize("kind", ["halves", "one to three", "negative binomial", "mostly zeros"])
def test_no_false_discoveries_in_the_rat_reads(rat, kind):
    rng, reads = np.random.default_rng(0), rat.BN.to_numpy()
    reads = rng.binomial(reads, 0.01) if kind == "mostly zeros" else reads
    first = rng.binomial(reads, 0.25 if kind == "one to three" else 0.5)
    pair = (
        [rng.poisson(rng.gamma(20, reads / 20)) for _ in range(2)]
        if kind == "negative binomial"
        else [first, reads - first]
    )
    channels = gx.prepare_channels(*pair)
    assert channels.ratio == pytest.approx(3 if kind == "one to three" else 1, rel=0.03)
    assert channels.dispersion == pytest.approx(0.05 * (kind == "negative binomial"), abs=0.005)
    assert np.mean(directions(*pair) != 0) <= 0.01


def test_no_false_discoveries_between_oct4_replicates():
    oct4 = pd.read_csv(data("chipchip/ichip_oct4.tsv"), sep="\t")
    assert np.mean(directions(oct4.red1, oct4.red2) != 0) <= 0.02


@pytest.mark.parametrize("hmm", [False, True])
def test_planted_changes_are_found(rat, hmm):
    rng, reads = np.random.default_rng(0), rat.BN.to_numpy()
    planted = rng.choice([0, 1, -1], len(reads) // 20 + 1, p=[0.9, 0.05, 0.05])[np.arange(len(reads)) // 20]
    first = rng.binomial(reads, 0.5)
    pair = [
        np.where(planted == sign, rng.binomial(half, 0.25), half) for sign, half in ((1, first), (-1, reads - first))
    ]
    found = directions(*pair, hmm=hmm, sequences=rat.chrom)
    assert np.mean((found == planted)[(planted != 0) & (reads >= 60)]) >= 0.9
    assert np.mean((found == planted)[found != 0]) >= 0.9


def test_scales_are_recognised_and_can_be_overridden(backend, rat):
    logs = gx.prepare_channels(backend(X[:, 0]), backend(X[:, 1] + 0.8))
    raw = gx.prepare_channels(backend(2 ** X[:, 0]), backend(2 ** (X[:, 1] + 0.8)))
    assert (logs.transform, raw.transform) == ("none", "log2") and np.log2(logs.ratio) == pytest.approx(0.8, abs=0.15)
    backend.close(raw.values, host(logs.values))
    assert gx.prepare_channels(*(2**X.T), transform="none", normalize=False).values.max() > 1000
    reads, per_million = gx.prepare_channels(rat.BN, rat.SHR), gx.prepare_channels(rat.BN / 7.3, rat.SHR / 9.1)
    assert reads.transform == per_million.transform == "counts"
    assert_allclose(per_million.values, reads.values, rtol=1e-3)


def test_a_dye_swap_cancels_the_dyes_bias():
    dye = np.random.default_rng(0).normal(size=len(X))
    found = gx.prepare_channels(
        np.column_stack([X[:, 0] + dye, X[:, 0] - dye]),
        np.column_stack([X[:, 1] - dye, X[:, 1] + dye]),
        normalize=False,
    )
    assert_allclose(found.values, X)
