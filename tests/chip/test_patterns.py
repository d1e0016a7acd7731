"""Patterns of gain and loss across conditions, on simulated changes whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuexpr as gx
from gpuexpr.chip.differential.patterns import MARGIN, classify_patterns
from gpuexpr.report.chip_samples import patterns_section, samples_section
from gpuexpr.report.page import Page

LEVELS = ["A", "B", "C", "D"]
SHAPES = {
    "shared": ((0, 0, 0), 5000),
    "gained in B, C, D": ((1, 1, 1), 500),
    "gained in D": ((0, 0, 1), 300),
    "gained in B; lost in C": ((1, -1, 0), 200),
    "lost in B": ((-1, 0, 0), 8),
}


def observe(true, rng, noise):
    """Changes from one noisy reference, their errors, and the q of a chi-squared test of any change."""
    error = noise * rng.uniform(0.6, 1.4, (len(true), 1))
    means = np.column_stack([np.zeros(len(true)), true]) + error * rng.normal(size=(len(true), 4))
    p = stats.chi2.sf(4 * means.var(axis=1) / error[:, 0] ** 2, 3)
    return means[:, 1:] - means[:, :1], np.tile(error * 2**0.5, 3), stats.false_discovery_control(p)


def experiment(noise=0.2):
    rng = np.random.default_rng(0)
    truth = np.repeat(list(SHAPES), [count for _, count in SHAPES.values()])
    true = np.array([SHAPES[name][0] for name in truth]) * rng.uniform(1.5, 3, (len(truth), 1))
    return truth, *observe(true, rng, noise)


def test_every_pattern_is_found_and_named_even_a_rare_one():
    truth, changes, errors, q = experiment()
    found = classify_patterns(changes, errors, q, LEVELS)
    assert list(found.table) == ["q_any", "pattern", "posterior"]
    right = (found.table["pattern"] == truth).groupby(truth).mean()
    assert (right.drop("lost in B") > 0.98).all()
    assert right["lost in B"] >= 0.75
    assert found.sizes.index[0] == "shared"
    np.testing.assert_allclose(found.profiles.loc["gained in D"], [0, 0, 0, 2.25], atol=0.15)


def test_nothing_is_found_where_nothing_differs():
    found = classify_patterns(*observe(np.zeros((4000, 3)), np.random.default_rng(1), 0.3), LEVELS)
    assert (found.table["pattern"] == "shared").mean() > 0.999
    assert found.table["posterior"].median() > 0.95


def test_posteriors_are_about_as_often_right_as_they_say():
    rng = np.random.default_rng(2)
    true = rng.normal(0, 2, (6000, 3)) * (rng.random((6000, 1)) < 0.4)
    changes, errors, q = observe(true, rng, 0.3)
    table = classify_patterns(changes, errors, q, LEVELS).table
    clauses = [{"gained": row > MARGIN, "lost": row < -MARGIN} for row in true]
    truth = [
        "; ".join(f"{word} in {', '.join(np.array(LEVELS[1:])[where])}" for word, where in row.items() if where.any())
        for row in clauses
    ]
    is_right = table["pattern"] == pd.Series(truth).replace("", "shared")
    for low, high in [(0.4, 0.7), (0.7, 0.9), (0.9, 1.0)]:
        rows = table["posterior"].between(low, high) & (q <= 0.05)
        assert is_right[rows].mean() == pytest.approx(table["posterior"][rows].mean(), abs=0.06)


def test_absent_and_untested_rows_say_so():
    truth, changes, errors, q = experiment()
    absent = np.zeros((len(q), 4), bool)
    absent[0], absent[truth == "gained in B, C, D", 0], changes[1, 1] = True, True, np.nan
    table = classify_patterns(changes, errors, q, LEVELS, absent=absent).table
    assert list(table["pattern"][:2]) == ["absent", "unclassified"]
    assert table["posterior"][:2].isna().all()
    assert table["pattern"][truth == "gained in B, C, D"].mode()[0] == "gained in B, C, D; absent in A"


def test_a_level_without_reads_is_neither_gained_nor_lost():
    rng, rows = np.random.default_rng(0), np.arange(3000)
    signal = 20 + rng.lognormal(3.5, 0.7, 3000)
    means = {"ctrl": np.where(rows < 400, 0.3, signal), "A": np.where(rows < 200, 0.3, signal), "B": signal}
    reads = {
        f"{name}_{k}": rng.poisson(mean * rng.gamma(80, 1 / 80, 3000)) for name, mean in means.items() for k in "12"
    }
    patterns = gx.differential_binding(pd.DataFrame(reads)).patterns["pattern"]
    assert (patterns[:200] == "gained in B; absent in ctrl, A").mean() > 0.9
    assert (patterns[200:400] == "gained in A, B; absent in ctrl").mean() > 0.9


def test_a_few_rows_are_classed_by_their_own_evidence():
    changes = np.array([[3.0, 0.0], [0.0, -3.0], [0.05, 0.4]])
    errors = np.array([[0.1], [0.1], [0.02]]) * np.ones(2)
    table = classify_patterns(changes, errors, np.zeros(3), LEVELS[:3]).table
    assert list(table["pattern"]) == ["gained in B", "lost in C", "gained in C"]


def test_the_page_shows_samples_and_patterns(tmp_path):
    _, changes, errors, q = experiment()
    rng = np.random.default_rng(3)
    signal = 40 * 2 ** np.column_stack([np.zeros(len(q)), changes]).repeat(2, axis=1) * rng.lognormal(size=(len(q), 1))
    counts = pd.DataFrame(rng.poisson(signal), columns=[f"${level}_{n}" for level in LEVELS for n in (1, 2)])
    page = Page("ChIP")
    samples_section(page, counts, pd.Series(np.repeat(LEVELS, 2)), (3 * counts.sum()).to_dict(), True)
    patterns_section(page, classify_patterns(changes, errors, q, LEVELS), changes, LEVELS)
    page.write(tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"reads_in_peaks", "samples", "correlations", "patterns"}
    assert page.listings[0].views[""]["% of reads in peaks"].tolist() == [25] * 8
    assert "gained in B, C, D" in page.findings[0]
