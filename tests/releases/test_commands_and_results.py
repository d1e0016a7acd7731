"""Each release is run from git. Today's code must take its flags, keep its columns and open its files."""

import io
import json
import os
import shlex
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.cli.demo import simulated_tables
from gpuexpr.io import read_summary
from tests.study.single_cells import annotated_cells
from tests.support import ROOT
from tests.test_documentation import write_chip_files, write_quantifications
from tests.test_public_api import lacking, surface

FIRST, SECOND = "c98476b", "5b68a69"
TABLE = "expression.tsv --samples sheet.tsv"
READING = "--samples-in columns --encoding utf-8 --decimal . --header --ids"
COMPUTING = "--device cpu --seed 1 --dtype float64 --memory 1GB"
LINES = {
    "compare": "compare chip.tsv --columns wild_type mutant --groups 3 --threshold 0.8 --hmm --max-gap 1000 "
    "--transform none --no-normalize --zero-based --annotation genes.bed --models --starts 5 --checkpoint chip.npz",
    "variant": "compare chip.tsv --variant mirror --checkpoint mirror.npz --normalize --one-based",
    "swap": "compare two_arrays.tsv --dye-swap",
    "tracks": "compare wild_type.bedgraph mutant.bedgraph --bin-size 400",
    "explore": f"explore {TABLE} --transform none --missing mean --scale --top 60 --method average "
    "--metric correlation -k 3 --factor diet",
    "test": f"test {TABLE} --formula '~ genotype + diet' --reference genotype=wt --contrast 'diet | genotype' "
    "--moderated --trend --transform none --type 3 --coding sum --adjust holm --family all --alpha 0.1 --log10-p",
    "mixed": f"test {TABLE} --formula '~ genotype + (1 | diet)' --no-moderated",
    "pca": f"pca {TABLE} {READING} {COMPUTING} --components 3 --scale --solver auto",
    "bare": "pca bare.tsv --no-header --no-ids",
    "distances": "distances book.xlsx --sheet data --of genes --metric correlation --top 50",
    "mds": f"mds {TABLE} --of samples --metric cityblock --components 3",
    "cluster": f"cluster {TABLE} --method ward --k 4",
    "mixture": "mixture expression.tsv --of genes --axes 2 --components 2-3 --models EII,VVE --criterion icl "
    "--checkpoint state",
    "convert": f"convert {TABLE} understood.tsv --samples-out understood_sheet.tsv",
    "doctor": "doctor --size 0.01",
}
#: With the flags that the second release added.
LATER_LINES = {
    "peaks": "compare peaks.tsv --samples sheet.csv --formula '~ donor + condition' --reference condition=wt --fdr 0.1 "
    "--peaks --no-against-input",
    "bins": "compare bins.tsv --columns wt ko --scale-factors 1,0.8 --tiling --no-trend",
    "pooled": "compare peaks.tsv --columns wt1,wt2 ko1,ko2 --pool",
    "reads": "compare wt1.bam wt2.bam ko1.bam ko2.bam --regions wt.narrowPeak --min-quality 5",
    "input": "compare input.bam ip.bam --against-input --blacklist blacklist.bed",
    "salmon": "test salmon --tx2gene genes.gtf --samples sheet.csv --formula '~ condition' --exclude failed_sample "
    "--genes symbols.tsv --sample-weights --robust --min-log2-fold 0.2 --normalize quantile",
    "sums": "test cells.h5ad --pseudobulk donor,cell_type --formula '~ condition' --min-cells 5 --layer X",
    "cells": "pca cells.h5ad --transform auto --components 5 --h5ad --neighbors 10 --min-counts 10",
    "batches": f"pca {TABLE} --remove-batch diet --protect '~ genotype' --report",
}
RUNS = {FIRST: LINES, SECOND: LINES | LATER_LINES}
#: These are run by the tests of workers and of kernels.
NOT_RUN = {"--scheduler", "--workers", "--compile"}
RUN_ALL = """
import sys, json, gpuexpr
from gpuexpr.cli import app
assert gpuexpr.__file__.startswith(sys.argv[1])
for arguments in json.loads(sys.argv[2]):
    app(arguments, standalone_mode=False)
"""


def from_git(*arguments):
    shown = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if shown.returncode:
        pytest.skip("the release is not in this checkout")
    return shown.stdout


def released_names(release):
    return json.loads(from_git("show", f"{release}:tests/reference/public_api.json"))


