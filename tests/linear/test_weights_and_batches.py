"""Sample weights, robust moderation, thresholds and batch removal, on simulated tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gpuexpr as gx
from gpuexpr.linear.design import build_design
from gpuexpr.linear.quality import estimate_weights
from gpuexpr.linear.responses import take_responses
from gpuexpr.table.containers import computing

SHEET = pd.DataFrame({"group": list("aaaabbbb"), "day": [1, 1, 1, 2, 1, 2, 2, 2], "pair": [0, 1, 2, 3] * 2})


def noise(genes=2000, seed=0, n=8):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, genes)) * np.sqrt(8 / rng.chisquare(8, genes))


def test_weights_maximise_the_restricted_likelihood(double):
    rng = np.random.default_rng(0)
    y, own = noise(30) * np.linspace(1, 3, 8)[:, None], rng.uniform(0.5, 2, (8, 30))
    y[rng.random(y.shape) < 0.1] = np.nan
    design = build_design("~ group", SHEET, [])

    def deviance(free):
        logs = np.append(free, -free.sum())
        total = 10 * np.sum(np.exp(logs) - logs)
        for values, weights in zip(y.T, own.T * np.exp(logs), strict=True):
            seen = ~np.isnan(values)
            x = design.matrix[seen] * np.sqrt(weights[seen, None])
            rss = np.linalg.lstsq(x, values[seen] * np.sqrt(weights[seen]))[1][0]
            total += (seen.sum() - 2) * np.log(rss) + np.linalg.slogdet(x.T @ x)[1] - np.log(weights[seen]).sum()
        return total

    with computing(double(y)) as table:
        found = estimate_weights(take_responses(table, double(own))[0], design.basis, tolerance=1e-14)
    assert found.converged and np.abs(optimize.approx_fprime(np.log(found.weights[:-1]), deviance, 1e-7)).max() < 1e-3


@pytest.mark.parametrize(("n", "times"), [(8, 1), (8, 4), (8, 100), (40, 5)])
@pytest.mark.parametrize("with_own", [False, True])
def test_weights_find_how_noisy_a_sample_is(n, times, with_own):
    y = noise(n=n)
    y[2] *= times
    weights = gx.sample_weights(y, "~ g", {"g": np.arange(n) % 2}, weights=np.ones(y.shape) if with_own else None)
    others = np.delete(weights, 2)
    assert np.prod(weights) == pytest.approx(1) and others.max() < 1.6 * others.min()
    assert 0.7 < weights[2] / np.median(others) * times**2 < (1.4 if times < 100 else 30)


def test_weights_keep_names_and_ignore_what_says_nothing():
    y = pd.DataFrame(noise(300), list("abcdefgh"))
    sheet = SHEET.set_axis(y.index)
    weights = gx.sample_weights(y, "~ group", sheet[::-1])
    padded = (y * 50 + 1000).assign(constant=3.3, empty=np.nan)
    assert list(weights.index) == list(y.index)
    assert_allclose(gx.sample_weights(padded, "~ group", sheet), weights, rtol=1e-6)
    assert_allclose(*(gx.sample_weights(y, formula, sheet) for formula in ("~ 1 + (1 | group)", "~ group")))
    assert_allclose(gx.sample_weights(y, "~ group + (1 | pair)", sheet), weights)


def test_weights_need_residuals():
    with pytest.raises(gx.InputError, match="at least 2 residual degrees"):
        gx.sample_weights(noise(50)[:3], "~ g", {"g": list("aab")})
    with pytest.raises(gx.InputError, match="one per value"):
        gx.sample_weights(noise(50), "~ group", SHEET, weights=np.ones(8))


@pytest.mark.parametrize("spread", [True, False])
def test_robust_moderation_does_not_call_wild_genes(spread):
    y = noise(4000) if spread else np.random.default_rng(0).normal(size=(8, 4000))
    y[:, :100] *= 30
    y[:, -1], y[:, -2] = 1, np.nan
    plain, robust = (gx.lm(y, "~ group", SHEET, moderated=True, robust=choice) for choice in (False, True))
    table = robust.contrast("group")
    assert robust.prior_df > 1.5 * plain.prior_df and table["df"][:100].median() < 7.5
    assert 0.035 < np.mean(table["p"] < 0.05) < 0.065 and np.mean(table["p"][:100] < 0.01) < 0.08
    with pytest.raises(gx.InputError, match="moderated=True"):
        gx.lm(y, "~ group", SHEET, robust=True)


def test_a_threshold_holds_its_level_at_the_threshold():
    y = noise(6000) / 4
    y[4:] += np.repeat([1, -1, 3], 2000)
    fit = gx.lm(y, "~ group", SHEET, moderated=True)
    table = fit.contrast("group", min_log2_fold=1, confidence=0.95)
    assert 0.04 < np.mean(table["p"][:4000] < 0.05) < 0.06 and np.mean(table["p"][4000:] < 0.05) > 0.99
    assert table["lower"].equals(fit.contrast("group", confidence=0.95)["lower"])
    for bad in (-1, np.nan, np.inf, "1"):
        with pytest.raises(gx.InputError, match="min_log2_fold"):
            fit.coefficients(min_log2_fold=bad)


def test_a_threshold_still_ranks_what_underflows():
    y = np.random.default_rng(0).normal(size=(400, 3)) + np.outer(np.arange(400) % 2, [50, 100, 200])
    table = gx.lm(y, "~ g", {"g": np.arange(400) % 2}).contrast({"g": 1}, min_log2_fold=1, log10=True)
    assert (table["p"] == 0).all() and np.isfinite(table["log10_p"]).all() and table["log10_p"].is_monotonic_decreasing


def test_removal_takes_the_batch_and_leaves_what_is_protected():
    rng = np.random.default_rng(0)
    wanted = 5 + np.outer(SHEET["group"] == "b", rng.normal(size=20))
    y = wanted + np.outer(SHEET["day"] - 1.5, rng.normal(size=20))
    y[1, 3] = wanted[1, 3] = np.nan
    frame = pd.DataFrame(y, list("abcdefgh")).add_prefix("g")
    found = gx.remove_batch(frame, "day", SHEET.set_axis(frame.index)[::-1], protect="~ group")
    assert_allclose(found, wanted)
    assert found.index.equals(frame.index) and found.columns.equals(frame.columns)
    assert not np.allclose(gx.remove_batch(y, "day", SHEET), wanted, equal_nan=True)


def test_nested_batches_are_removed_as_the_finer_one():
    sheet, y = SHEET.assign(half=[0, 0, 1, 1] * 2), noise(20)
    assert_allclose(gx.remove_batch(y, ["half", "pair"], sheet), gx.remove_batch(y, "pair", sheet), atol=1e-12)


@pytest.mark.parametrize(
    ("batch", "protect", "said"),
    [
        ("run", "~ group", "confounded"),
        ("dya", None, "no 'dya'"),
        ([], None, "must be a column"),
        ("same", None, "single level"),
        ("own", None, "no variation would be left"),
        ("gappy", None, "missing for sample"),
        ("day", "~ group + (1 | pair)", "Only fixed effects"),
    ],
)
def test_batches_that_cannot_be_removed(batch, protect, said):
    sheet = SHEET.assign(run=np.arange(8) // 2, same=1, own=np.arange(8), gappy=[None, *"xxxyyyy"])
    with pytest.raises(gx.InputError, match=said):
        gx.remove_batch(noise(5), batch, sheet, protect=protect)


@pytest.mark.parametrize("labels", [SHEET["day"], SHEET["day"].to_numpy(), [["day"]], SHEET[["day"]], {"day"}, []])
def test_a_batch_is_named_rather_than_given(labels):
    with pytest.raises(gx.InputError, match="must be a column of the sample sheet"):
        gx.remove_batch(noise(5), labels, SHEET)


def test_batches_may_be_named_by_an_index():
    y = noise(5)
    assert_allclose(gx.remove_batch(y, SHEET.columns[1:], SHEET), gx.remove_batch(y, ["day", "pair"], SHEET))


@pytest.mark.parametrize(("value", "said"), [(np.inf, "infinite value in row 0"), (1e200, "too large to square")])
@pytest.mark.parametrize("with_own", [False, True])
def test_weights_name_a_value_that_overflows(value, said, with_own):
    y = noise(50)
    y[0, 0] = value
    with pytest.raises(gx.InputError, match=said):
        gx.sample_weights(y, "~ group", SHEET, weights=np.ones(y.shape) if with_own else None)


@pytest.mark.parametrize("values", [[7.1, 8.4, 6.2, 9.0, 7.1, 6.6, 8.8, 9.3], [23, 61, 45, 38, 70, 52, 45, 29]])
def test_a_measured_batch_is_removed_as_a_slope(values, backend):
    rng, sheet = np.random.default_rng(0), SHEET.assign(measured=values)
    wanted = 5 + np.outer(SHEET["group"] == "b", rng.normal(size=20))
    y = wanted + np.outer(values - np.mean(values), rng.normal(size=20) / np.std(values))
    y += np.outer(SHEET["day"] - 1.5, rng.normal(size=20))
    y[1, 3] = wanted[1, 3] = np.nan
    backend.close(gx.remove_batch(backend(y), ["measured", "day"], sheet, protect="~ group"), wanted)


@pytest.mark.parametrize("codes", [[1, 1, 1, 1, 2, 3, 4, 5], [10, 10, 25, 25, 70, 70, 70, 99], [0.5, 1.5, 4, 4] * 2])
def test_numbers_that_are_codes_are_removed_as_a_factor(codes):
    y, sheet = noise(5), pd.DataFrame({"batch": codes})
    assert_allclose(gx.remove_batch(y, "batch", sheet), gx.remove_batch(y, "batch", sheet.astype(str)), atol=1e-12)
