import numpy as np
import pandas as pd
import pytest
from matplotlib.cbook import boxplot_stats
from numpy.testing import assert_allclose
from scipy import special, stats

import gpuexpr as gx
from gpuexpr.stats.tails import log10_f_tail, t_tail
from tests.support import blobs, host, r_results

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=(41, 5)).round(1) + 0.125
GAPPY = np.where(RNG.random(X.shape) < 0.1, np.nan, X)
WEIGHTS = np.arange(41) % 4


def test_transforms(backend):
    x = backend(GAPPY)
    backend.close(gx.log_transform(x, base=10, offset=1), np.log10(GAPPY + 1))
    backend.close(gx.center(x, by="rows"), GAPPY - np.nanmean(GAPPY, axis=1, keepdims=True))
    backend.close(gx.center(backend(X), by="both"), X - X.mean(axis=0) - X.mean(axis=1, keepdims=True) + X.mean())
    backend.close(gx.standardize(x), stats.zscore(GAPPY, nan_policy="omit"))
    backend.close(gx.unit_margins(x), GAPPY / np.nansum(GAPPY, axis=1, keepdims=True))
    backend.close(gx.rank(x), stats.rankdata(GAPPY, axis=0, nan_policy="omit"))
    with pytest.raises(gx.InputError, match="offset"):
        gx.log_transform(x - 1)


def test_log_cpm_against_edger(double):
    _, _, counts, reference = r_results()
    double.close(host(gx.log_cpm(double(counts)))[:, :5], reference["log_cpm"])


def test_filtering_says_what_went():
    frame = pd.DataFrame(
        {"flat": 0.1, "gappy": [1, np.nan, np.nan, 2], "quiet": [0, 0, 0, 1], "loud": [0, 9, 0, 9], "mid": [0, 3, 0, 3]}
    )
    found = gx.filter_variables(frame, top=2, max_missing=0.3)
    assert list(found.values) == ["loud", "mid"] and "'gappy'" in found.notes[0] and "'flat'" in found.notes[1]


def test_describe(backend):
    table = gx.describe(backend(GAPPY))
    for j, column in enumerate(GAPPY.T):
        values = column[~np.isnan(column)]
        box, law = boxplot_stats(values)[0], stats.norm(values.mean(), values.std())
        reference = {
            "n": len(values),
            "variance": values.var(),
            "skewness": stats.skew(values),
            "kurtosis": stats.kurtosis(values),
            "q1": box["q1"],
            "median": box["med"],
            "upper_whisker": box["whishi"],
            "outliers": len(box["fliers"]),
            "kolmogorov": stats.kstest(values, law.cdf).statistic,
        }
        backend.close(table.loc[j, list(reference)].to_numpy(float), list(reference.values()))


def test_whole_weights_are_repeated_rows(backend):
    repeated, x = np.repeat(X, WEIGHTS, axis=0), backend(X)
    columns = ["mean", "sd", "skewness", "min", "q3", "max", "kolmogorov"]
    backend.close(gx.describe(x, weights=WEIGHTS)[columns].to_numpy(), gx.describe(repeated)[columns])
    backend.close(gx.quantiles(x, [0, 0.1, 0.77, 1], weights=WEIGHTS), np.quantile(repeated, [0, 0.1, 0.77, 1], axis=0))
    backend.close(gx.covariance(x, weights=WEIGHTS), np.cov(repeated.T, bias=True))
    backend.close(gx.correlation(x, weights=WEIGHTS), np.corrcoef(repeated.T))
    backend.close(gx.correlation(x, method="spearman", weights=WEIGHTS), stats.spearmanr(repeated).statistic)


def test_histogram_and_density(backend):
    x = blobs(60, 2)[0]
    shares, edges = map(host, gx.histogram(backend(x), 7))
    for found, reference in zip((60 * shares[1], edges[1]), np.histogram(x[:, 1], 7), strict=True):
        backend.close(found, reference)
    densities, places = map(host, gx.kernel_density(backend(x), bandwidth=0.4))
    backend.close(densities[0], stats.gaussian_kde(x[:, 0], 0.4 / x[:, 0].std(ddof=1))(places[0]))
    silverman = 0.9 * min(x[:, 0].std(ddof=1), stats.iqr(x[:, 0]) / 1.34) * 60**-0.2
    backend.close(host(gx.kernel_density(backend(x))[1])[0, 0], x[:, 0].min() - 3 * silverman)


