"""An IP against its input."""

import numpy as np
import pytest
from scipy import optimize, stats

import gpuexpr as gx
from gpuexpr.chip.differential.over_input import enrichment_over_input
from gpuexpr.mixture.chains import Chains
from tests.support import data, host

N = 20_000


def tiled(n=N):
    return Chains(np.arange(n), np.arange(n) == 0, None)


def judge(control, ip, **options):
    return enrichment_over_input(*(np.array(side, float, ndmin=2).T for side in (control, ip)), **options)


def reads(rng, mean, shape=20):
    return rng.poisson(mean * rng.gamma(shape, 1 / shape, len(mean)))


def sharp(seed=0, depth=10.0, n=N):
    rng, bound = np.random.default_rng(seed), np.arange(n) % 100 == 7
    return reads(rng, np.full(n, depth)), reads(rng, depth / 2 * np.where(bound, 16, 1)), bound


@pytest.mark.parametrize("chains", [tiled(), None], ids=["bins", "no positions"])
def test_sharp_peaks_are_found_at_their_size(chains):
    control, ip, bound = sharp()
    found = judge(control, ip, chains=chains)
    called = found.q < 0.05
    assert called[bound].mean() > 0.95 and (called & ~bound).sum() < 0.05 * called.sum()
    assert found.scale == pytest.approx(0.5, rel=0.15) and np.median(found.log2_fold[bound]) == pytest.approx(
        4, abs=0.3
    )
    assert np.median(found.probability[bound]) > 0.99 and found.probability[~bound].mean() < 0.01


@pytest.mark.parametrize("chains", [tiled(40_000), None], ids=["bins", "no positions"])
def test_rows_that_the_ip_left_empty_do_not_hide_peaks(chains):
    rng, n = np.random.default_rng(0), 40_000
    level, bound = rng.lognormal(2.8, 0.7, n), rng.random(n) < 0.02
    fold = np.where(bound, 1 + rng.lognormal(1, 1.3, n), np.where(rng.random(n) < 0.1, rng.lognormal(-2, 1, n), 1))
    noise = rng.gamma(5, 0.2, (2, n))
    control, ip = rng.poisson(level * noise[0]), rng.poisson(level * fold * noise[1])
    called = judge(control, ip, chains=chains).q < 0.05
    assert called[(ip >= 60) & (ip > 12 * control)].mean() > 0.9 and (called & ~bound).sum() < 0.2 * called.sum()


