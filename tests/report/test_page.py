"""Pages as a reader meets them, in a browser."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpuexpr.io import read_summary
from gpuexpr.report.listings import Axis, Chart
from gpuexpr.report.page import Page
from tests.report.browser import seen_in
from tests.support import blobs

HOSTILE = [
    "</script><script>document.title='hit'</script>",
    "<img src=x onerror=\"document.title='hit'\">",
    r"$\oops{$",
    "=1+1",
]


def test_names_with_markup_stay_text_on_figures_and_in_tables(cli):
    pd.DataFrame(blobs(4, 4)[0], HOSTILE, HOSTILE).to_csv("x.tsv", sep="\t")
    assert cli("pca", "x.tsv", "--out", "o")[0] == 0
    page = Path("o/report.html").read_text()
    assert not re.search(r"https?://|<link", page)
    places = [page.index(part) for part in ("Findings</h2>", "<figure", "<table", "data were read", 'id="methods"')]
    assert places == sorted(places)
    seen = seen_in(
        "o/report.html",
        """
        const image = document.querySelector("figure img"), box = image.getBoundingClientRect();
        const [x, y] = JSON.parse(document.querySelector("figure script").textContent)[0];
        point(image, "mousemove", x * box.width / 1000, y * box.height / 1000);
        const pen = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
        pen.drawImage(image, 0, 0);
        const pixel = pen.getImageData(x * image.naturalWidth / 1000, y * image.naturalHeight / 1000, 1, 1).data;
        search(listings.at(-1), "ONERROR");
        return {
          tip: document.getElementById("tip").textContent, rows: cells(listings.at(-1), 0), title: document.title,
          drawn: [...document.images].every(picture => picture.naturalWidth), onMark: pixel[0] < 128,
        };""",
    )
    assert seen == {
        "tip": HOSTILE[0],
        "rows": [HOSTILE[1]],
        "title": "gpuexpr pca: x.tsv",
        "drawn": True,
        "onMark": True,
    }


def test_any_gene_is_searched_sorted_and_found_on_the_plots_of_a_phone(cli):
    rng, n = np.random.default_rng(0), 900
    sheet = pd.DataFrame({"group": np.repeat(["a", "b", "<i>c"], 4)}).add_prefix("s", axis=0)
    values = rng.normal(8, 1, (n, 1)) + rng.normal(0, 0.2, (n, 12))
    values[:3, 4:8] += [[9], [-6], [4]]
    values[3:6, :4] += 5
    table = pd.DataFrame(values, columns=sheet.index).add_prefix("g", axis=0)
    table.insert(0, "Gene Symbol", [HOSTILE[0], "\u0378A", "عين", *(f"SYM{i}" for i in range(3, n))])
    table.to_csv("x.tsv", sep="\t")
    sheet.to_csv("s.tsv", sep="\t")
    status, text = cli("test", "x.tsv", "--samples", "s.tsv", "--reference", "group=a", "--out", "o")
    top = pd.read_csv("o/top.tsv", sep="\t").query("term == 'group[T.b]'")
    up, down = (((top.p_adjusted < 0.05) & (sign * top.estimate > 0)).sum() for sign in (1, -1))
    assert status == 0 and f"b against a (group): {up} up and {down} down of 900 genes" in text
    assert f"led by {HOSTILE[0]}, \u0378A" in text
    assert {"volcano_group_t_b.png", "ma_group_t_b.png", "top_group_t_b.png"} <= set(read_summary("o")["files"])
    seen = seen_in(
        "o/report.html",
        """
        const genes = listings[1], [volcano, ma] = genes.charts, chooser = genes.part("select"), seen = {};
        chooser.value = "b against a (group)";
        chooser.dispatchEvent(new Event("change"));
        await genes.ready;
        seen.first = cells(genes, 0);
        seen.p = cells(genes, 7).map(Number);
        seen.spelt = [...genes.part("tbody").querySelectorAll(".unseen")].map(span => span.dataset.code);
        search(genes, "sym89");
        seen.searched = cells(genes, 1);
        search(genes, "g7, SYM899 absent");
        seen.listed = cells(genes, 0).sort();
        seen.ringed = [volcano, ma].map(chart => [...chart.marked].sort());
        point(volcano.canvas, "mousemove", ...volcano.place(0));
        seen.tip = document.getElementById("tip").textContent;
        point(ma.canvas, "click", ...ma.place(2));
        seen.clicked = genes.part(".chosen").cells[1].textContent;
        genes.part("th:nth-child(3) button").click();
        seen.lowest = cells(genes, 0);
        genes.pagers[1].click();
        seen.lowest.push(...cells(genes, 0));
        seen.fits = document.body.scrollWidth <= document.body.clientWidth;
        seen.key = document.querySelector(".key").textContent.trim();
        seen.title = document.title;
        return seen;""",
        width=390,
    )
    assert seen.pop("p") == pytest.approx(top.p[:12].tolist(), rel=6e-4, abs=0)
    searched = seen.pop("searched")
    assert searched[0] == "SYM89" and len(searched) == 11
    assert seen == {
        "first": top.gene[:12].tolist(),
        "spelt": ["\u2039378\u203a"],
        "listed": ["g7", "g899"],
        "ringed": [[7, 899]] * 2,
        "tip": HOSTILE[0],
        "clicked": "عين",
        "lowest": top.nsmallest(24, "estimate").gene.tolist(),
        "fits": True,
        "key": "[1] \u0378",
        "title": "gpuexpr test: x.tsv",
    }


def test_numbers_and_places_come_back_as_they_were_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = Page("t")
    numbers = {
        "x": [0.0, -0.012345678, 9.99996, np.nan, -np.inf, 3e-200],
        "p": [0.0, -1000.5, -np.inf, np.nan, -2.0, -1.0],
        "bic": [165_432.14, 165_433.96, 1.5, np.nan, 0.0, -2000.0],
    }
    places = {
        "chrom": ["chr1"] * 3 + ["chr11"] * 3,
        "start": np.arange(6) % 3 * 10**9,
        "end": (np.arange(6) % 3 + 1) * 10**9,
    }
    volcano = Chart("v", Axis("start", "start"), Axis("p", "p", "-log10"))
    page.table("numbers", pd.DataFrame(numbers | places), logs=["p"], charts=[volcano])
    page.table("nothing", pd.DataFrame({"a": []}))
    page.write(tmp_path)
    seen = seen_in(
        "report.html",
        """
        const [table] = listings, seen = {columns: [0, 1, 2].map(column => cells(table, column))};
        seen.heights = [...table.charts[0].y.values].slice(1, 3).map(height => height.toFixed(1));
        table.part("th button").click();
        table.part("th button").click();
        seen.descending = cells(table, 0);
        search(table, "1:1,000,000,000-2,000,000,001");
        seen.overlapping = cells(table, 4).sort();
        return seen;""",
    )
    assert seen == {
        "columns": [
            ["0", "-0.01235", "10", "NA", "-Infinity", "3e-200"],
            ["1", "3.162e-1001", "0", "NA", "0.01", "0.1"],
            ["165432.1", "165434", "1.5", "NA", "0", "-2000"],
        ],
        "heights": ["1000.5", "1000.5"],
        "descending": ["10", "3e-200", "0", "-0.01235", "-Infinity", "NA"],
        "overlapping": ["1000000000", "2000000000"],
    }


def test_dashes_cross_a_chart_even_beyond_its_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, change, level = Page("t"), Axis("x", "x", dashes=(-3.0, 3.0)), Axis("y", "y")
    charts = [Chart("across", change, level), Chart("down", level, change)]
    page.table("numbers", pd.DataFrame({"x": [-0.5, 0.5], "y": [1.5, 2.5]}), charts=charts)
    page.write(tmp_path)
    seen = seen_in(
        "report.html",
        """
        const [first, second] = listings[0].charts;
        const isInked = (chart, ...box) => {
          const {data} = chart.canvas.getContext("2d").getImageData(...box);
          return data.some((red, at) => at % 4 === 0 && red < 150 && data[at + 3] > 50);
        };
        return [-3, 1.5, 3].map(value => [
          isInked(first, first.across(value) - 1, 100, 3, 20), isInked(second, 100, second.down(value) - 1, 20, 3),
        ]);""",
    )
    assert seen == [[True, True], [False, False], [True, True]]