def test_correlation_ratio(backend):
    f = stats.f_oneway(*(X[k == WEIGHTS] for k in range(4))).statistic
    backend.close(gx.correlation_ratio(backend(X), WEIGHTS), np.sqrt(3 * f / (3 * f + 37)))


def test_contingency():
    first, second = RNG.choice(list("abc"), 200), RNG.choice(list("wxyz"), 200)
    found, counts = gx.contingency(first, second), pd.crosstab(first, second)
    assert [found.chi2, found.p, found.df] == pytest.approx(stats.chi2_contingency(counts)[:3])
    assert [found.tschuprow, found.cramer] == pytest.approx(
        [stats.contingency.association(counts, m) for m in ("tschuprow", "cramer")]
    )
    assert_allclose(found.row_profiles, pd.crosstab(first, second, normalize="index"))


def test_the_screen_finds_each_problem_and_no_other():
    clean = pd.DataFrame(RNG.normal(8, 1, (20, 200))).add_prefix("g").add_prefix("s", axis=0)
    assert set(gx.screen(clean).findings) <= {"skewed"}
    spoilt = clean.assign(g0=1.0)
    spoilt.iloc[3, 1:] += 4
    spoilt.iloc[5, 9], spoilt.iloc[6, 10] = np.nan, 25
    found = gx.screen(spoilt, pd.DataFrame({"diet": ["a"] * 19 + ["b"]})).findings
    assert set(found) == {"missing", "flat", "skewed", "outlying", "rare"} and "'s3'" in found["outlying"]
    assert "not yet logged" in gx.screen(2**clean).findings["scale"]


def test_adjustments(backend):
    backend.close(gx.adjust_pvalues(backend([0.01, np.nan, 0.04, 0.03])), [0.03, np.nan, 0.04, 0.04])
    p = RNG.random(300) ** 3
    for method in ("bh", "by"):
        assert_allclose(gx.adjust_pvalues(p, method), stats.false_discovery_control(p, method=method))
    assert_allclose(gx.adjust_pvalues([0.04, 0.01, 0.03, 0.6], "holm"), [0.09, 0.04, 0.09, 0.6])
    assert_allclose(gx.adjust_pvalues([0.04, 0.01, 0.6], "bonferroni"), [0.12, 0.03, 1])
    assert_allclose(gx.adjust_pvalues(p, "storey"), gx.adjust_pvalues(p) * (1 + (p > 0.5).sum()) / 150)
    with pytest.raises(gx.InputError, match="between 0 and 1"):
        gx.adjust_pvalues([0.2, 1.5])


def test_tiny_pvalues_stay_rankable():
    assert 10 ** gx.log10_pvalues(np.float32(30), 100) == pytest.approx(8.3803e-52, rel=1e-4, abs=0)
    assert gx.log10_pvalues(40) == pytest.approx(-349.136, abs=1e-3)
    assert (np.diff(gx.log10_pvalues(np.linspace(20, 2000, 5000), 300)) < 0).all()
    # Where the series takes over, the tail itself can still be compared.
    f = 2262.2713170856737
    assert special.fdtrc(5, 400, f) == pytest.approx(1e-290, rel=1e-9, abs=0)
    assert log10_f_tail(np.array([f]), 5, 400) == pytest.approx(-290, abs=1e-6)


@pytest.mark.parametrize("df", [1, 4.5, 200, 1e7])
def test_many_t_tails_are_as_exact_as_few(df):
    t = np.append(RNG.normal(0, 4, 60_000), [0, np.nan, 8])
    assert_allclose(t_tail(t, df), 2 * special.stdtr(df, -np.abs(t)), rtol=1e-11)