@pytest.mark.parametrize("chains", [tiled(), None], ids=["bins", "no positions"])
@pytest.mark.parametrize("depths", [(0.5, 0.5), (5, 5), (200, 200), (2, 20), (20, 2), (0.3, 20)])
def test_shared_copy_numbers_and_towers_are_no_findings(depths, chains):
    rng = np.random.default_rng(1)
    copies = np.repeat(rng.choice([0, 0.5, 1, 1, 1, 1, 2, 8], N // 50), 50) * np.where(rng.random(N) < 0.005, 30, 1)
    assert np.mean(judge(*(reads(rng, depth * copies) for depth in depths), chains=chains).q < 0.05) <= 0.002


def test_a_mark_on_most_rows_is_not_taken_for_the_background():
    rng, marked = np.random.default_rng(2), np.arange(N) // 40 % 10 < 6
    found = judge(reads(rng, np.full(N, 20)), reads(rng, np.where(marked, 60, 10)), chains=tiled())
    assert found.scale == pytest.approx(0.5, rel=0.15) and np.mean(found.q[marked] < 0.05) > 0.9


def test_a_weak_and_shallow_domain_does_not_pass_for_noise():
    rng, marked = np.random.default_rng(2), np.arange(N) // 40 % 10 < 3
    found = judge(reads(rng, np.full(N, 10)), reads(rng, np.where(marked, 30, 10)), chains=tiled())
    assert found.scale == pytest.approx(1, rel=0.15) and np.mean(found.q[marked] < 0.05) > 0.5


def test_a_dip_of_the_input_is_no_peak_where_its_neighbours_are_level():
    control, ip, _ = sharp()
    control[500], ip[500] = 1, 8
    found = judge(control, ip, chains=tiled())
    assert found.p[500] > 0.01 and found.log2_fold[500] < 2 < np.log2(8 / found.scale)


def test_replicates_that_disagree_weaken_a_call():
    (first_input, first, _), (second_input, second, _) = sharp(1), sharp(2)
    first_input[:2] = second_input[:2] = 10
    first[:2], second[:2] = (60, 117), (60, 3)
    found = judge([first_input, second_input], [first, second])
    assert found.log2_fold[0] == found.log2_fold[1] and found.error[1] > 2 * found.error[0]
    assert found.q[0] < 0.001 and found.q[1] > 0.05


def test_peaks_take_their_scale_from_outside():
    rng = np.random.default_rng(3)
    level = rng.lognormal(3, 0.5, 300)
    found = judge(reads(rng, level), reads(rng, 16 * level), scale=2.0, are_peaks=True)
    assert (
        found.scale == 2 and np.mean(found.q < 0.05) > 0.95 and np.median(found.log2_fold) == pytest.approx(3, abs=0.2)
    )


def test_z_is_the_root_of_a_likelihood_ratio_that_scipy_maximises():
    """With equal inputs of 30 reads, the level is 30 and is worth 40 reads."""
    ip = np.array([0, 12, 29, 45, 300, 5000])
    found = judge(np.full(6, 30), ip, scale=1.0, are_peaks=True)
    size = 2 / found.dispersion
    deviation = np.sqrt(1 / 40 + 1 / size)

    def likelihood(log_factor, y, mean):
        counted = stats.nbinom.logpmf(y, size, size / (size + mean * np.exp(log_factor)))
        return counted + stats.norm.logpdf(log_factor, 0, deviation)

    for y, z in zip(ip, found.z, strict=True):
        null = optimize.minimize_scalar(lambda f, y=y: -likelihood(f, y, 30), bounds=(-5, 6), method="bounded").fun
        assert z == pytest.approx(np.sign(y - 30) * np.sqrt(2 * (likelihood(0, y, y + 1e-12) + null)), abs=1e-5)


def test_missing_rows_stay_missing_and_empty_ones_are_not_tests():
    control, ip = (side.astype(float) for side in sharp()[:2])
    control[3] = ip[4] = np.nan
    found = judge(control, ip)
    assert all(np.flatnonzero(np.isnan(column)).tolist() == [3, 4] for column in found[:6])
    padded = judge(*(np.append(side, np.zeros(N)) for side in (control, ip)))
    np.testing.assert_allclose(padded.q, np.append(found.q, np.ones(N)))


def test_neighbours_are_found_by_position_and_within_a_chain():
    control, ip, _ = sharp(n=2000)
    control[1000:1010] = 100
    begins, shuffled = np.arange(2000) % 1000 == 0, np.random.default_rng(0).permutation(2000)
    options = {"scale": 0.5, "are_peaks": True}
    found = judge(control, ip, chains=Chains(np.arange(2000), begins, None), **options)
    moved = judge(control[shuffled], ip[shuffled], chains=Chains(np.argsort(shuffled), begins, None), **options)
    np.testing.assert_allclose(moved.z, found.z[shuffled])
    joined = judge(control, ip, chains=tiled(2000), **options)
    assert joined.log2_fold[999] < found.log2_fold[999] - 0.3


@pytest.mark.parametrize(
    ("control", "ip"), [([3], [5]), ([1, 0], [0, 900]), ([9, 9, 9], [1, 0, 0]), ([0.2, 1e7], [0.3, 1e9])]
)
def test_a_few_rows_give_finite_answers(control, ip):
    assert all(np.isfinite(column).all() for column in judge(control, ip, chains=tiled(len(ip))))


def test_a_side_without_reads_is_refused():
    with pytest.raises(gx.InputError, match="no reads"):
        judge([0, 0, 0], [1, 2, 3])


def test_on_every_backend(backend):
    (first_input, first, _), (second_input, second, _) = sharp(1, n=2000), sharp(2, n=2000)
    inputs, ips = np.column_stack([first_input, second_input]), np.column_stack([first, second]).astype(float)
    ips[5, 0] = np.nan
    expected = enrichment_over_input(inputs, ips, chains=tiled(2000))
    found = enrichment_over_input(backend(inputs), backend(ips), chains=tiled(2000))
    assert type(found.z) is type(backend([0.0])) and host(found.z).dtype == np.float64
    for actual, wanted in zip(found, expected, strict=True):
        backend.close(actual, wanted)


def test_a_real_factor_is_found_and_halves_of_its_input_are_silent():
    control, ip = (np.loadtxt(data(f"chipseq/ecoli_fnr/{name}_200bp.bedg"), usecols=3) for name in ("input", "FNR"))
    called = judge(control, ip, chains=tiled(len(ip))).q < 0.05
    assert called[(ip >= 40) & (ip >= 5 * control * ip.sum() / control.sum())].mean() >= 0.95 and called.mean() < 0.05
    half = np.random.default_rng(0).binomial(control.astype(int), 0.5)
    assert np.mean(judge(half, control - half, chains=tiled(len(ip))).q < 0.05) <= 0.002


def test_a_tower_over_an_empty_input_is_judged_by_its_height():
    control, ip = np.zeros(2000), np.zeros(2000)
    control[::40], ip[20:220:40] = 20, 10.0 ** np.arange(1, 6)
    z = judge(control, ip, chains=tiled(2000), scale=0.01, are_peaks=True).z[20:220:40]
    # Far out the tail is log-normal, so each tenfold adds the same to z.
    assert z[0] > 4 and np.diff(z) == pytest.approx(np.full(4, z[-1] - z[-2]), rel=0.1)
