"""The examples of the README, the manual and the notebooks run, and what the pages name or quote exists."""

import ast
import re
import shlex
import shutil

import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from ci import notebooks, readme
from gpuexpr.cli.demo import simulated_tables
from tests.io.genome.samples import bam
from tests.study.single_cells import annotated_cells
from tests.support import ROOT, data

PAGES = [ROOT / "README.md", ROOT / "notebooks/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    """The page's calls of gpuexpr, but for those in scripts for Slurm."""
    lines = "".join(block for block in blocks(page, "sh|bash") if "#SBATCH" not in block).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("gpuexpr ")]


def write_chip_files(folder, rng):
    """Tables of 600 peaks or bins, and reads in 60 peaks. The mutant loses the mark in the first twentieth."""
    start, names = 5000 * np.arange(600), ["wt1", "wt2", "ko1", "ko2"]
    signal, kept = rng.lognormal(4, 0.7, 600), np.where(np.arange(600) < 30, 0.2, 1)
    reads = {name: rng.poisson(signal * kept ** name.startswith("ko")) for name in names}
    peaks = pd.DataFrame({"chrom": "chr1", "start": start, "end": start + rng.integers(600, 1000, 600)})
    gx.io.write_table(peaks.assign(**reads), folder / "peaks.tsv")
    gx.io.write_table(peaks.assign(end=start + 5000, wt=reads["wt1"], ko=reads["ko1"]), folder / "bins.tsv")
    sheet = pd.DataFrame({"sample": names, "donor": list("ABAB"), "condition": ["wt", "wt", "ko", "ko"]})
    sheet.to_csv(folder / "sheet.csv", index=False)

    called = peaks[::10].assign(name="peak", score=100, strand=".", signal=5.0, p=9.0, q=7.0, summit=300)
    for side in ("wt", "ko"):
        called.to_csv(folder / f"{side}.narrowPeak", sep="\t", header=False, index=False)
    places = {name: np.repeat(start[::10] + 200, reads[name][::10]) for name in names}
    places |= {"input": rng.integers(0, 300_000, 6000)}
    places |= {"ip": np.concatenate([rng.integers(0, 300_000, 4000), rng.integers(50_000, 60_000, 2000)])}
    for name, starts in places.items():
        size = 300_100 if name in ("input", "ip") else 3_000_000
        bam(folder / f"{name}.bam", [(0, int(at), 50, False, 42, "single") for at in starts], {"chr1": size})


def write_quantifications(folder, rng):
    """salmon's files for the samples of the sheet and one more, and a GTF file of their transcripts."""
    ids, means = np.arange(300), rng.lognormal(5, 1, 300)
    for name in ("wt1", "wt2", "ko1", "ko2", "failed_sample"):
        reads = rng.poisson(means * rng.gamma(50, 0.02, 300))
        table = {"Name": [f"t{i}" for i in ids], "Length": 900, "EffectiveLength": 750.0}
        (folder / "salmon" / name).mkdir(parents=True)
        quantities = pd.DataFrame(table | {"TPM": 1e6 * reads / reads.sum(), "NumReads": reads})
        quantities.to_csv(folder / "salmon" / name / "quant.sf", sep="\t", index=False)
    line = 'chr1\tsimulated\t{}\t{}\t{}\t.\t+\t.\tgene_id "g{i}"; transcript_id "t{i}";\n'
    rows = [line.format(kind, 10_000 * i + 1, 10_000 * i + 900, i=i) for i in ids for kind in ("gene", "transcript")]
    (folder / "genes.gtf").write_text("".join(rows))


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    """The demo's tables, and simulated files under the other names that the manual's commands use."""
    folder, rng = tmp_path_factory.mktemp("examples"), np.random.default_rng(0)
    for name, table in simulated_tables(0).items():
        gx.io.write_table(table, folder / f"simulated_{name}")
    write_chip_files(folder, rng)
    write_quantifications(folder, rng)
    annotated_cells(n=400, p=200, effect=1.5).write_h5ad(folder / "cells.h5ad")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert "gx" in names


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples(page, example_files, cli, tmp_path, monkeypatch):
    # The tests of the commands render the same figures, which is most of the time.
    monkeypatch.setattr("gpuexpr.report.page.paint", lambda _: None)
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    for arguments in commands(page):
        status, text = cli(*arguments)
        assert status == 0, (arguments, text)


@pytest.mark.parametrize("example", readme.examples(), ids=lambda example: example.arguments[0])
def test_the_readme_shows_what_its_commands_print_for_real_files(example, cli):
    example.link_inputs(data(""))
    status, text = cli(*example.arguments, "--no-report")
    assert status == 0, text
    assert example.shown and example.missing_from(text) == [], text
    assert "Warning" not in text


def test_the_readme_shows_the_three_jobs():
    assert {"compare", "explore", "test"} <= {example.arguments[0] for example in readme.examples()}


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/formats.md").read_text()
    readers = [name for name in gx.io.__all__ if name.startswith("read_")]
    assert [name for name in (*gx.__all__, *gx.plot.__all__, *readers) if not re.search(rf"[`.]{name}\b", manual)] == []


def test_every_link_leads_to_a_file_and_to_its_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_troubleshooting_has_every_check_and_quotes_real_messages():
    page = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    source = [path.read_text("utf-8") for path in (ROOT / "gpuexpr").rglob("*.py")]
    checks = set(re.findall(r'\.check\(\s*"(\w+)"', "".join(source)))
    assert len(checks) > 20 and [name for name in checks if f"`{name}`" not in page] == []

    nodes = (node for text in source for node in ast.walk(ast.parse(text)))
    strings = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    quotes = re.findall(r"(?<![*\w])\*([A-Za-z][^*\n]+)\*(?!\*)", page)
    parts = [part.strip() for quote in quotes for part in quote.split("\N{HORIZONTAL ELLIPSIS}")]
    assert len(quotes) > 30 and [part for part in parts if part not in strings] == []


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_small_with_their_outputs(path, tmp_path):
    def figures_and_values(notebook):
        outputs = ([output.get("data", {}) for output in cell.get("outputs", [])] for cell in notebook.cells)
        return [["image/png" in shown for shown in cell if shown] for cell in outputs]

    for name in notebooks.FILES.get(path.stem, ()):
        data(name)
    stored = figures_and_values(nbformat.read(path, as_version=4))
    assert any(stored) and stored == figures_and_values(notebooks.executed(path, tmp_path)), "python -m ci.notebooks"
    assert path.stat().st_size < 150_000
    assert not re.search(r"[\s\"'(]/(home|Users|root|tmp|usr|var)/|site-packages", path.read_text("utf-8"))
