"""What a page holds, and what it says when it has no space."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import gpuexpr as gx
from gpuexpr import plot
from gpuexpr.cli.run import versions
from gpuexpr.plot.glyphs import lettering
from gpuexpr.plot.style import literal
from gpuexpr.report import cells, chip, distances, explore, methods, models
from gpuexpr.report.effects import GeneEffects
from gpuexpr.report.listings import Listing, fit_within
from gpuexpr.report.page import Page
from gpuexpr.report.pictures import paint
from gpuexpr.study.expression.annotation import names_of_genes

RNG = np.random.default_rng(0)
SHEET = pd.DataFrame({"g": list("aabb") * 3, "h": np.repeat(list("xyz"), 4), "age": np.arange(12.0) ** 1.5})
SHEET = SHEET.add_prefix("s", axis=0)
READS = pd.DataFrame(RNG.poisson(RNG.lognormal(5, 1, 200) * RNG.gamma(20, 0.05, (12, 200))), SHEET.index).add_prefix(
    "g"
)


def test_every_one_of_60000_genes_fits_with_six_terms(tmp_path):
    rng = np.random.default_rng(0)
    n, page = 60_000, Page("t")
    names = pd.DataFrame({"gene": [f"ENSG{i:011d}" for i in rng.permutation(5 * n)[:n]], "mean": rng.normal(size=n)})
    columns = ["estimate", "ci_low", "ci_high", "t", "p", "p_adjusted"]
    noise = {f"term {k}": pd.DataFrame(rng.lognormal(0, 3, (n, 6)), columns=columns) for k in range(6)}
    page.listing(Listing("all", {term: names.join(own) for term, own in noise.items()}, optional=columns[1:4]))
    page.listing(Listing("minor", {"": noise["term 0"] + 1, "b": noise["term 1"] + 1}, is_minor=True))
    page.write(tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10e6
    assert [len(view) for view in page.listings[0].views.values()] == [n] * 6


def test_a_table_gives_up_columns_then_views_then_its_least_sure_rows_and_says_so():
    rng = np.random.default_rng(0)

    def shrunk(room):
        views = {name: pd.DataFrame(rng.random((1000, 2)), columns=["p", "t"]) for name in "ab"}
        smallest = views["a"]["p"].min()
        fit_within([listing := Listing("", views, sort_by="p", optional=["t"], file="top.tsv")], room)
        assert listing.weight <= room and listing.views["a"]["p"].min() == smallest
        return listing.limits

    assert shrunk(20_000) == "The whole table is top.tsv."
    assert shrunk(7000) == "Columns left out: 't'. The whole table is top.tsv."
    assert shrunk(3500).startswith("It has no space for 'b'. Columns")
    assert re.match(r"The page holds the first \d+ of 1,000 rows. It has no space", shrunk(2000))


def test_figures_beyond_the_limit_are_linked(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuexpr.report.page._MOST_PICTURE_BYTES", 10)
    page = Page("t")
    page.draw("At once", "caption", lambda ax: ax.plot([1, 2]), size=(2, 2))
    page.write(tmp_path)
    assert 'href="at_once.png"' in (tmp_path / "report.html").read_text()
    assert Image.open(tmp_path / "at_once.png").size == (220, 220)


def test_long_names_and_a_legend_stay_within_the_figure():
    page, groups = Page("t"), pd.Series(["a rather long name of a level", "b"] * 6, SHEET.index, name="factor")
    page.draw("boxes", "", plot.boxes, gx.describe(READS.T.add_prefix("a long name of ")), groups.to_numpy())
    page.draw("map", "", plot.factor_map, gx.pca(READS), groups)
    for picture in page.pictures:
        paint(picture)
    for picture in page.pictures:
        pixels = np.asarray(Image.open(io.BytesIO(picture.image.png)))
        assert pixels.min() < 100 and pixels[[0, -1]].min() == pixels[:, [0, -1]].min() == 255


def test_text_falls_back_on_another_font_or_else_on_a_key():
    # Matplotlib ships STIX, which has this letter; DejaVu Sans does not.
    with lettering() as letters:
        assert literal("\u210a é") == "\u210a é" and len(letters.families) == 1
        assert [literal(name) for name in ("a\u0378\u0379", "\x00", "\u0378\u0379b")] == ["a[1]", "[2]", "[1]b"]
    assert literal("\u0378") == "\u0378"


def test_a_figure_with_a_fallback_font_lacks_no_glyph(monkeypatch):
    lacking = []
    monkeypatch.setattr("matplotlib._text_helpers.warn_on_missing_glyph", lambda code, *_: lacking.append(code))
    page = Page("t")
    page.draw("bars", "", plot.bars, pd.Series(["\u210a", "遺伝子", "\u0378"]))
    for picture in page.pictures:
        paint(picture)
    assert lacking == [] and "\u0378" in page.pictures[0].image.marks


@pytest.mark.parametrize(
    ("annotation", "expected"),
    [
        ({"Description": ["TP53", "MYC"], "hgnc_symbol": ["A", None]}, ["A", "2"]),
        ({"gene_name": ["---", "B"]}, ["1", "B"]),
        ({"Description": ["a protein that does many things"] * 2, "chr": ["X", "Y"]}, ["1", "2"]),
    ],
)
def test_symbols(annotation, expected):
    assert names_of_genes(pd.DataFrame(annotation), np.array([1, 2])).tolist() == expected


def test_the_top_genes_are_drawn_with_their_own_values_and_groups():
    study = gx.differential_expression(READS, SHEET, "~ g * h + age", contrast="h")
    effects = GeneEffects(study)
    top = effects.surest("g[T.b]", 5)
    assert list(effects.symbols[top]) == study.top().query("term == 'g[T.b]'").gene[:5].tolist()
    assert np.array_equal(effects.values_of(top), np.asarray(study.values.values).T[top])
    assert effects.meaning("g[T.b]") == "b against a (g, at h x)"
    assert effects.groups("y - x").tolist() == (SHEET.g + ", " + SHEET.h).tolist()
    assert effects.covariate("age").tolist() == SHEET.age.tolist() and effects.covariate("g[T.b]") is None


@pytest.mark.parametrize(
    ("formula", "options", "said", "unsaid"),
    [
        ("~ g", {}, ["TMM", "voom", "200 genes in 12 samples", "empirical Bayes", "Benjamini and Hochberg"], "mixed"),
        ("~ g + (1 | h)", {"normalize": "quantile"}, ["equal quantiles", "mixed model ~ g + (1 | h)"], "TMM"),
        ("~ g", {"transform": "log2", "moderated": False, "adjust": "none"}, ["log2-tr", "not adjusted"], "Bayes"),
        ("~ g", {"transform": "normalized"}, ["after adding 1.", "follows mean expression"], "voom"),
    ],
)
def test_the_methods_follow_what_was_done(formula, options, said, unsaid):
    study = gx.differential_expression(READS, SHEET, formula, **options)
    text = methods.paragraph(study._steps, [], versions(), 0, "float64")
    assert [part for part in (*said, f"gpuexpr {gx.__version__}", np.__version__) if part not in text] == []
    assert unsaid not in text and "--" not in text


def test_components_are_named_by_symbols():
    page = Page("t", annotation=pd.DataFrame({"symbol": READS.columns.str.upper()}, READS.columns))
    explore.components(page, gx.pca(READS.iloc[:, 50:], 3), None, 2)
    genes = page.listings[-1].views[""]
    assert "'G" in page.findings[1] and len(genes) == 150 and genes.symbol.equals(genes.gene.str.upper())


def test_a_genome_lists_its_regions_and_its_rows_only_if_they_are_few(monkeypatch):
    rng = np.random.default_rng(0)
    start, lost = np.arange(3000) * 100, np.arange(3000) % 100 < 3
    signal = rng.lognormal(5, 0.5, 3000)
    reads = {name: rng.poisson(signal / (6**lost if "ko" in name else 1)) for name in ("wt1", "wt2", "ko1", "ko2")}
    table = pd.DataFrame({"chrom": "chr1", "start": start, "end": start + 100, **reads})
    study = gx.differential_binding(table, ("wt*", "ko*"), n_starts=2)
    chip.study(page := Page("t"), study, 4, 0.7, 0.05)
    assert [len(listing.views[""]) for listing in page.listings] == [4, len(study.scalings), len(study.regions), 3000]
    monkeypatch.setattr(chip, "MOST_ROWS", 1000)
    chip.study(page := Page("t"), study, 4, 0.7, 0.05)
    assert len(page.listings) == 3 and "calls.tsv has each of the 3,000 rows" in page.notes[0]


def dashes_of(picture, along):
    """Where dashed lines cross the x axis (0) or the y axis (1), and that axis's limits."""
    picture.draw(ax := Figure().subplots())
    places = [line.get_data()[along][0] for line in ax.lines if line.get_linestyle() == "--"]
    return places, (ax.get_xlim(), ax.get_ylim())[along]


