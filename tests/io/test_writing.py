import errno
import json
from pathlib import Path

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
