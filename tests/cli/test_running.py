"""What every command shares: its help, --no-report, the line that repeats it and checksums."""

import hashlib
import html
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import gpuexpr as gx
from gpuexpr.cli import app
from gpuexpr.cli.checksums import Checksums
from gpuexpr.io import read_summary
from tests.support import ROOT, blobs


@pytest.fixture
def table(cli):
    x, labels = blobs(12, 60, 2, 0.6)
    pd.DataFrame(x.T).add_prefix("s").add_prefix("g", axis=0).to_csv("it's $x.tsv", sep="\t")
    pd.DataFrame({"group": np.array(["c", "t"])[labels]}).add_prefix("s", axis=0).to_csv("sheet.csv")
    return ["it's $x.tsv", "--samples", "sheet.csv"]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_shows_every_option_once_and_common_ones_first(cli, name):
    status, text = cli(name, "--help")
    parameters = typer.main.get_command(app).commands[name].params
    flags = [option.opts for option in parameters if option.opts[0][0] == "-" and not option.hidden]
    entries = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
    assert status == 0 and sorted(entries) == sorted(["--help", *(max(opts, key=len) for opts in flags)])
    assert text.index("Common options:") < text.index("  --out ") < text.index("Computing:") < text.index("  --device")


def test_no_report_never_loads_matplotlib_and_changes_no_result(cli, table):
    pd.DataFrame(gx.simulate_ip(600)[0], columns=["a", "b"]).to_csv("chip.tsv", sep="\t", index=False)
    lines = [[name, *table] for name in ("test", "pca", "explore", "mds", "cluster", "distances")]
    lines += [["mixture", *table, "--components", "1", "--models", "EII"], ["compare", "chip.tsv", "--starts", "2"]]
    program = (
        "import json, sys; from gpuexpr.cli import app\n"
        "for line in json.loads(sys.argv[1]): app([*line, '--no-report', '--out', line[0]], standalone_mode=False)\n"
        "assert not {'matplotlib', 'jinja2'} & set(sys.modules)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", program, json.dumps(lines)], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    assert not [*Path().glob("*/*.png"), *Path().glob("*/*.html")]
    assert all(read_summary(line[0])["findings"][0] in done.stdout for line in lines)
    assert cli(*lines[0], "--out", "drawn")[0] == 0
    quick, drawn = read_summary("test"), read_summary("drawn")
    assert all(quick[key] == drawn[key] for key in ("findings", "methods", "results", "checks"))
    assert quick["checksums"].items() < drawn["checksums"].items()


def test_the_command_on_the_page_repeats_the_run_from_anywhere(cli, table, tmp_path):
    options = ["--formula", "~ group", "--reference", "group=t", "--no-moderated", "--out", "my results"]
    assert cli("test", *table, *options)[0] == 0
    first = read_summary("my results")
    lines = html.unescape(
        re.search('<pre id="command">(.*?)</pre>', Path("my results/report.html").read_text(), re.DOTALL)[1]
    )
    Path("my results").rename("first")
    define = f'gpuexpr() {{ "{sys.executable}" -m gpuexpr "$@"; }}\n'
    subprocess.run(["sh", "-c", define + lines], cwd="first", env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    again = read_summary(tmp_path / "my results")
    assert again["options"] == first["options"] and again["files"] == first["files"]
    assert again["checksums"]["top.tsv"] == first["checksums"]["top.tsv"]


def test_an_input_is_hashed_once_and_beside_the_work(tmp_path, monkeypatch):
    (path := tmp_path / "x").write_bytes(b"values")
    released, calls = threading.Event(), []

    def slow(path):
        calls.append(released.wait(10))
        return hashlib.sha256(path.read_bytes()).hexdigest()

    monkeypatch.setattr("gpuexpr.cli.checksums.checksum", slow)
    checksums = Checksums()
    checksums.begin([path])
    checksums.begin([path])
    released.set()
    assert checksums.of(path) == hashlib.sha256(b"values").hexdigest() and calls == [True]
    checksums.begin([tmp_path / "absent"])
    with pytest.raises(FileNotFoundError):
        checksums.of(tmp_path / "absent")


def test_a_report_is_drawn_whatever_backend_the_environment_names(cli, table):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "one_that_is_not_installed"}
    subprocess.run([sys.executable, "-m", "gpuexpr", "pca", *table, "--out", "o"], env=environment, check=True)
    assert list(Path("o").glob("*.png"))
