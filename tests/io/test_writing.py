import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io.results import SUMMARY_KIND, read_summary, staged_folder


def results(folder, inputs=(), failure=None, **files):
    with staged_folder(folder, list(inputs)) as stage:
        for name, text in files.items():
            (stage / name).write_text(text)
        (stage / "summary.json").write_text(
            json.dumps({"format": SUMMARY_KIND, "format_version": 1, "files": [*files, "../outside"]})
        )
        if failure:
            raise failure


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != "summary.json"}


def test_a_new_run_replaces_only_earlier_results(tmp_path):
    out = tmp_path / "out"
    results(out, a="1", b="1")
    for mine in (out / "notes", tmp_path / "outside"):
        mine.write_text("mine")
    results(out, a="2")
    assert contents(out) == {"a": "2", "notes": "mine"} and (tmp_path / "outside").exists()
    for inputs, files in (([], {"notes": "x"}), ([out / "a"], {"a": "x"})):
        with pytest.raises(gx.InputError, match="Nothing was changed"):
            results(out, inputs, **files)
    assert contents(out) == {"a": "2", "notes": "mine"} and read_summary(out)["files"][0] == "a"


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failure_leaves_earlier_results_intact(tmp_path, failure):
    results(tmp_path, a="1")
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(type(failure)):
            results(folder, failure=failure, a="2", b="2")
    assert contents(tmp_path) == {"a": "1"}


@pytest.mark.parametrize("at", range(5))
def test_an_interrupt_during_the_swap_is_rolled_back(tmp_path, monkeypatch, at):
    results(tmp_path, a="1")
    rename, calls = Path.rename, iter(range(99))

    def interrupted(path, target):
        if next(calls) == at:
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        results(tmp_path, a="2", b="2")
    assert contents(tmp_path) == {"a": "1"} and read_summary(tmp_path)["files"][:-1] == ["a"]


def test_nine_digits_are_pythons_own():
    from gpuexpr.io.digits import printed_rows

    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 9)) * 10.0 ** rng.integers(-90, 90, (300, 9))
    values[0] = 0, 1, -1, 10, 1e-5, 9.9999999996, -9.999999994e10, 0.1, 123456789
    assert printed_rows(values) == [b"".join(b"\t%.8e" % value for value in row) for row in values]
    assert printed_rows(np.array([[np.nan, 1e-200, -np.inf]])) == [b"\tNA\t1.00000000e-200\t-inf"]


def test_a_large_table_of_scores_reads_back_and_its_names_stay_text(tmp_path, monkeypatch):
    from gpuexpr.io import writing

    monkeypatch.setattr(writing, "_MOST_IN_FULL", 10)
    monkeypatch.setattr(writing, "_CELLS_AT_ONCE", 80)
    names = pd.Index(["=1+1", 'a "b"', "\N{GREEK SMALL LETTER ALPHA}", *map(str, range(97))], name="sample")
    scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 3)), names).add_prefix("axis")
    writing.write_scores(scores, tmp_path / "brief.tsv")
    writing.write_table(scores, tmp_path / "full.tsv", index=True)
    brief, full = (pd.read_csv(tmp_path / name, sep="\t", index_col=0) for name in ("brief.tsv", "full.tsv"))
    pd.testing.assert_frame_equal(brief, full, rtol=1e-8, atol=0)
    assert brief.index[0] == "'=1+1"
