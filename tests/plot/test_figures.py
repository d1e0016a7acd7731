import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuexpr as gx
from gpuexpr import plot
from gpuexpr.plot.names import names_of
from tests.support import blobs

NAME = r"$\oops{$"
VALUES, CODES = blobs(30, 4, spread=1.5)
X = pd.DataFrame(VALUES + 9, columns=[NAME, "b", "c", "d"]).add_prefix(NAME, axis=0)
SHEET = pd.DataFrame(
    {"g": np.array([NAME, "_u", "v"])[CODES], "h": list("pq") * 15, "t": VALUES[:, 1] + np.arange(30) / 9}, X.index
)
PROBES = gx.simulate_ip(3000, run_length=20)[0]
TILES = pd.DataFrame({"chrom": NAME, "start": np.arange(3000) * 50, "end": np.arange(1, 3001) * 50})
FEATURES = TILES[::40].assign(end=lambda tiles: tiles.end + 500, type=NAME)


@cache
def chip():
    return gx.compare_ip(PROBES, n_starts=2)


@cache
def binding():
    return gx.differential_binding(pd.DataFrame(PROBES, columns=[NAME, "b"]), n_starts=2)


@cache
def fit():
    return gx.lm(X, "~ g + t", SHEET)


DRAWINGS = {
    "bars": lambda: (SHEET.g,),
    "biplot": lambda: (gx.pca(X), SHEET.g),
    "box_cox": lambda: (gx.box_cox(X, "~ g", SHEET), "b"),
    "boxes": lambda: (gx.describe(X.T), SHEET.g),
    "boxes_by_group": lambda: (X[NAME], SHEET.g),
    "calls": lambda: (PROBES, chip()),
    "calls_along": lambda: (TILES, chip().calls(), NAME),
    "component_boxes": lambda: (gx.pca(X),),
    "component_means": lambda: (gx.fit_mixture(X, 2, model="EII"),),
    "cook": lambda: (fit().diagnostics(), "c"),
    "correlation_circle": lambda: (gx.cca(X.iloc[:, :2], X.iloc[:, 2:]),),
    "criteria": lambda: (gx.select_mixture(X, [1, 2, 3], models=["EII", "EEE"]),),
    "dendrogram": lambda: (gx.hclust(X),),
    "distance_map": lambda: (gx.squareform(gx.pdist(X)), gx.hclust(X)),
    "factor_map": lambda: (gx.discriminant(X, SHEET.g), SHEET.g),
    "consensus": lambda: (gx.stability(X, 2, n_resamples=5, n_null=0), SHEET.assign(level=np.arange(len(X)) / 7)),
    "stability": lambda: (gx.stability(X, [2, 3], "hclust", 5, n_null=19),),
    "heat_map": lambda: (gx.double_clustering(X), SHEET.g),
    "histogram": lambda: (X[NAME],),
    "interaction": lambda: (X[NAME], SHEET.g, SHEET.h),
    "ma": lambda: (binding(),),
    "mean_variance": lambda: (X.mean(), fit().residual_variance),
    "mixture": lambda: (X[[NAME]], gx.fit_mixture(X[[NAME]], 2, model="E")),
    "overlaps": lambda: (gx.annotation_overlap(TILES, chip().calls(), FEATURES),),
    "profiles": lambda: (gx.contingency(SHEET.h, SHEET.g),),
    "pvalue_histogram": lambda: (fit().anova(),),
    "qq": lambda: (fit().diagnostics(),),
    "regression": lambda: (SHEET.t, X.b, gx.lm(X.b, "~ t", SHEET).predict(SHEET)),
    "residuals": lambda: (fit().diagnostics(),),
    "scatter": lambda: (X[NAME], X.b, SHEET.g),
    "scatter_matrix": lambda: (X, SHEET.g),
    "scree": lambda: (gx.mds(X, metric="cityblock"),),
    "sides": lambda: (binding(),),
    "silhouettes": lambda: (gx.silhouette(X, CODES), CODES),
    "uncertainty": lambda: (gx.fit_mixture(X, 2, model="EII"),),
    "variance_curve": lambda: (gx.hclust(X),),
    "volcano": lambda: (fit().coefficients(),),
}


def drawn(function, *arguments):
    ax = Figure(layout="constrained").subplots()
    assert function(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=40)
    return ax


@pytest.mark.parametrize("name", plot.__all__)
def test_draws_on_the_given_axes_and_keeps_dollars_as_text(name):
    ax = drawn(getattr(plot, name), *DRAWINGS[name]())
    assert ax.has_data() or ax.child_axes
    if name in ("factor_map", "biplot", "correlation_circle", "calls"):
        assert ax.get_aspect() == 1


def test_a_large_cloud_is_an_image_and_a_chained_tree_draws():
    ax = drawn(plot.scatter, *blobs(50_000, 2)[0].T)
    assert len(ax.images) == 1 and not ax.collections
    assert len(drawn(plot.dendrogram, gx.hclust(np.arange(1500) ** 2, "single")).collections[0].get_segments()) == 1499


def pixels(function, arguments):
    ax, buffer = Figure(dpi=40).subplots(), io.BytesIO()
    function(*arguments, ax=ax).figure.savefig(buffer, format="raw")
    return buffer.getvalue()


@pytest.mark.parametrize(
    "name",
    [
        "biplot",
        "boxes",
        "boxes_by_group",
        "factor_map",
        "heat_map",
        "interaction",
        "regression",
        "scatter",
        "scatter_matrix",
    ],
)
def test_what_stands_beside_named_points_is_matched_by_name(name):
    first, *others = DRAWINGS[name]()
    shuffled = [values.sample(frac=1, random_state=0) for values in others]
    assert pixels(getattr(plot, name), [first, *shuffled]) == pixels(getattr(plot, name), [first, *others])


def test_a_regression_line_is_of_one_gene():
    with pytest.raises(gx.InputError, match="several genes"):
        drawn(plot.regression, SHEET.t, X.b, fit().predict(SHEET))


def test_names_can_be_sized_by_their_quality():
    components = gx.pca(X.set_axis([f"r{i}" for i in range(30)]))
    ax = drawn(lambda ax: plot.factor_map(components, by_quality=True, ax=ax))
    quality = pd.Series(components.cos2[:, :2].sum(axis=1), components.row_names)
    sizes = pd.Series({text.get_text(): text.get_fontsize() for text in ax.texts})
    assert len(sizes) > 10 and np.corrcoef(sizes, quality[sizes.index])[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("ends", "shown"),
    [
        (["a.sorted.bam", "b.sorted.bam"], ["a", "b"]),
        (["day100.bam", "day200.bam"], ["day100", "day200"]),
        (["dose_1.50", "dose_2.50"], ["dose_1.50", "dose_2.50"]),
    ],
)
def test_long_names_lose_what_they_share_but_no_part_of_a_number(ends, shown):
    assert names_of([f"/a/rather/long/way/to/the/files/{end}" for end in ends], 2) == shown


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e18])
def test_values_that_differ_only_by_rounding_share_one_bar(size):
    ax = plot.histogram(size * np.array([1, 1 + 2**-52, 1, np.nan]), ax=Figure().add_subplot())
    assert sum(bar.get_height() > 0 for bar in ax.patches) == 1


def test_a_heat_map_clusters_a_table_that_it_is_given():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 9)))
    maps = [gx.plot.heat_map(given).child_axes[0].images[0] for given in (table, gx.double_clustering(table))]
    np.testing.assert_array_equal(*(image.get_array() for image in maps))
