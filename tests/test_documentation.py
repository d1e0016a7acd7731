"""The manual's examples and the notebooks run, and the API page is complete."""

import re
import shlex

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

import gpuexpr as gx
from gpuexpr.cli.demo import simulated_tables
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert "gx" in names


def test_command_examples(cli, monkeypatch):
    # The tests of the commands render the same figures, which is most of the time.
    monkeypatch.setattr("gpuexpr.report.page.paint", lambda _: None)
    for name, table in simulated_tables(0).items():
        gx.io.write_table(table, f"simulated_{name}")
    for line in "".join(blocks(ROOT / "docs/commands.md", "sh")).splitlines():
        status, text = cli(*shlex.split(line)[1:])
        assert status == 0, (line, text)


def test_every_public_name_is_documented_and_every_link_leads_somewhere():
    manual = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/formats.md").read_text()
    readers = [name for name in gx.io.__all__ if name.startswith("read_")]
    assert [name for name in (*gx.__all__, *gx.plot.__all__, *readers) if not re.search(rf"[`.]{name}\b", manual)] == []
    for page in PAGES:
        assert [
            link for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()) if not (page.parent / link).exists()
        ] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
