"""Draws the README's picture from the demo's simulated data: ``python -m ci.picture``."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import gpuexpr as gx
from gpuexpr.cli.demo import simulated_tables

PICTURE = Path(__file__).resolve().parents[1] / "docs/picture.png"


def draw() -> Figure:
    """One figure of each of the three jobs."""
    tables = simulated_tables(0)
    expression, sheet = tables["expression.tsv"].set_index("gene").T, tables["sheet.tsv"].set_index("sample")
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3)

    gx.plot.sides(gx.differential_binding(tables["chip.tsv"], ("wild_type", "mutant"), hmm=True), ax=left)
    left.set_title("compare: where the mark differs")

    gx.plot.factor_map(gx.pca(expression, 2), sheet["genotype"] + ", " + sheet["diet"], n_labels=0, ax=middle)
    middle.set_title("explore: how the samples group")

    study = gx.differential_expression(expression, sheet, "~ genotype + diet", reference={"genotype": "wt"})
    gx.plot.volcano(study.top(), "genotype[T.ko]", n_labels=4, ax=right)
    right.set(title="test: which genes respond", xlabel="log2 fold change, ko against wt")

    figure.supxlabel("Simulated data", x=0.995, ha="right", fontsize=9, color="#666666")
    return figure


def with_palette(png: bytes) -> bytes:
    """The same PNG in 128 colours, which is a fraction of the size."""
    smaller = io.BytesIO()
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(smaller, "png", optimize=True)
    return smaller.getvalue()


if __name__ == "__main__":
    drawn = io.BytesIO()
    draw().savefig(drawn, format="png", dpi=120)
    PICTURE.write_bytes(with_palette(drawn.getvalue()))
