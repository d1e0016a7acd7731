from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpuexpr.io import read_expression, read_summary
from tests.support import blobs

VALUES, CODES = blobs(600, 12)
MARKERS = pd.DataFrame(VALUES).add_prefix("CD").rename(columns={"CD0": "<b>$x{$"})
LINE = ["mixture", "x.tsv", "--samples-in", "rows", "--components", 3, "--models", "EII", "--starts", 2, "--out", "o"]


def write(table):
    table.to_csv("x.tsv", sep="\t", index=False)


def test_cells_in_rows_are_described_in_their_markers(cli):
    write(MARKERS.assign(celltype=np.array(["T", "B", "NK"])[CODES], label=CODES + 1))
    status, text = cli(*LINE)
    assert status == 0 and "12 variables in columns and 600 observations" in text and "gene" not in text
    components, labels = pd.read_table("o/components.tsv"), pd.read_table("o/labels.tsv")["label"]
    assert list(components) == ["component", "proportion", "size", "uncertainty", *MARKERS.add_prefix("mean_")]
    assert_allclose(components.iloc[:, 4:], MARKERS.groupby(labels).mean(), atol=1e-6)
    assert components["size"].tolist() == [200] * 3
    assert {"components", "uncertainty", "mixture"} <= {path.stem for path in Path("o").glob("*.png")}
    assert "<b>$x" not in Path("o/report.html").read_text("utf-8")


def test_a_measurement_with_the_title_of_a_class_stays_one(cli):
    write(MARKERS.assign(label=VALUES[:, 0], batch=CODES))
    read = read_expression("x.tsv", samples_in="rows")
    assert read.columns[-1] == "label" and read.samples["batch"].tolist() == CODES.tolist()


def test_the_report_says_what_was_fitted(cli):
    write(MARKERS.iloc[:, :3].mask(np.random.default_rng(0).random((600, 3)) < [0.1, 0, 0]))
    status, text = cli(*LINE, "--noise", "--distribution", "t", "--regularize", "0.02", "--missing", "keep")
    assert status == 0 and "Filled" not in text, text
    summary = read_summary("o")
    for words in ("Student", "noise component", "adding 0.02 to each variance", "within EM"):
        assert words in summary["methods"]
    assert summary["results"]["regularization"] == 0.02 and len(summary["results"]["df"]) == 3
    components = pd.read_table("o/components.tsv")
    assert components["component"].tolist() == [0, 1, 2, -1] and components["proportion"].sum() == pytest.approx(1)
    assert pd.read_table("o/labels.tsv").columns[-1] == "p_noise"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--regularize much", "--regularize is 'much'"),
        ("--regularize nan", "--regularize is"),
        ("--regularize -1", "--regularize is"),
        ("--distribution cauchy", "--distribution is"),
        ("--missing keep", "--axes 0"),
    ],
)
def test_options_that_cannot_work_are_named(cli, options, message):
    write(MARKERS.assign(CD1=MARKERS.CD1.mask(MARKERS.index == 3)))
    status, text = cli(*LINE, *options.split())
    assert status == 2 and message in text