@pytest.mark.parametrize(("fold", "is_image"), [(0.0, False), (0.1, False), (5.0, False), (5.0, True)])
def test_the_fold_that_genes_were_tested_against_is_drawn(fold, is_image, monkeypatch):
    if is_image:
        monkeypatch.setattr("gpuexpr.plot.clouds.DENSE", 10)
    study = gx.differential_expression(READS, SHEET, "~ g", min_log2_fold=fold)
    models.study(page := Page("t"), study)
    for along, picture in enumerate(page.pictures[:2]):
        places, (low, high) = dashes_of(picture, along)
        assert places == ([-fold, fold] if fold else []) and low < -fold and fold < high
        assert ("Dashes" in picture.caption) == bool(fold)


def test_cell_types_without_findings_say_what_they_were_tested_against():
    donor, kind = np.arange(240) % 12, np.arange(240) // 120
    sheet = pd.DataFrame({"donor": np.char.mod("d%d", donor), "cell_type": np.array(["B", "T"])[kind]})
    sheet["g"] = np.array(["a", "b"])[donor % 2]
    counts = np.random.default_rng(0).poisson(5, (240, 100))
    study = gx.differential_expression(counts, sheet, "~ g", pseudobulk="donor,cell_type", min_log2_fold=1)
    cells.cell_types(page := Page("t"), study)
    silent, *nearest = page.findings
    assert silent == "No gene is up or down, beyond a log2 fold change of 1, at 0.05 (bh adjustment) in 'B', 'T'."
    assert [line.partition(": the nearest")[0] for line in nearest] == ["B: b against a (g)", "T: b against a (g)"]
    assert dashes_of(page.pictures[0], 0)[0] == [-1, 1]