def write_inputs(folder):
    tables = simulated_tables(0)
    chip, expression = tables["chip.tsv"][:4000], tables["expression.tsv"][:400]
    for name, table in (tables | {"chip.tsv": chip, "expression.tsv": expression}).items():
        table.to_csv(folder / name, sep="\t", index=False)
    bare = {"sep": "\t", "index": False, "header": False}
    for side in ("wild_type", "mutant"):
        chip[["chrom", "start", "end", side]].to_csv(folder / f"{side}.bedgraph", **bare)
    chip[["chrom", "start", "end"]][::7].assign(name="gene").to_csv(folder / "genes.bed", **bare)
    swapped = {"green1": chip["wild_type"], "red1": chip["mutant"], "green2": chip["mutant"], "red2": chip["wild_type"]}
    noise = np.random.default_rng(0).normal(0, 0.1, (len(chip), 4))
    (pd.DataFrame(swapped) + noise).to_csv(folder / "two_arrays.tsv", sep="\t", index=False)
    expression.drop(columns="gene").to_csv(folder / "bare.tsv", **bare)
    expression.to_excel(folder / "book.xlsx", sheet_name="data", index=False)
    write_chip_files(folder, rng := np.random.default_rng(0))
    write_quantifications(folder, rng)
    (folder / "symbols.tsv").write_text("gene\tsymbol\n" + "".join(f"g{i}\tS{i}\n" for i in range(300)))
    (folder / "blacklist.bed").write_text("chr1\t0\t1000\n")
    annotated_cells(n=400, p=200, effect=1.5).write_h5ad(folder / "cells.h5ad")


def arguments_of(name):
    return [*shlex.split(RUNS[SECOND][name]), "--out", name, *["--no-report"] * (name in LATER_LINES)]


@pytest.fixture(params=RUNS)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def left_by():
    """The folder of each release that has been run."""
    return {}


def run_release(release, tmp_path_factory):
    package, folder = tmp_path_factory.mktemp("package"), tmp_path_factory.mktemp("work")
    with tarfile.open(fileobj=io.BytesIO(from_git("archive", release, "gpuexpr"))) as archive:
        archive.extractall(package, filter="data")
    write_inputs(folder)
    program = [sys.executable, "-c", RUN_ALL, str(package), json.dumps(list(map(arguments_of, RUNS[release])))]
    ran = subprocess.run(program, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)}, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()
    return folder


@pytest.fixture
def here(release, left_by, tmp_path_factory, tmp_path):
    """A copy, in the folder where `cli` runs."""
    if release not in left_by:
        left_by[release] = run_release(release, tmp_path_factory)
    return shutil.copytree(left_by[release], tmp_path, dirs_exist_ok=True)


def headers(folder):
    return {path.name: path.read_text().partition("\n")[0].split("\t") for path in folder.glob("*.tsv")}


def test_every_released_name_and_flag_is_there_and_every_flag_is_run(release):
    assert lacking(released_names(release), surface()) == []
    flags = {word for entry in released_names(release).values() for word in entry.split() if word.startswith("-")}
    assert flags - {word for name in RUNS[release] for word in arguments_of(name)} <= NOT_RUN


@pytest.mark.parametrize(("release", "name"), [(of, name) for of in RUNS for name in RUNS[of]], indirect=["release"])
def test_a_released_command_runs_over_its_old_results_and_keeps_their_columns(cli, here, name):
    assert read_summary(here / name)["command"] == arguments_of(name)[0]
    before = headers(here / name)
    status, text = cli(*arguments_of(name), "--no-report")
    assert status == 0, text
    after = headers(here / name)
    for table, columns in before.items():
        assert after[table][: len(columns)] == columns, table


def test_a_saved_mixture_and_its_checkpoints_give_the_same_fit(cli, here):
    saved, scores = gx.load_mixture(here / "mixture/mixture.npz"), pd.read_table(here / "mixture/models.tsv")
    assert saved.bic == pytest.approx(scores["bic"][0])
    assert cli(*arguments_of("mixture"), "--no-report")[0] == 0
    resumed = gx.load_mixture(here / "mixture/mixture.npz")
    # Equal counts of iterations show that nothing was fitted anew.
    assert resumed.starts["iterations"].tolist() == saved.starts["iterations"].tolist()
    assert_allclose(resumed.means, saved.means, atol=1e-9)
    assert np.array_equal(resumed.predict(saved.means), saved.predict(saved.means))


def test_a_checkpoint_of_the_paper_s_model_is_resumed(cli, here):
    starts = pd.read_table(here / "variant/starts.tsv")
    assert cli(*arguments_of("variant"), "--no-report")[0] == 0
    assert pd.read_table(here / "variant/starts.tsv")["iterations"].equals(starts["iterations"])


def test_a_checkpoint_of_other_options_is_refused_and_kept(cli, here):
    stored = (here / "mirror.npz").read_bytes()
    status, text = cli("compare", "chip.tsv", "--checkpoint", "mirror.npz", "--no-report")
    assert status == 2
    assert "of other data or options" in text
    assert (here / "mirror.npz").read_bytes() == stored


def test_a_checkpoint_never_alters_another_method_s_calls(cli, here):
    replicated = ["compare", "two_arrays.tsv", "--columns", "green1,red2", "red1,green2", "--no-report"]
    assert cli(*replicated, "--out", "with", "--checkpoint", "mirror.npz")[0] == 0
    assert cli(*replicated, "--out", "without")[0] == 0
    assert "background" in (here / "with/calls.tsv").read_text().partition("\n")[2]
    assert (here / "with/calls.tsv").read_text() == (here / "without/calls.tsv").read_text()
