"""Runs the notebooks and stores them with their outputs: ``python -m ci.notebooks [NOTEBOOK...]``."""

import base64
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from ci.picture import with_palette

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
#: The files, in ../shared/data, that a notebook expects beside it.
FILES = {"5_how_many_groups": ["expression/brca_expr.tsv.gz", "expression/brca_samples.tsv"]}
_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def executed(path: Path, folder: Path) -> nbformat.NotebookNode:
    """The notebook as it is after a run in `folder`."""
    for name in FILES.get(path.stem, ()):
        shutil.copy(_DATA / name, folder)
    notebook = nbformat.read(path, as_version=4)
    return NotebookClient(
        notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()


def refresh(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = executed(path, Path(folder))
    # It holds the version of Python, which would change with whoever ran this last.
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # A warning is printed with the path of its source file, so it is passed on and not stored.
        for output in cell.outputs:
            if output.get("name") == "stderr":
                print(f"{path.name}: {output.text}", file=sys.stderr)
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        # A progress bar leaves an empty output, on a machine that is slow enough to show one.
        cell.outputs = [output for output in cell.outputs if output.get("data") != {}]
        for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
            data["image/png"] = base64.b64encode(with_palette(base64.b64decode(data["image/png"]))).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for notebook_path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        refresh(notebook_path)
