"""Many classes, quantities in their place, and the figures of components."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

import gpuexpr as gx
from gpuexpr import plot
from gpuexpr.plot.style import COLOURS, NOISE
from gpuexpr.report.pictures import Picture, paint
from tests.support import blobs

RNG = np.random.default_rng(0)


def axes():
    return Figure().subplots()


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_forty_components_and_noise_have_a_colour_each():
    x, codes = blobs(1200, 2, 40, 100)
    fit = gx.fit_mixture(x, 40, model="EII", init=codes, n_starts=1, noise=True)
    keys = [to_hex(key.get_color()).upper() for key in plot.mixture(x, fit, ax=axes()).get_legend().legend_handles]
    assert keys == [*COLOURS, NOISE] and pdist([to_rgb(key) for key in keys]).min() > 0.1


@pytest.mark.parametrize(
    ("groups", "is_quantity"),
    [
        (RNG.random(120), True),
        (pd.Series(RNG.integers(20, 90, 120), dtype="Int64").mask(np.arange(120) < 5), True),
        (np.arange(120), True),
        (np.resize([0.1, 1, 10], 120), False),
        (np.arange(120) % 50, False),
        (pd.Series(RNG.random(120)).astype("category"), False),
        (np.arange(120).astype(str), False),
    ],
)
def test_a_quantity_gets_a_colour_bar(groups, is_quantity):
    x = blobs(120, 3)[0]
    for ax in (plot.scatter(x[:, 0], x[:, 1], groups, ax=axes()), plot.factor_map(gx.pca(x, 1), groups, ax=axes())):
        assert bool(ax.child_axes) == is_quantity
        assert sum(len(points.get_offsets()) for points in ax.collections) == 120


def test_the_heat_map_of_a_fit_on_axes_shows_the_variables_that_mark_its_components():
    codes = np.arange(90) % 3
    x = pd.DataFrame(RNG.normal(size=(90, 300))).add_prefix("g").add_prefix("s", axis=0)
    x[["g7", "g150", "g299"]] += 30 * np.eye(3)[codes]
    fit = gx.fit_mixture(pd.DataFrame(gx.pca(x, 2).scores, x.index), 3, model="EII", n_starts=2)
    ax = plot.component_means(fit, x[::-1], scale=False, n_variables=3, ax=axes())
    shown = ticks(ax.xaxis)
    assert sorted(shown) == ["g150", "g299", "g7"] and "3 of 300" in ax.get_xlabel()
    assert_allclose(ax.images[0].get_array(), x[shown].groupby(fit.labels).mean(), atol=1e-6)
    with pytest.raises(gx.InputError, match="89 rows"):
        plot.component_means(fit, x.to_numpy()[1:], ax=axes())


def test_a_saved_mixture_is_drawn_in_the_variables_and_from_the_table_that_were_read(cli):
    x = pd.DataFrame(blobs(90, 12)[0]).add_prefix("m").add_prefix("s", axis=0)
    x.T.to_csv("x.tsv", sep="\t")
    assert cli("mixture", "x.tsv", "--components", 3, "--models", "EII", "--no-report", "--out", "o")[0] == 0
    saved = gx.load_mixture("o/mixture.npz")
    ax = plot.component_means(saved, scale=False, ax=axes())
    assert_allclose(ax.images[0].get_array(), x[ticks(ax.xaxis)].groupby(saved.predict(x)).mean(), atol=0.1)
    assert plot.mixture(x, saved, ax=axes()).get_xlabel() == "axis1"
    assert ticks(plot.uncertainty(saved, x, ax=axes()).yaxis) == ["0 (30)", "1 (30)", "2 (30)"]


def test_uncertainty_counts_each_component_s_rows_by_their_posterior():
    fit = gx.fit_mixture(blobs(300, 2, 2, 1.5, seed=1)[0], 2, model="EII", n_starts=2)
    widths = np.reshape([bar.get_width() for bar in plot.uncertainty(fit, ax=axes()).patches], (4, 2))
    sureness = pd.Series(fit.posterior.max(axis=1))
    assert_allclose(widths[0], 100 * (sureness >= 0.99).groupby(fit.labels).mean())
    assert_allclose(widths[3], 100 * (sureness < 0.7).groupby(fit.labels).mean())


def test_student_ellipses_hold_95_percent_and_rows_need_only_the_values_drawn():
    x = blobs(200, 3, 2)[0]
    x[:10, 0] = x[10:30, 2] = np.nan
    fit = gx.fit_mixture(x, 2, model="EII", distribution="t", n_starts=2)
    ax = plot.mixture(x, fit, ax=axes())
    radii = np.sqrt(2 * stats.f.ppf(0.95, 2, fit.df) * fit.variances[:, 0])
    assert_allclose([ellipse.width / 2 for ellipse in ax.patches], radii)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 190
    with pytest.raises(gx.InputError, match="columns is"):
        plot.mixture(x, fit, columns=(0, 3), ax=axes())


def test_a_report_makes_space_for_a_legend_of_many_long_names():
    def draw(ax):
        drawn.append(plot.scatter(*RNG.random((2, 80)), [f"a population, number {k % 40}" for k in range(80)], ax=ax))

    drawn = []
    paint(Picture("", "", (5.8, 4.5), draw))
    (ax,) = drawn
    assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().p1)
