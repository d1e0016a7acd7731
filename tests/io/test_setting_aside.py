"""A run removes nothing but the same command's unedited results."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import gpuexpr as gx
from gpuexpr.io.results import SUMMARY_KIND, read_summary, set_aside_notes, staged_folder, write_summary


def run(folder, command, files, inputs=()):
    """Write results as a command does, and return its notes."""
    with staged_folder(folder, list(inputs)) as stage:
        for name, text in files.items():
            (stage / name).parent.mkdir(exist_ok=True)
            (stage / name).write_text(text)
        notes = set_aside_notes(folder, stage, command, list(inputs))
        write_summary(stage, {"format": SUMMARY_KIND, "format_version": 1, "command": command, "notes": notes})
    return notes


def tree(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "summary.json")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def as_released(folder, completed=2e9 + 0.5, **changes):
    summary = {key: value for key, value in read_summary(folder).items() if "checksum" not in key}
    (folder / "summary.json").write_text(json.dumps(summary | changes))
    os.utime(folder / "summary.json", (completed, completed))


def test_the_same_command_replaces_what_is_unedited(tmp_path):
    run(tmp_path, "test", {"a.tsv": "1", "b.tsv": "1", "step/c.tsv": "1"})
    os.utime(tmp_path / "a.tsv", (3e9, 3e9))
    assert run(tmp_path, "test", {"a.tsv": "2"}) == [] and tree(tmp_path) == {"a.tsv": "2"}


def test_another_commands_results_are_set_aside_whole_each_time(tmp_path):
    for turn, command in enumerate(["test", "pca", "test", "pca"]):
        notes = run(tmp_path, command, {"report.html": str(turn)})
    aside = {"earlier-test": "0", "earlier-pca": "1", "earlier-test-2": "2"}
    assert tree(tmp_path) == {"report.html": "3"} | {f"{name}/report.html": text for name, text in aside.items()}
    assert read_summary(tmp_path / "earlier-pca")["command"] == "pca"
    assert len(notes) == 1 and str(tmp_path / "earlier-test-2") in notes[0]


def test_a_result_that_is_read_stays_and_is_copied_with_the_rest(tmp_path):
    run(tmp_path, "distances", {"d.tsv": "1"})
    run(tmp_path, "mds", {"m.tsv": "2"}, [tmp_path / "d.tsv"])
    assert tree(tmp_path) == {"d.tsv": "1", "earlier-distances/d.tsv": "1", "m.tsv": "2"}


def test_every_edit_is_kept_under_a_name_of_its_own(tmp_path):
    run(tmp_path, "test", {"a.tsv": "1", "step/b.tsv": "1"})
    for name, remark in (("a.tsv", "x"), ("a.tsv", "y"), ("step/mine.txt", "z")):
        (tmp_path / name).write_text(remark)
        (note,) = run(tmp_path, "test", {"a.tsv": "1", "step/b.tsv": "1"})
        assert "had been edited" in note
    kept = {"a.edited.tsv": "x", "a.edited-2.tsv": "y", "step.edited/mine.txt": "z", "step.edited/b.tsv": "1"}
    assert tree(tmp_path) == {"a.tsv": "1", "step/b.tsv": "1"} | kept


def test_a_remark_in_the_summary_is_kept_too(tmp_path):
    run(tmp_path, "test", {})
    (tmp_path / "summary.json").write_text(json.dumps(read_summary(tmp_path) | {"remark": "mine"}))
    assert run(tmp_path, "test", {}) and "mine" in (tmp_path / "summary.edited.json").read_text()


@pytest.mark.parametrize(
    ("changed", "completed", "kept"), [(2e9, 2e9 + 0.5, False), (2e9 + 9, 2e9 + 0.5, True), (2e9, 2e9, True)]
)
def test_without_checksums_the_times_decide(tmp_path, changed, completed, kept):
    run(tmp_path, "test", {"a.tsv": "1"})
    as_released(tmp_path, completed)
    os.utime(tmp_path / "a.tsv", (changed, changed))
    assert bool(run(tmp_path, "test", {"a.tsv": "2"})) == (tmp_path / "a.edited.tsv").exists() == kept


@pytest.mark.parametrize(("command", "left"), [("demo", {}), ("test", {"earlier-demo/pca/a.tsv": "1"})])
def test_a_released_demo_owns_its_steps_folders(tmp_path, command, left):
    run(tmp_path, "demo", {})
    run(tmp_path / "pca", "pca", {"a.tsv": "1"})
    as_released(tmp_path, 4e9 + 0.5)
    run(tmp_path, command, {"pca/a.tsv": "2"})
    assert tree(tmp_path) == {"pca/a.tsv": "2"} | left


def test_a_demo_does_not_replace_real_results_in_a_subfolder(tmp_path):
    run(tmp_path / "pca", "pca", {"a.tsv": "real"})
    assert run(tmp_path, "demo", {"pca/a.tsv": "simulated"})
    assert tree(tmp_path) == {"pca/a.tsv": "simulated", "pca.earlier/a.tsv": "real"}


def test_a_refusal_sets_nothing_aside(tmp_path):
    run(tmp_path, "test", {"a.tsv": "1"})
    (tmp_path / "b.tsv").write_text("mine")
    with pytest.raises(gx.InputError, match="Nothing was changed"):
        run(tmp_path, "pca", {"b.tsv": "2"})
    assert tree(tmp_path) == {"a.tsv": "1", "b.tsv": "mine"}


@pytest.mark.parametrize("command", ["test", "pca"])
@pytest.mark.parametrize("at", range(6))
def test_an_interrupt_brings_back_what_was_set_aside(tmp_path, monkeypatch, command, at):
    run(tmp_path, "test", {"a.tsv": "1", "b.tsv": "1"})
    (tmp_path / "a.tsv").write_text("edited")
    before, rename, calls = sorted(tmp_path.rglob("*")), Path.rename, iter(range(99))

    def interrupted(path, target):
        rename(path, target)
        if next(calls) == at:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, command, {"a.tsv": "2", "b.tsv": "2"})
    assert sorted(tmp_path.rglob("*")) == before and tree(tmp_path) == {"a.tsv": "edited", "b.tsv": "1"}


def test_runs_that_end_at_once_take_turns_and_leave_no_lock(tmp_path):
    def end(number):
        with staged_folder(tmp_path / "out", []) as stage:
            (stage / "table.tsv").write_text(str(number))
            write_summary(stage, {"format": SUMMARY_KIND, "format_version": 1, "command": f"c{number}"})
            together.wait()

    together = threading.Barrier(8)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(end, range(8)))
    tables = {read_summary(path.parent)["command"]: path.read_text() for path in tmp_path.rglob("table.tsv")}
    assert tables == {f"c{number}": str(number) for number in range(8)}
    assert not list(tmp_path.rglob(".*"))