def test_an_interaction_of_one_coefficient_is_not_told_twice():
    sheet = SHEET.assign(k=list("uv") * 6)
    study = gx.differential_expression(READS, sheet, "~ g * k + h")
    models.study(page := Page("t", is_drawn=False), study)
    assert [text.partition(",")[0] for text in page.findings if "as a whole" in text] == ["h"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_distances_may_be_equal_but_for_rounding_or_be_missing(dtype, tmp_path):
    between = np.array([1, 1 + np.finfo(dtype).eps, np.nan], dtype)
    distances.distribution(page := Page("t"), between, pd.Index(list("abc")), "euclidean", "samples")
    page.write(tmp_path)
    assert page.listings[0].views[""].second.tolist() == ["b", "c"]


def test_samples_that_are_numbered_like_the_genes_get_no_symbols(cli):
    table = pd.DataFrame(RNG.normal(size=(30, 6)), range(1, 31), range(1, 7)).rename_axis("ID_REF")
    table.insert(0, "symbol", [f"SYM{number}" for number in table.index])
    table.to_csv("x.tsv", sep="\t")
    for of, has_symbols in (("samples", False), ("genes", True)):
        assert cli("mds", "x.tsv", "--of", of, "--header", "--ids", "--out", of)[0] == 0
        assert ("SYM1" in Path(of, "report.html").read_text()) == has_symbols


def test_the_factor_that_was_given_a_reference_leads():
    for reference, leader in (({}, "h["), ({"g": "a"}, "g[")):
        study = gx.differential_expression(READS, SHEET, "~ h + g", reference=reference)
        assert next(iter(GeneEffects(study).by_term)).startswith(leader)
        assert study.top()["term"][0].startswith(leader)


@pytest.mark.parametrize(("components", "is_said"), [("1-2", True), ("1-4", False), ("2", False)])
def test_a_best_mixture_at_the_end_of_the_range_is_pointed_out(cli, components, is_said):
    x = np.repeat([[0, 0], [12, 0], [0, 12]], 60, axis=0) + np.random.default_rng(0).normal(size=(180, 2))
    pd.DataFrame(x, columns=["a", "b"]).add_prefix("g", axis=0).to_csv("x.tsv", sep="\t")
    status, text = cli("mixture", "x.tsv", "--components", components, "--models", "EII", "--no-report")
    assert status == 0 and ("more may fit better" in text) == is_said


def test_the_classes_of_the_tree_are_set_against_the_sheet(cli):
    x = np.random.default_rng(0).normal(size=(200, 12)) + np.outer(np.resize([4, -4], 200), np.arange(12) < 5)
    pd.DataFrame(x).add_prefix("s").add_prefix("g", axis=0).to_csv("x.tsv", sep="\t")
    pd.DataFrame({"kind": ["u"] * 4 + ["v"] * 8}).add_prefix("s", axis=0).to_csv("sheet.csv")
    text = cli("explore", "x.tsv", "--samples", "sheet.csv", "--no-report")[1]
    mixed, pure = "the one of 5 holds 4 u, 1 v", "the one of 7 holds 7 v"
    assert f"By the sheet's 'kind', {mixed}; {pure}." in text or f"By the sheet's 'kind', {pure}; {mixed}." in text


def test_a_sheet_given_as_a_table_and_a_prefix_given_as_a_column_get_their_remedies(cli):
    pd.DataFrame(READS.to_numpy().T[:, :4], columns=["a_1", "a_2", "b_1", "b_2"]).add_prefix("g", axis=0).to_csv(
        "x.csv"
    )
    Path("sheet.csv").write_text("sample,group\na_1,a\na_2,a\nb_1,b\nb_2,b\n")
    assert "give it with --samples" in cli("explore", "x.csv", "sheet.csv")[1]
    assert "write 'a*'" in cli("compare", "x.csv", "--columns", "a", "b")[1]
